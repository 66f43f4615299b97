"""Draws of f from nothing but f: a population cooled from the domain's own measure.

This is sequential Monte Carlo on the path φ(z) L(z)^t (Del Moral, Doucet and Jasra, 2006). Each
power is the largest that keeps half the effective sample; the points are then resampled and moved.
At every power the chains can jump to the modes that a survey found beforehand.
"""

from typing import NamedTuple

import numpy as np

from skmc._typing import Array
from skmc._weights import effective_size, log_sum_exp, normalize, resample, temper
from skmc.estimation._watch import ALL_ZERO
from skmc.integrators.constants._chains import (
    LOG_ZERO,
    MIN_POPULATION,
    Chains,
    Population,
    log_likelihood,
    tempered,
)
from skmc.integrators.constants._chains_modes import Modes, survey
from skmc.problem import Evaluator
from skmc.proposals._em import expect

MIN_BUDGET = 4 * MIN_POPULATION


class Annealed(NamedTuple):
    """Draws of f with equal weights, and what was learned on the way.

    ``population`` is empty if f was zero everywhere. ``log_value`` is a rough log integral, and
    ``powers`` the schedule, from 0 to 1. ``chains`` is tuned to ``tempered(evaluator, 1)``.
    """

    population: Population
    chains: Chains
    powers: Array
    log_value: float
    concerns: list[str]


def population_size(budget: int, dim: int) -> int:
    """Return a size that leaves steps enough for a long schedule."""
    size = max(budget // (60 + 12 * dim), min(budget // 16, 64 + 4 * dim))
    return int(np.clip(size, MIN_POPULATION, 4096))


def from_domain(
    evaluator: Evaluator, n: int, budget: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw n normal scores with their log L, and more while f is zero at nearly all of them.

    Points at which f is zero, or log L is below `LOG_ZERO`, have no coordinates kept. The scores
    returned are those of the others, which come first in log L.
    """
    kept: list[Array] = []
    heights, others, size, spent = [], [], n, 0
    while size > 0:
        z = rng.standard_normal((size, evaluator.dim))
        height = log_likelihood(evaluator, z)
        alive = height > LOG_ZERO
        kept.append(z[alive])
        heights.append(height[alive])
        others.append(np.full(size - len(kept[-1]), -np.inf))
        spent += size
        enough = sum(map(len, kept)) >= n // 4
        size = 0 if enough else min(spent, budget - spent, 2**16)
    return np.concatenate(kept), np.concatenate(heights + others)


def _stages_left(power: float, previous: float, dim: int) -> float:
    """Guess from the growth of the power, which is geometric once L dominates."""
    ratio = max(1 + 1.2 / np.sqrt(dim) + 1.4 / dim, min(power / previous, 8) if previous else 1)
    return 2.0 + min(float(-np.log(power) / np.log(ratio)), 30 * np.sqrt(dim))


def _from_modes(
    evaluator: Evaluator, modes: Modes, n: int, stop: int, rng: np.random.Generator
) -> Annealed | None:
    """Start at full power on the summits, for an f that was zero at every other point."""
    if (anchors := modes.anchors()) is None or stop - evaluator.n_evals < 4 * n:
        return None
    target, chosen = tempered(evaluator), anchors.take(resample(anchors.weights, n, rng))
    z = chosen.means + np.einsum(
        "kij,kj->ki", chosen.roots, rng.standard_normal(chosen.means.shape)
    )
    population = target(z)
    log_weight = population.log_density - expect(anchors, z.T)[0]
    if not log_weight.max() > LOG_ZERO:
        return None
    chains = Chains(evaluator.dim, mixtures=[anchors] * 2, anchors=anchors)
    population = population.take(resample(normalize(log_weight), n, rng))
    population = chains.move(population, target, stop - evaluator.n_evals, rng, forget=0.05)
    concerns = chains.concerns() or modes.check_draws(evaluator, population, n)
    log_value = float(log_sum_exp(log_weight) - np.log(n))
    return Annealed(population, chains, np.array([0.0, 1.0]), log_value, concerns)


def anneal(
    evaluator: Evaluator,
    budget: int,
    rng: np.random.Generator,
    n: int | None = None,
    modes: Modes | None = None,
) -> Annealed:
    """Cool n points to the density ∝ f, in at most ``budget`` (≥ `MIN_BUDGET`) evaluations.

    Less is spent where the chains mix quickly. For more draws, go on with
    ``chains.run(population, tempered(evaluator), n_draws, rng)``. A survey is made within the
    budget, unless its ``modes`` are given.
    """
    dim, stop = evaluator.dim, evaluator.n_evals + budget
    n = min(population_size(budget, dim) if n is None else n, budget)
    chains, powers, concerns = Chains(dim), [0.0], []
    modes = survey(evaluator, budget, rng) if modes is None else modes
    left = stop - evaluator.n_evals
    z, heights = from_domain(evaluator, min(n, left), left // 2, rng)
    population = Population(z, heights[: len(z)], heights[: len(z)])
    if len(z):
        log_value = float(np.log(len(z) / len(heights)))
    elif (found := _from_modes(evaluator, modes, n, stop, rng)) is not None:
        return found
    else:
        return Annealed(population, chains, np.array([0.0, 1.0]), -np.inf, [ALL_ZERO])
    while (previous := powers[-1]) < 1:
        height, left = population.log_likelihood, stop - evaluator.n_evals
        step = temper(np.zeros(len(height)), height, len(height) / 2, 0.0, 1 - previous)
        step = modes.shorten(previous, min(step, 1 - previous))
        power = 1.0 if step >= 1 - previous or left < 2 * n else previous + step
        log_weight = (power - previous) * (height - height.max())
        log_value += float(log_sum_exp(log_weight)) - np.log(len(height))
        log_value += (power - previous) * height.max()
        weights = normalize(log_weight)
        if effective_size(weights) < len(height) / 10:
            concerns.append(
                f"The budget ran out while annealing, at a power of {previous:.2g}, so the draws "
                "do not follow the integrand. Raise the budget."
            )
        population = population.take(resample(weights, n, rng)).at_power(power)
        share = left if power == 1 else int(left / _stages_left(power, previous, dim))
        chains.anchors = modes.anchors(power)
        population = chains.move(
            population,
            tempered(evaluator, power),
            min(max(share, n), left),
            rng,
            forget=0.05 if power == 1 else 0.2,
        )
        powers.append(power)
    concerns = concerns + chains.concerns() or modes.check_draws(evaluator, population, n)
    return Annealed(population, chains, np.array(powers), log_value, concerns)
