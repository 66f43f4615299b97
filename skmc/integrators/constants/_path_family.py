"""Paths of densities p̃(x; t), for t from 0 to 1, and how to step along them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmc._typing import Array
from skmc._weights import effective_size, normalize, resample, temper
from skmc.integrators.constants._chains import (
    Chains,
    Population,
    Target,
    exact_draws,
    log_likelihood,
    tempered,
)
from skmc.integrators.constants._chains_anneal import Annealed, anneal, population_size
from skmc.problem import Evaluator, Integrand

_KEPT_SHARE = 0.6
_LEAST_KEPT_BACKWARDS = 0.2
_DIFFERENCE_STEP = 1e-4


class Tempering:
    """The path φ(z) L(z)^t, from the domain's own measure to f. One value gives all its levels."""

    #: Evaluations to find one point's density at one more level.
    cost = 0

    def __init__(self, evaluator: Evaluator, sampler: Any) -> None:
        self.evaluator, self.sampler = evaluator, sampler

    def target(self, t: float) -> Target:
        return tempered(self.evaluator, t)

    def log_ratio(self, points: Population, t: float, other: float) -> Array:
        """Return log p̃(other) - log p̃(t), at points that were evaluated at t."""
        return (other - t) * points.log_likelihood

    def carry(self, points: Population, t: float, log_ratio: Array) -> Population:
        """Return points as if evaluated at t, given their log ratio from where they were."""
        return points.at_power(t)

    def slope(self, points: Population, t: float, neighbour: float) -> Array:
        """Return the derivative in t of the log density."""
        return points.log_likelihood

    def exact(self, t: float, n: int, rng: np.random.Generator) -> Population:
        """Return n points from the user's sampler."""
        x = exact_draws(self.sampler, np.full(n, t), self.evaluator.dim, rng)
        points = self.target(t)(self.evaluator.domain.locate(x, "normal"))
        if np.isneginf(points.log_density).any():
            raise ValueError(
                f"sampler must draw from the path's density, but at t = {t:g} that is zero at "
                f"{x[points.log_density.argmin()].tolist()}."
            )
        return points

    def start(self, budget: int, rng: np.random.Generator) -> Annealed:
        """Return draws at t = 0, for a path that has no sampler."""
        n = min(population_size(8 * budget, self.evaluator.dim), budget)
        points = self.target(0.0)(rng.standard_normal((n, self.evaluator.dim)))
        return Annealed(points, Chains(self.evaluator.dim), np.zeros(1), 0.0, [])


class OwnPath(Tempering):
    """The user's ``path(x, t)``: a log density against the domain's measure."""

    cost = 1

    def __init__(self, evaluator: Evaluator, sampler: Any, path: Callable[..., Any]) -> None:
        super().__init__(evaluator, sampler)
        self._path = path
        self._levels: dict[float, Evaluator] = {}

    def _at(self, t: float) -> Evaluator:
        if t not in self._levels:
            f = self.evaluator.integrand
            options: Any = {"vectorized": f.vectorized, "nan_policy": f.nan_policy}
            level = Integrand(self._path, f.domain, log=True, args=(float(t),), **options)
            self._levels[t] = self.evaluator.companion(level)
        return self._levels[t]

    def target(self, t: float) -> Target:
        return tempered(self._at(t))

    def log_ratio(self, points: Population, t: float, other: float) -> Array:
        return log_likelihood(self._at(other), points.z) - points.log_likelihood

    def carry(self, points: Population, t: float, log_ratio: Array) -> Population:
        return Population(
            points.z, points.log_density + log_ratio, points.log_likelihood + log_ratio
        )

    def slope(self, points: Population, t: float, neighbour: float) -> Array:
        step = _DIFFERENCE_STEP * (neighbour - t)
        return self.log_ratio(points, t, t + step) / step

    def start(self, budget: int, rng: np.random.Generator) -> Annealed:
        return anneal(self._at(0.0), budget, rng)

    def check_end(self, z: Array) -> None:
        """Refuse a path that does not end at the integrand."""
        own, end = (log_likelihood(evaluator, z) for evaluator in (self.evaluator, self._at(1.0)))
        # An integrand that is not given as a logarithm may have underflowed.
        agree = np.isclose(own, end, rtol=1e-9, atol=1e-6) | (np.maximum(own, end) < -700)
        if not agree.all():
            x = self.evaluator.domain.place(z, "normal").x[agree.argmin()]
            raise ValueError(
                f"path(x, 1) must be the logarithm of the integrand, but at x = {x.tolist()} they "
                f"differ by {(end - own)[agree.argmin()]:.3g}."
            )


def _kept(log_weights: Array) -> float:
    return effective_size(normalize(log_weights)) / len(log_weights)


def _next_level(
    family: Tempering, points: Population, t: float, step: float
) -> tuple[float, Array]:
    """Shorten a step until its weights keep enough of the points; return it with those weights."""
    for _ in range(4):
        level = 1.0 if t + step >= 1 else t + step
        log_weights = family.log_ratio(points, t, level)
        alive = np.isfinite(log_weights)
        share = temper(np.zeros(len(alive)), log_weights, _KEPT_SHARE * alive.sum())
        if family.cost and alive.mean() < _KEPT_SHARE:
            share = min(share, max(alive.mean(), 0.1))
        if share > 0.8 or (not alive.any() and not family.cost):
            break
        step = max((level - t) * share, 1e-12 * t, 1e-300)
    return level, log_weights


def find_schedule(family: Tempering, budget: int, rng: np.random.Generator) -> Annealed:
    """Walk the path in steps that keep neighbours overlapping, seen from either side.

    If the budget runs out, the last step is long, and the estimates on it will be flagged.
    """
    evaluator, stop = family.evaluator, family.evaluator.n_evals + budget
    n = population_size(budget // 2, evaluator.dim)
    if family.sampler is None:
        points, chains, _, _, concerns = family.start(budget // 4, rng)
    else:
        points, chains, concerns = family.exact(0.0, n, rng), Chains(evaluator.dim), []
    levels, step = [0.0], 1.0
    while (t := levels[-1]) < 1 and len(points.z):
        spare = stop - evaluator.n_evals - family.cost * (4 * len(points.z) + n)
        if spare < n:
            break
        level, log_weights = _next_level(family, points, t, step)
        if family.sampler is not None:
            moved = family.exact(level, n, rng)
        elif np.isfinite(log_weights).any():
            rows = resample(normalize(log_weights), n, rng)
            moved = family.carry(points.take(rows), level, log_weights[rows])
            moved = chains.move(moved, family.target(level), max(spare // 16, n), rng, forget=0.3)
        else:
            step = (level - t) / 2
            continue
        # A density that widens keeps its weights even, and only the way back shows the gap.
        if _kept(family.log_ratio(moved, level, t)) < _LEAST_KEPT_BACKWARDS and family.cost:
            step = (level - t) / 3
        else:
            points, step = moved, 3 * (level - t)
            levels.append(level)
    return Annealed(points, chains, np.unique([*levels, 1.0]), np.nan, concerns)
