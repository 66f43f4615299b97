"""What Vegas and split Vegas share: stages of stratified points through one grid per region."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skmc._typing import Array
from skmc._validation import check_choice, check_count, check_real
from skmc._weights import effective_size
from skmc.estimation import (
    POOLING_RULES,
    Estimate,
    Witnesses,
    check_agreement,
    chi_squared,
    combine,
    pool,
    stage_weights,
)
from skmc.estimation._pooling import on_one_scale
from skmc.integrators import _pipe
from skmc.integrators._adaptation import Adaptation
from skmc.integrators._base import Integrator
from skmc.integrators.sampling._vegas_strata import Cells, PairTally
from skmc.integrators.sampling._vegas_suspects import MAX_SUSPECTS, Suspects
from skmc.problem import Evaluator, Integrand, Magnitude
from skmc.proposals import _piecewise_grid as grid

MIN_POINTS = 4
_AUTO_STAGES = 12
_MAX_COORDINATES_HELD = 2**23
_POINTS_PER_SUSPECT = 16
_USUAL_RANK = 8
_ALARM_Q = 1e-6


class Stage(NamedTuple):
    """The points of a region in one stage, before its grid moved them.

    ``log_ratio`` is log|f/q|, and ``log_volume`` the log of the volume that a point stands for.
    """

    u: Array
    log_ratio: Array
    log_volume: Array


class VegasBase(Integrator):
    """A subclass sets ``_grids`` in `_prepare`: the edges of each region, in the unit cube."""

    _default_n_adapt = 2**17
    _adapt_share = 1 / 3

    n_stages: int | str
    beta: float
    pooling: str
    _grids: list[Array]
    _cells: Cells
    _suspects: Suspects
    _reference: Estimate | None

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        if self.n_stages != "auto":
            check_count('n_stages, unless "auto",', self.n_stages)
        check_real("beta", self.beta, 0, 1, "[]")
        check_choice("pooling", self.pooling, (*POOLING_RULES, "inverse_variance"))
        self._suspects, self._reference = Suspects.none(integrand.dim), None
        if not hasattr(self, "_cells"):
            self._cells = Cells.even(integrand.dim, 1, np.ones(1))

    def _first_grid(self, integrand: Integrand, even: Array) -> Array:
        """Return the grid to start from: ``even``, unless there are peaks to look at."""
        if integrand.peaks is None or integrand.domain.is_empty:
            return even
        return grid.around(integrand.domain.locate(integrand.peaks, "unit"), even.shape[1] - 1)

    def _refine(self, stages: list[Stage], n_stages_left: int) -> None:
        """Improve the grids, given each region's points."""
        raise NotImplementedError

    def _regions_of(self, points: Array) -> Array:
        """Return the region of each point of the unit cube."""
        return np.zeros(len(points), dtype=np.int64)

    def _count_probes(self, n: int) -> int:
        """Return how many of a stage's n evaluations to keep for `_probe`."""
        return 0

    def _probe(
        self,
        evaluator: Evaluator,
        stages: list[Stage],
        n: int,
        magnitude: Magnitude,
        rng: np.random.Generator,
    ) -> list[tuple[Array, Array, Array]]:
        """Look for mass where the grids do not, with at most n evaluations."""
        return []

    def _details(self) -> dict[str, Any]:
        """Return the method's own columns of ``history_``."""
        return {"n_cells": self._cells.shares.size}

    def _min_points(self) -> int:
        return MIN_POINTS * len(self._grids)

    def _min_adapt(self) -> int:
        return self._min_points() * (1 if self.n_stages == "auto" else int(self.n_stages))

    @staticmethod
    def _least_stage(dim: int) -> int:
        """Return the fewest points from which one grid learns anything."""
        return 64 + 8 * dim

    def _count_stages(self, budget: int, dim: int) -> int:
        if self.n_stages != "auto":
            return int(self.n_stages)
        affordable = min(budget // self._least_stage(dim), budget // self._min_points())
        return max(min(affordable, _AUTO_STAGES), -(-budget * dim // _MAX_COORDINATES_HELD), 1)

    def _points(
        self, cells: Cells, starts: Array, rng: np.random.Generator, out: Array | None = None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield blocks of points, with their log density and their strata's relative volumes."""
        per_region = cells.shares.shape[1]
        factors = starts[-1] / (per_region * np.diff(starts))
        log_factors, bounds = np.log(factors), 2 * starts[::per_region]
        for first, u, index in cells.fill(starts, rng, out):
            cuts = np.clip(bounds - first, 0, len(u))
            parts = [
                grid.push(self._grids[region], u[cuts[region] : cuts[region + 1]])
                for region in np.flatnonzero(np.diff(cuts))
            ]
            x, log_q = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
            yield x, log_q - log_factors.take(index), factors.take(index)

    def _batches(
        self, evaluator: Evaluator, blocks: Iterator[tuple[Array, Array, Array]]
    ) -> Iterator[tuple[_pipe.Batch, Array]]:
        for x, log_density, factors in blocks:
            for batch in _pipe.evaluate(evaluator, x, "unit", log_density):
                yield batch, factors[: len(batch.points)]
                factors = factors[len(batch.points) :]

    def _run_stage(
        self, evaluator: Evaluator, u: Array, magnitude: Magnitude, rng: np.random.Generator
    ) -> tuple[PairTally, list[Stage]]:
        """Fill ``u`` with one stage's points, and share the next stage's out by what they show."""
        n, starts = len(u), self._cells.starts(len(u))
        tally, log_ratio, log_volume, signs = PairTally(n), np.empty(n), np.empty(n), np.ones(n)
        for batch, factors in self._batches(evaluator, self._points(self._cells, starts, rng, u)):
            rows, weighted = slice(tally.watch.n, tally.watch.n + len(factors)), batch.weighted()
            tally.add(weighted, factors, batch.at_edge)
            np.log(factors, out=log_volume[rows])
            log_ratio[rows] = batch.log_size(magnitude) + batch.log_weight - log_volume[rows]
            if weighted.mantissa.shape[1] == 1:
                signs[rows] = weighted.mantissa[:, 0]
        if self.beta and (top := log_ratio.max()) > -np.inf:
            sizes, elite = np.exp(log_ratio - top), grid.elite_size(*u.shape)
            if effective_size(sizes) < elite:
                # One lucky point would draw the next stage to its own peak, and starve the others.
                sizes = grid.levelled(log_ratio, elite)
            self._cells = self._cells.measured(np.copysign(sizes, signs), starts, self.beta)
        log_volume -= np.log(n)
        bounds = 2 * starts[:: self._cells.shares.shape[1]]
        regions = map(slice, bounds[:-1], bounds[1:])
        return tally, [Stage(u[r], log_ratio[r], log_volume[r]) for r in regions]

    def _adapt(
        self, evaluator: Evaluator, adaptation: Adaptation, rng: np.random.Generator
    ) -> Estimate:
        budget, dim = adaptation.budget, evaluator.dim
        spare = min(MAX_SUSPECTS, budget // _POINTS_PER_SUSPECT, budget - self._min_adapt())
        n_stages = self._count_stages(budget - spare, dim)
        n = (budget - spare) // n_stages
        n_probes = self._count_probes(n)
        n = (n - n_probes) // 2 * 2
        self._start_cells(n)
        u, magnitude = np.empty((n, dim)), Magnitude()
        estimates, log_largest, sightings = [], [], []
        for left in reversed(range(n_stages)):
            tally, stages = self._run_stage(evaluator, u, magnitude, rng)
            estimates.append(tally.estimate())
            log_largest.append(tally.log_largest)
            sightings.append(self._sight(stages, rng))
            details = self._details()
            earlier = sightings[:-1] + self._probe(evaluator, stages, n_probes, magnitude, rng)
            sightings[:-1] = earlier
            self._refine(self._with_memory(stages, earlier), left)
            if left:
                adaptation.record(estimates[-1], **details)
        self._suspects = self._find_suspects(sightings, stages, n_stages, rng)
        pooled = self._pool(estimates, adaptation)
        later = slice(n_stages // 2, None)
        self._suspects.take(slice(spare)).check(pooled, np.max(log_largest[later], 0), evaluator)
        adaptation.record(estimates[-1], **details)
        if settled := [estimate for estimate in estimates[later] if not estimate.concerns]:
            self._reference = combine(settled, stage_weights(len(settled), "sqrt"))
        return pooled

    def _start_cells(self, n: int) -> None:
        """Lay out cells for stages of n points, keeping what is known of the regions' shares."""
        shares = self._cells.shares.sum(axis=1)
        cells = Cells.even(self.integrand_.dim, n, shares)
        if not (self.beta and np.array_equal(cells.shape, self._cells.shape)):
            self._cells = cells

    def _sight(self, stages: list[Stage], rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Thin a stage; return points of the unit cube, log|f| there, and their log volumes."""
        log_mass = np.concatenate([stage.log_ratio + stage.log_volume for stage in stages])
        kept, kept_mass = Witnesses.choose(log_mass, rng)
        points, log_size, first = [], [], 0
        for edges, stage in zip(self._grids, stages, strict=True):
            rows = kept[(first <= kept) & (kept < first + len(stage.u))] - first
            x, log_density = grid.push(edges, stage.u[rows])
            points.append(x)
            log_size.append(stage.log_ratio[rows] + log_density)
            first += len(stage.u)
        sizes = np.concatenate(log_size)
        return np.concatenate(points), sizes, kept_mass - sizes

    def _with_memory(
        self, stages: list[Stage], sightings: list[tuple[Array, Array, Array]]
    ) -> list[Stage]:
        """Add the earlier stages' points that lie where this stage was sparser than they were.

        A peak that one stage misses by chance is then not forgotten.
        """
        if not sightings:
            return stages
        points, log_size, log_volume = map(np.concatenate, zip(*sightings, strict=True))
        regions, joined = self._regions_of(points), []
        for region, (edges, stage) in enumerate(zip(self._grids, stages, strict=True)):
            inside = regions == region
            u, log_q = grid.pull(edges, points[inside])
            old = Stage(u, log_size[inside] - log_q, log_volume[inside] + log_q)
            rare = old.log_volume < -np.log(len(stage.u))
            if rare.any():
                stage = Stage(
                    *(np.concatenate([a, b[rare]]) for a, b in zip(stage, old, strict=True))
                )
            joined.append(stage)
        return joined

    def _find_suspects(
        self,
        sightings: list[tuple[Array, Array, Array]],
        last: list[Stage],
        n_stages: int,
        rng: np.random.Generator,
    ) -> Suspects:
        points, log_size, log_volume = map(np.concatenate, zip(*sightings, strict=True))
        log_volume -= np.log(n_stages)
        regions, log_density = self._regions_of(points), np.empty(len(points))
        for region, edges in enumerate(self._grids):
            u, log_q = grid.pull(edges, points[regions == region])
            shares = self._cells.shares[region]
            log_density[regions == region] = log_q + np.log(
                shares[self._cells.locate(u)] * len(shares)
            )
        log_mass = np.concatenate([stage.log_ratio + stage.log_volume for stage in last])
        rank = min(_USUAL_RANK, len(log_mass))
        log_usual = np.partition(log_mass, -rank)[-rank] + np.log(2 * len(log_mass))
        return Suspects(points, log_density, log_volume).thinned(log_size, log_usual, rng)

    def _pool(self, estimates: list[Estimate], adaptation: Adaptation) -> Estimate:
        if self.pooling == "inverse_variance":
            errors, pooled_stages = on_one_scale(estimates)[1], estimates
            # A stage that saw only zeros has no error, and would take all the weight.
            errors = np.where(errors > 0, errors, 1e300)
            weights = (errors.min(axis=0) / errors) ** 2
            weights /= weights.sum(axis=0)
        else:
            weights = stage_weights(len(estimates), self.pooling)
            pooled_stages = [e for e, weight in zip(estimates, weights, strict=True) if weight]
        pooled = pool(estimates, weights)
        if len(pooled_stages) > 1:
            ratio, q = chi_squared(pooled_stages)
            adaptation.diagnostics.update(chi2_per_dof=ratio, Q=q)
            if q < _ALARM_Q and not pooled.concerns:
                pooled.concerns.append(
                    f"The pooled stages disagree (χ² per degree of freedom is {ratio:.3g}), so the "
                    "grid had not settled. Raise n_adapt, or call integrate for fresh points."
                )
        return pooled

    def _estimate(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        spare = min(n // _POINTS_PER_SUSPECT, n - self._min_points())
        suspects = self._suspects.take(slice(spare))
        n -= len(suspects.points)
        cells = self._cells.for_budget(n)
        tally = PairTally(n)
        for batch, factors in self._batches(evaluator, self._points(cells, cells.starts(n), rng)):
            tally.add(batch.weighted(), factors, batch.at_edge)
        estimate = tally.estimate()
        suspects.check(estimate, tally.log_largest, evaluator)
        reference = self._reference
        is_own = evaluator.integrand is self.integrand_ and isinstance(evaluator, Evaluator)
        if is_own and reference is not None and not estimate.concerns:
            check_agreement(estimate, reference, "This estimate and the later stages of adapting")
        return estimate

    def _weighted_draws(
        self, evaluator: Evaluator, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        size = max(n + n % 2, self._min_points())
        cells = self._cells.for_budget(size)
        blocks = self._points(cells, cells.starts(size), rng)
        x, log_density, _ = map(np.concatenate, zip(*blocks, strict=True))
        # Strata come in order, and pairs may overshoot n.
        rows = rng.permutation(len(x))[:n]
        return _pipe.weighted_points(_pipe.evaluate(evaluator, x[rows], "unit", log_density[rows]))
