"""Evaluated points in normal scores, from which any space's weighted sample can be had."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from skmc._student import normal_log_density
from skmc._typing import Array, Space
from skmc._weights import log_abs, log_sum_exp, normalize, thin
from skmc.integrators._pipe import Batch, evaluate
from skmc.integrators._stage import in_space
from skmc.problem import Domain, Evaluator, Magnitude
from skmc.proposals._base import Proposal, WeightedSample

# Log values such as -1e300 are written to mean zero; no sum could resolve a true one this low.
_LOG_ZERO = -1e29
_N_LATEST = 2


class Seen(NamedTuple):
    """Points, of which the integral of |f| is the mean of ``exp(log_likelihood + log_base)``.

    The likelihood is |f| against the standard normal measure, and the base is that measure over
    the density that the points came from. ``scores`` are an event's, or else zeros.
    """

    z: Array
    log_likelihood: Array
    log_base: Array
    scores: Array

    @classmethod
    def of(cls, batch: Batch, domain: Domain, magnitude: Magnitude) -> "Seen":
        z, log_measure = in_space(batch, domain, "normal")
        if batch.space == "unit":
            log_jacobian, log_base = batch.placed.log_measure, -batch.log_proposal
        else:
            log_normal = normal_log_density(z)
            log_jacobian, log_base = log_measure - log_normal, log_normal - batch.log_proposal
        if batch.space == "user":
            log_base = log_base + batch.placed.log_measure - np.maximum(log_measure, -1e300)
        log_size, scores = batch.log_size(magnitude), batch.values.scores
        log_likelihood = np.where(log_size > _LOG_ZERO, log_size + log_jacobian, -np.inf)
        return cls(z, log_likelihood, log_base, np.zeros(len(z)) if scores is None else scores)

    @classmethod
    def at(cls, z: Array, evaluator: Evaluator, magnitude: Magnitude) -> "Seen":
        """Evaluate at chosen points. They are no sample, so they do not rescale the outputs."""
        magnitude = copy.copy(magnitude)
        batches = evaluate(evaluator, z, "normal", np.full(len(z), 1e6))
        return cls.join([cls.of(batch, evaluator.domain, magnitude) for batch in batches])

    @classmethod
    def join(cls, parts: "list[Seen]") -> "Seen":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> "Seen":
        return Seen(*(array[rows] for array in self))

    @property
    def log_weight(self) -> Array:
        return self.log_likelihood + self.log_base

    @property
    def log_target(self) -> Array:
        """The log of the unnormalized density ∝ |f|, in normal scores."""
        return self.log_likelihood + normal_log_density(self.z)

    @property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_weight)) - np.log(len(self.z))

    def heaviest(self, count: int) -> "Seen":
        return self.take(np.argsort(-self.log_weight, kind="stable")[:count])

    def thinned(self, n: int, rng: np.random.Generator) -> "Seen":
        """Keep about n points, with more of the light ones than their weights alone would keep."""
        roots = normalize(self.log_weight / 2)
        if not roots.any():
            return self.take(slice(1))
        kept, raised = thin(roots, n, rng)
        share = len(kept) / len(roots)
        part = self.take(kept)
        return part._replace(log_base=part.log_base + log_abs(raised / roots[kept] * share))

    def sample(self, domain: Domain, space: Space) -> WeightedSample:
        """Return the points in a space."""
        points, log_proposal = self.z, normal_log_density(self.z) - self.log_base
        if space == "unit":
            points, log_proposal = np.minimum(special.ndtr(self.z), 1 - 2.0**-53), -self.log_base
        elif space == "user":
            placed = domain.place(self.z, "normal")
            with np.errstate(invalid="ignore"):
                stretch = placed.log_measure - domain.place(placed.x, "user").log_measure
            points = placed.x
            log_proposal = np.where(np.isfinite(stretch), log_proposal - stretch, np.inf)
        with np.errstate(invalid="ignore"):
            log_target = np.nan_to_num(
                self.log_weight + log_proposal, nan=-np.inf, posinf=-np.inf, neginf=-np.inf
            )
        return WeightedSample(points, self.log_weight, log_target, log_proposal=log_proposal)


class Stages:
    """Pools the first stage with the latest ones, weighted by the mixture of their proposals."""

    def __init__(self, first: Seen) -> None:
        self._seen = [first]
        self._densities: list[Callable[[Array], Array]] = [normal_log_density]
        # Row i, column j: the log density of stage j's proposal at the points of stage i.
        self._table = [[normal_log_density(first.z)]]

    @property
    def latest(self) -> Seen:
        return self._seen[-1]

    def add(self, seen: Seen, proposal: Proposal) -> Seen:
        """Take a stage, and return the pool."""
        if len(self._seen) > _N_LATEST:
            del self._seen[1], self._densities[1], self._table[1]
            for row in self._table:
                del row[1]
        for row, earlier in zip(self._table, self._seen, strict=True):
            row.append(proposal._log_density(earlier.z))
        row = [density(seen.z) for density in self._densities]
        self._table.append([*row, row[0] - seen.log_base])
        self._seen.append(seen)
        self._densities.append(proposal._log_density)
        sizes = np.array([len(stage.z) for stage in self._seen])
        table: Array = np.concatenate(self._table, axis=1)
        log_mixture = log_sum_exp(table + np.log(sizes / sizes.sum())[:, None], axis=0)
        return Seen.join(self._seen)._replace(log_base=table[0] - log_mixture)
