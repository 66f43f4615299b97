"""Short randomized runs, and the error that each predicts for a long one."""

from dataclasses import dataclass

import numpy as np

from skmc._typing import Array
from skmc._weights import finite_or_zero, log_abs, log_sum_exp
from skmc.estimation import Estimate, Tally
from skmc.integrators._pipe import Batch
from skmc.integrators.auto._route import Route
from skmc.problem import Evaluator, Magnitude, Scaled
from skmc.proposals._base import WeightedSample

N_REPLICATES = 6
_N_PILOT_REPLICATES = 4
# A fitted rate is trusted this far beyond that of independent points.
_TRUST = 0.75
_FEW_POINTS = 4
_MAX_FALL = 4.0


@dataclass
class Pilot:
    """A run's estimate and points, and its relative variance as a power law of the unit's size.

    The batches hold one size in place of many outputs. ``taper`` is each point's taper weight.
    """

    estimate: Estimate
    batches: list[Batch]
    sample: WeightedSample
    taper: Array
    unit_size: int
    variance: float
    rate: float

    def predicted_variance(self, n: int) -> float:
        """Return the relative variance of a final run of n points."""
        rate = 1 + _TRUST * (self.rate - 1)
        return self.variance * (self.unit_size * N_REPLICATES / n) ** rate / N_REPLICATES

    @property
    def shares(self) -> Array:
        """Each point's weight without the taper, over the mean weight."""
        log_weight = self.sample.log_weight
        log_mean = finite_or_zero(log_sum_exp(log_weight)) - np.log(self.taper.sum())
        return np.exp(np.minimum(log_weight - log_abs(self.taper) - log_mean, 100))

    def rare_variance(self, n: int) -> float:
        """Return the relative variance from regions that n untapered points meet only a few times.

        Quasi-random points do not reduce it, and a run's own scatter may not show it.
        """
        order = np.argsort(shares := self.shares)
        chances, total = self.taper / self.taper.sum(), 0.0
        for side in (order, order[::-1]):
            count = int(np.searchsorted(np.cumsum(chances[side]), _FEW_POINTS / n))
            count = min(count, len(side) - 1)
            excess = shares[side[:count]] - shares[side[count]]
            rare = chances[side[:count]]
            total += min(rare @ excess**2 / n, (rare @ np.abs(excess)) ** 2 * 4)
        return total


def run_pilot(
    evaluator: Evaluator, route: Route, n: int, magnitude: Magnitude, rng: np.random.Generator
) -> Pilot:
    """Run at most n points along a route."""
    batches, log_sizes, tapers = [], [], []

    def keep(batch: Batch, values: Scaled, taper: Array) -> None:
        log_sizes.append(batch.log_size(magnitude))
        batch.values = batch.values._replace(linear=None, log=log_sizes[-1][:, None])
        batches.append(batch)
        tapers.append(taper)

    tally = route.run(evaluator, n, _N_PILOT_REPLICATES, rng, keep)
    log_proposal = np.concatenate([batch.log_proposal for batch in batches])
    log_measure = np.concatenate([batch.placed.log_measure for batch in batches])
    log_target = np.concatenate(log_sizes) + log_measure
    points = np.concatenate([batch.points for batch in batches])
    sample = WeightedSample(
        points, log_target - log_proposal, log_target, log_proposal=log_proposal
    )
    estimate, taper = tally.estimate(tail=False), np.concatenate(tapers)
    return Pilot(estimate, batches, sample, taper, tally.layout.unit_size, *_power_law(tally))


def _power_law(tally: Tally) -> tuple[float, float]:
    """Fit the relative variance of a unit's mean against its size; return it at full size."""
    sizes, variances = tally.relative_scatter()
    if not tally.watch.effective_size.any():
        return np.inf, 1.0
    logs = np.log(np.maximum(variances, 1e-32))
    # Counts of hits can tie by chance, so a fall beyond what Sobol points can give is not believed.
    steepest = _MAX_FALL * np.log(sizes)
    logs = np.maximum.accumulate(logs + steepest) - steepest
    if len(sizes) < 3:
        return float(np.exp(logs[-1])), 1.0
    # Small nets are many, so their scatter is precise; large ones say more about what follows.
    weights = np.sqrt(sizes[-1] / sizes)
    x = np.log(sizes / sizes[-1])
    centred = x - np.average(x, weights=weights)
    rate = float(np.clip(-(weights * centred) @ logs / ((weights * centred) @ centred), 1.0, 3.0))
    return float(np.exp(np.average(logs + rate * x, weights=weights))), rate
