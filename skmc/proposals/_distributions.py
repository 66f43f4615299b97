"""scipy.stats distributions as a proposal in the user's own coordinates."""

from typing import Any

import numpy as np

from skmc._typing import Array, Space
from skmc.problem import Domain
from skmc.proposals._base import Proposal


class Distributions(Proposal):
    """A fixed product of distributions. It has nothing to fit."""

    space: Space = "user"

    def __init__(self, law: Domain) -> None:
        self.law = law

    @property
    def n_features_in_(self) -> int:  # type: ignore[override]
        return self.law.dim

    def _push(self, u: Array) -> tuple[Array, Array]:
        placed = self.law.place(u, "unit")
        # A point at which the quantile function gave up gets no weight.
        log_density = np.where(placed.log_measure == 0, self._log_density(placed.x), np.inf)
        return placed.x, np.where(np.isneginf(log_density), np.inf, log_density)

    def _log_density(self, points: Array) -> Array:
        return self.law.place(points, "user").log_measure


def _axes(domain: Domain) -> list[tuple[float, float, bool]]:
    """Return each coordinate's least and greatest value, and whether it is discrete."""
    axes = []
    for entry in domain.entries:
        if isinstance(entry, tuple):
            # Limits that depend on earlier coordinates cannot be checked here.
            ends = (np.nan, np.nan) if any(map(callable, entry)) else sorted(entry)
            axes.append((ends[0], ends[1], False))
        elif hasattr(entry, "dist"):
            low, high = entry.support()
            axes.append((low, high, hasattr(entry, "pmf")))
        else:
            axes += [(-np.inf, np.inf, False)] * entry.dim
    return axes


def as_proposal(proposal: Any, domain: Domain) -> Any:
    """Wrap distributions as a proposal for a domain; anything else is returned as it is."""
    if not (hasattr(proposal, "rvs") or isinstance(proposal, list | tuple)):
        return proposal
    entries = [proposal] if hasattr(proposal, "rvs") else list(proposal)
    if not entries or not all(hasattr(entry, "rvs") for entry in entries):
        raise ValueError(f"proposal must hold frozen scipy.stats distributions; got {proposal!r}.")
    try:
        law = Domain(entries)
    except ValueError as error:
        raise ValueError(str(error).replace("domain", "proposal")) from None
    for j, (own, target) in enumerate(zip(_axes(law), _axes(domain), strict=False)):
        if own[2] != target[2]:
            raise ValueError(
                f"proposal and domain must both be discrete, or both continuous, in coordinate {j}."
            )
    return Distributions(law)


def uncovered_axes(proposal: Any, domain: Domain) -> list[int]:
    """Return the coordinates in which given distributions leave part of the domain out."""
    if not isinstance(proposal, Distributions):
        return []
    pairs = zip(_axes(proposal.law), _axes(domain), strict=True)
    return [j for j, (own, target) in enumerate(pairs) if own[0] > target[0] or own[1] < target[1]]
