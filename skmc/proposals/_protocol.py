"""How integrators talk to any proposal: skmc's own through their hooks, a user's through
``fit``, ``transform`` and ``score_samples``.
"""

import copy
import inspect
from typing import Any

import numpy as np

from skmc._typing import Array, Space
from skmc._validation import check_choice
from skmc._weights import finite_or_zero
from skmc.problem import Domain
from skmc.proposals._base import Proposal, WeightedSample


def space_of(proposal: Any) -> Space:
    """Return the space of a proposal's points; None stands for the domain's own measure."""
    return getattr(proposal, "space", "unit")


def is_fitted(proposal: Any) -> bool:
    """Return whether a proposal can draw points. One with no ``fit`` always can."""
    if hasattr(proposal, "__sklearn_is_fitted__"):
        return proposal.__sklearn_is_fitted__()
    learned = (name for name in getattr(proposal, "__dict__", ()) if not name.startswith("__"))
    return not hasattr(proposal, "fit") or any(name.endswith("_") for name in learned)


def prepare(proposal: Any, domain: Domain, *, adaptive: bool = False) -> Any:
    """Return a validated copy of a proposal, started on the domain unless it is fitted."""
    needed = ["transform", "score_samples", *(["fit"] if adaptive else [])]
    if isinstance(proposal, type) or not all(hasattr(proposal, name) for name in needed):
        raise TypeError(
            f"proposal must be an instance with the methods {', '.join(needed)}, such as "
            f"skmc.proposals.StudentMixture(); got {proposal!r}."
        )
    proposal = copy.deepcopy(proposal)
    check_choice("The proposal's space", space_of(proposal), ("unit", "normal", "user"))
    if isinstance(proposal, Proposal):
        proposal._validate()
        if not is_fitted(proposal):
            proposal._start(domain)
    if (dim := getattr(proposal, "n_features_in_", domain.dim)) != domain.dim:
        raise ValueError(
            f"proposal was fitted in {dim} dimensions, but the integrand has {domain.dim}."
        )
    return proposal


def push(proposal: Any, u: Array) -> tuple[Array, Array]:
    """Map points of the unit cube through a fitted proposal; return them and their log density."""
    if isinstance(proposal, Proposal):
        return proposal._push(u)
    points = np.array(proposal.transform(u), dtype=float)
    if points.shape != u.shape or not np.isfinite(points).all():
        raise ValueError(
            f"{type(proposal).__name__}.transform must return finite points with shape {u.shape}."
        )
    if space_of(proposal) == "unit" and (points.min() < 0 or points.max() > 1):
        raise ValueError(
            f"{type(proposal).__name__}.transform left the unit cube. If its points are normal "
            'scores or user coordinates, give it the attribute space = "normal" or "user".'
        )
    log_q = log_density(proposal, points)
    if np.isneginf(log_q).any():
        raise ValueError(f"{type(proposal).__name__} has zero density at points that it drew.")
    return points, log_q


def log_density(proposal: Any, points: Array) -> Array:
    """Return a fitted proposal's log density."""
    if isinstance(proposal, Proposal):
        return proposal._log_density(points)
    log_q = np.array(proposal.score_samples(points.copy()), dtype=float)
    if log_q.shape != (len(points),) or np.isnan(log_q).any():
        raise ValueError(
            f"{type(proposal).__name__}.score_samples must return log densities with shape "
            f"({len(points)},) and no NaN."
        )
    return log_q


def updated(proposal: Any, sample: WeightedSample, rng: np.random.Generator) -> Any:
    """Return the proposal after one step of adaptation. The one passed in is left as it was."""
    if not np.isfinite(sample.log_weight).any():
        return proposal
    if isinstance(proposal, Proposal):
        proposal = copy.copy(proposal)
        proposal._update(sample, rng)
        proposal.n_features_in_ = sample.points.shape[1]
        return proposal
    proposal, target = copy.deepcopy(proposal), None
    if sample.log_target is not None and "y" in inspect.signature(proposal.fit).parameters:
        target = np.exp(sample.log_target - finite_or_zero(sample.log_target.max()))
    arguments = {} if target is None else {"y": target}
    proposal.fit(sample.points.copy(), **arguments, sample_weight=sample.weights.copy())
    if not is_fitted(proposal):
        raise ValueError(
            f"{type(proposal).__name__}.fit must store what it learns in attributes whose names "
            "end with an underscore, as scikit-learn's estimators do."
        )
    return proposal
