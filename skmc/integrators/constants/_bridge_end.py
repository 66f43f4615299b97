"""One end of a bridge: a density, its draws, and the warps that each fold of them uses."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmc._student import normal_log_density
from skmc._typing import Array
from skmc.integrators.constants._bridge_chart import Chart
from skmc.integrators.constants._chains import edge_concerns, log_height, tempered
from skmc.integrators.constants._chains_anneal import MIN_BUDGET, Annealed, anneal, population_size
from skmc.integrators.constants._user_draws import mixing_concerns
from skmc.integrators.constants._warp import N_FOLDS, Warp, folds, training_rows
from skmc.problem import Evaluator

_MAX_COORDINATES = 2**22
_MAX_ANNEALINGS = 4


class Draws(NamedTuple):
    """Draws of a density as points of a chart, chain after chain, with its log there."""

    points: Array
    log_density: Array
    n_chains: int
    concerns: list[str]

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.n_chains, -1)


def given_draws(
    name: str, chains: Array, evaluator: Evaluator, chart: Chart, rng: np.random.Generator
) -> Draws:
    """Evaluate a user's draws, and refuse those that cannot come from the density."""
    x = chains.reshape(-1, evaluator.dim)
    with np.errstate(all="ignore"):
        points = chart.locate(x, rng)
    placed = chart.place(np.nan_to_num(points))
    near = np.isclose(placed.x, x, rtol=1e-6, atol=1e-6 * x.std(axis=0)).all(axis=1)
    if not (inside := near & (placed.log_measure > -np.inf)).all():
        raise ValueError(
            f"{name} must lie in the domain, short of the last 1e-300 of a prior's tail; "
            f"{x[inside.argmin()].tolist()} does not. Check the order of the columns."
        )
    log_density = log_height(evaluator, placed) + placed.log_measure
    if np.isneginf(log_density).any():
        raise ValueError(
            f"{name} must come from the density, but it is zero at "
            f"{x[log_density.argmin()].tolist()}. If it underflows, pass log=True."
        )
    shaped = points.reshape(chains.shape)
    if (constant := np.ptp(points, axis=0) == 0).any() and not evaluator.domain.is_discrete:
        raise ValueError(f"{name} never vary in coordinate {constant.argmax()}. Leave it out.")
    return Draws(points, log_density, len(chains), mixing_concerns(name, shaped))


def _best_annealing(evaluator: Evaluator, budget: int, rng: np.random.Generator) -> Annealed:
    """Anneal again while the budget allows, and keep the run that found the most mass.

    A run may lose a narrow mode on the way, which the bridge could never notice.
    """
    stop, runs, cost = evaluator.n_evals + budget, list[Annealed](), 0
    n = population_size(budget, evaluator.dim)
    while not runs or (len(runs) < _MAX_ANNEALINGS and budget >= 1.25 * cost + MIN_BUDGET):
        runs.append(anneal(evaluator, budget, rng, n))
        cost, budget = budget - (stop - evaluator.n_evals), stop - evaluator.n_evals
    return max(runs, key=lambda run: run.log_value)


def own_draws(
    evaluator: Evaluator, chart: Chart, budget: int, cost: int, rng: np.random.Generator
) -> Draws:
    """Anneal, then run the chains for as many draws as the rest buys at ``cost`` each.

    There are none, and a concern says why, if f was zero everywhere or the chains ran off.
    """
    stop = evaluator.n_evals + budget
    population, kernel, _, _, concerns = _best_annealing(evaluator, budget * 3 // 4, rng)
    if not len(population.z):
        return Draws(population.z, population.log_density, 0, concerns)
    n = min((stop - evaluator.n_evals) // cost, _MAX_COORDINATES // (evaluator.dim + 8))
    population = population.take(slice(n))
    n_chains = len(population.z)
    states = kernel.run(population, tempered(evaluator), n // n_chains, rng)
    z = states.z.reshape(-1, evaluator.dim)
    if at_edge := edge_concerns(evaluator.domain, z):
        return Draws(z[:0], np.empty(0), 0, concerns + at_edge)
    placed = evaluator.domain.place(z, "normal")
    points = chart.locate(placed.x, rng)
    log_density = states.log_density.ravel() - placed.log_measure + chart.place(points).log_measure
    return Draws(points, log_density, n_chains, concerns)


@dataclass
class Warped:
    """A density in a chart, made close to a standard normal by one warp, or one for each fold.

    With ``mirror`` it is averaged with its reflection, which leaves its integral as it was.
    """

    evaluator: Evaluator
    chart: Chart
    warps: list[Warp]
    mirror: bool

    def _log_density(self, y: Array, fold: Array) -> Array:
        points, log_jacobian = np.empty(y.shape), np.empty(len(y))
        for rows, warp in by_fold(self.warps, fold):
            points[rows], log_jacobian[rows] = warp.colour(y[rows]), warp.log_jacobian
        placed = self.chart.place(points)
        return log_height(self.evaluator, placed) + (placed.log_measure + log_jacobian)

    def _completed(self, log_density: Array, y: Array, fold: Array) -> Array:
        dim = self.evaluator.dim
        if self.mirror:
            log_density = np.logaddexp(log_density, self._log_density(-y[:, :dim], fold))
            log_density -= np.log(2)
        return log_density + normal_log_density(y[:, dim:])

    def __call__(self, y: Array, fold: Array) -> Array:
        """Return the log density. In coordinates beyond its own it is a standard normal."""
        return self._completed(self._log_density(y[:, : self.evaluator.dim], fold), y, fold)

    def at_draws(self, draws: Draws, dim: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the warped draws, padded to ``dim`` coordinates, with their log density."""
        n, own = draws.points.shape
        y, log_density = np.empty((n, dim)), draws.log_density.copy()
        y[:, own:] = rng.standard_normal((n, dim - own))
        for rows, warp in by_fold(self.warps, folds(n)):
            y[rows, :own] = warp.whiten(draws.points[rows])
            log_density[rows] += warp.log_jacobian
        return y, self._completed(log_density, y, folds(n))


def by_fold(fits: list[Any], fold: Array) -> list[tuple[Any, Any]]:
    """Pair each fit with the rows that use it; a lone fit serves every fold."""
    if len(fits) == 1:
        return [(slice(None), fits[0])]
    return [(fold == k, fit) for k, fit in enumerate(fits) if k in fold]


def fit_warps(draws: Draws, order: int) -> list[Warp]:
    """Return the warp for each fold of the draws."""
    n, dim = draws.points.shape
    if not order:
        return [Warp.shift(np.zeros(dim))]
    return [Warp.fit(draws.points[training_rows(n, k)], order) for k in range(N_FOLDS)]
