"""Finding where the mass is: a climb, and then a search for what the climb lost.

Tempering starves narrow modes, so an optimizer starts from points that the mixture does not
explain. Rising levels lose an event's regions whose score rises late, so a wide normal sweeps for
them. Where the budget is short, these searches go first and may replace the climb.
"""

import numpy as np
from scipy import special

from skmc._typing import Array
from skmc._weights import normalize, resample
from skmc.integrators.auto import _peaks
from skmc.integrators.auto._ascent import N_OUTLIERS, Ascent
from skmc.integrators.auto._design_points import design_points
from skmc.integrators.auto._mixtures import guarded
from skmc.integrators.auto._seen import Seen, Stages
from skmc.proposals._ellipsoids import Ellipsoids
from skmc.proposals._em import expect

_SWEEP_REACH = 1.5
_SURPRISE = 1.0
# A sweep hits each region with one point in fifteen, so this many miss it once in 7,000 times.
_MIN_SWEEP = 128
_MIN_PROBES = 32
_OUTLYING = 3.0
_UNSWEPT = (
    "The budget was too small to look for other regions as rare as the one found, so the value "
    "may be too low. Raise n."
)
_UNCLIMBED = (
    "Some points lie beyond a valley, and the budget was too small to climb from them, so a mode "
    "may be missing. Raise n, or give peaks."
)


class Explorer(Ascent):
    """A climb, with searches for other modes and regions."""

    def run(self, limit: int, earlier: Ellipsoids | None) -> None:
        """Explore until the evaluator has spent at most ``limit``, from any earlier mixture."""
        self._limit = limit
        hints = self._evaluator.integrand.peaks
        hints = (
            self._first.z[:0] if hints is None else self._evaluator.domain.locate(hints, "normal")
        )
        room = self._room
        if self.is_mild:
            self._power = 1.0
            self._fit(self.pool.log_weight)
        else:
            is_blind = not np.isfinite(self._first.log_weight).any()
            is_short = self._dim > 16 or room < 10 * self._size
            if earlier is not None and room >= self._size:
                self._try(earlier)
            is_rare = is_blind or self._goal is not None
            kept = min(_MIN_SWEEP + self._size if is_rare else _MIN_PROBES, room // 2)
            self._limit -= kept
            if self._goal is not None and room < 40 * self._size and not self.is_finished:
                self._leap_to_event(room // 4)
            elif (is_short or is_blind) and self._goal is None and not self.is_finished:
                self._leap(np.concatenate([hints, self._highest(self._first, 2)]), room // 3)
            self._climb(reserve=room // 4 if self._goal is None else 0)
            self._settle(3 if self._room > 10 * self._size or not is_rare else 1)
            self._limit += kept
            if is_rare:
                self._sweep()
        if self._goal is None and not self._evaluator.domain.is_discrete:
            self._search(hints, room // 5)
        elif len(hints):
            self._add_hinted_regions(hints)

    def _sweep(self) -> None:
        """Look for other regions of a rare event, which a climb loses if their score rises late.

        A normal wide enough to reach the known region hits any other that is as near, whatever
        the score does on the way. Design points account for those hits, or else tempering narrows
        the normal to the domain's own measure.
        """
        if not self.is_finished:
            return
        distance = -float(special.ndtri_exp(min(self.pool.log_total, -1.0)))
        if self._goal is None:
            # One component may straddle opposite regions, so its mean alone would say too little.
            excess = normalize(self.pool.log_weight) @ (self.pool.z**2).sum(axis=1) - self._dim
            nearest = np.linalg.norm(self.mixture.means, axis=1).min()
            distance = float(max(nearest, np.sqrt(max(excess, 0.0))))
        if not 2 * _SWEEP_REACH < distance < np.inf:
            return
        if self._room < _MIN_SWEEP + self._size:
            self._doubts.append(_UNSWEPT)
            return
        inside = self.pool.z[resample(normalize(self.pool.log_weight), 16, self._rng)]
        known, width = self.mixture, distance / _SWEEP_REACH
        self.mixture, self._stages = (
            Ellipsoids.standard(self._dim).scaled(width=width),
            Stages(self._first),
        )
        size = max(min(4 * self._size, self._room // 4), _MIN_SWEEP)
        self._draw(guarded(self.mixture, 0.0, 0.0), size, "sweep")
        wide = self._stages.latest
        # The known region's own best points go first, in case the wide ones missed it.
        starts = np.concatenate([inside, wide.z[np.isfinite(wide.log_likelihood)]])
        budget = min(max(self._room // 2, 2 * self._size), self._room - self._size)
        planes, is_whole = self._design_points(starts, budget)
        parts = [known] if planes is None else [planes] if is_whole else [known, planes]
        if not is_whole and self._dim**2 < 8 * self._size:
            parts.append(self._narrowed(width))
        self.mixture = Ellipsoids.join([part.scaled(1 / len(parts)) for part in parts])
        self._draw_from_mixture("settle")
        self._settle(2)

    def _design_points(self, starts: Array, budget: int) -> tuple[Ellipsoids | None, bool]:
        if self._goal is None or self._evaluator.domain.is_discrete:
            return None, False
        reserve = self._room - budget
        found = design_points(
            lambda z: Seen.at(z, self._evaluator, self._magnitude).scores - self._goal,
            starts,
            lambda: self._room - reserve,
        )
        self._adaptation.record(None, step="design points")
        return found

    def _leap_to_event(self, budget: int) -> None:
        """Go straight to design points, and skip the levels if their normals fit well enough."""
        best = np.argsort(-self._first.scores, kind="stable")[:2]
        found = self._design_points(self._first.z[best], min(budget, self._room - self._size))[0]
        if found is not None:
            self._try(found)

    def _narrowed(self, width: float) -> Ellipsoids:
        self._power = 0.0
        while self._room >= 2 * self._size and not self.is_finished:
            narrowing = (1 - width**-2) / 2 * np.einsum("ij,ij->i", self.pool.z, self.pool.z)
            log_weight = self._next_power(self.pool.log_weight + narrowing, -narrowing)
            if log_weight is None:
                self._power = 1.0
                break
            self._fit(log_weight)
            self._draw_from_mixture("sweep")
        if not self.is_finished:
            self._doubts.append(_UNSWEPT)
        self._power = 1.0
        return self.mixture

    def _height(self, z: Array) -> Array:
        return Seen.at(z, self._evaluator, self._magnitude).log_target

    def _highest(self, seen: Seen, count: int) -> Array:
        heights = seen.log_target
        best = np.argsort(-heights, kind="stable")[:count]
        return seen.z[best[np.isfinite(heights[best])]]

    def _with_peaks(
        self, mixture: Ellipsoids | None, starts: Array, budget: int
    ) -> Ellipsoids | None:
        budget = min(budget, self._room - self._size)
        if not len(starts) or budget < 2 * _peaks.laplace_cost(self._dim):
            return None
        log_total = -np.inf if mixture is None else self.pool.log_total
        found = _peaks.add_peaks(
            mixture, log_total, starts, self._height, budget, lambda: self._evaluator.n_evals
        )
        self._adaptation.record(None, step="peaks")
        return found

    def _leap(self, starts: Array, budget: int) -> None:
        """Go straight to the peaks, and skip tempering if their normals fit well enough."""
        if self._evaluator.domain.is_discrete:
            return
        found = self._with_peaks(None, starts, budget)
        if found is not None:
            self._try(found)

    def _search(self, hints: Array, budget: int) -> None:
        """Add peaks that the mixture lacks, for as long as some are found."""
        limit = self._evaluator.n_evals + budget
        for _ in range(3):
            budget = min(limit - self._evaluator.n_evals, self._room)
            starts, suspects = [hints, self._highest(self.pool, 1)], hints[:0]
            if self.is_finished and not self.is_mild and len(starts[1]):
                if self._surprise(starts[1], self.pool.log_target.max())[0] < _SURPRISE:
                    del starts[1]
                starts.append(self._outliers(Seen.join(self._heaviest), budget // 2))
                n_probes = max(budget // 4, min(self._room // 4, 4 * _MIN_PROBES), _MIN_PROBES)
                suspects = self._suspects(min(n_probes, self._room))
            if len(suspects):
                # Another mode matters more than any precision, so it may take all that is left.
                n_climbs = _peaks.climbs_within(self._room - self._size, self._dim)
                if n_climbs < 1:
                    self._doubts.append(_UNCLIMBED)
                    return
                count = max(_peaks.climbs_within(budget, self._dim), min(n_climbs, 2))
                starts.append(suspects[:count])
                needed = _peaks.cost_of_climbs(len(starts[-1]), self._dim)
                limit = max(limit, self._evaluator.n_evals + needed)
            known = self.mixture if self.is_finished and self.pool.log_total > -np.inf else None
            found = self._with_peaks(known, np.concatenate(starts), limit - self._evaluator.n_evals)
            if found is None:
                return
            self._adopt(found)
            hints = hints[:0]

    def follow(self, seen: Seen) -> bool:
        """Climb from points that later runs found too heavy; return whether a peak was added."""
        if not self.is_finished or self._goal is not None or self._evaluator.domain.is_discrete:
            return False
        budget = self._room // 8
        found = self._with_peaks(self.mixture, self._outliers(seen, budget), budget)
        if found is not None:
            self._adopt(found)
        return found is not None

    def _adopt(self, mixture: Ellipsoids) -> None:
        self.mixture, self._power, self.is_mild, self.has_added_peaks = mixture, 1.0, False, True
        self._draw_from_mixture("settle")
        self._settle(2)

    def _surprise(self, z: Array, log_target: Array | float) -> Array:
        """Return the log of the normalized target over the mixture's density."""
        return log_target - self.pool.log_total - expect(self.mixture, z.T)[0]

    def _outliers(self, seen: Seen, budget: int) -> Array:
        """Return the highest points that the mixture is far below, as on a mode's shoulder."""
        surprise = self._surprise(seen.z, seen.log_target)
        count = min(max(_peaks.climbs_within(budget, self._dim), 0), N_OUTLIERS)
        return self._highest(seen.take(surprise > _OUTLYING), count)

    def _suspects(self, budget: int) -> Array:
        heights = self._first.log_likelihood
        best = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        if len(best) > (count := min(budget, max(self._size, 512))):
            # The slopes of a narrow mode lie low, so half of the probes are spread over the rest.
            spread = np.linspace(count // 2, len(best) - 1, count - count // 2).astype(int)
            best = np.concatenate([best[: count // 2], best[spread]])
        if not len(best):
            return self._first.z[:0]
        suspects = _peaks.beyond_valleys(
            self._first.z[best],
            heights[best],
            self.mixture,
            lambda z: Seen.at(z, self._evaluator, self._magnitude).log_likelihood,
            n_starts=8,
        )
        self._adaptation.record(None, step="valleys")
        return suspects

    def _add_hinted_regions(self, hints: Array) -> None:
        """With nothing to climb, put a normal of the domain's own width on each hint."""
        if self._room >= self._size:
            roots = np.tile(np.eye(self._dim), (len(hints), 1, 1))
            hinted = Ellipsoids.of(np.full(len(hints), 0.5 / len(hints)), hints, roots)
            self.mixture = Ellipsoids.join([self.mixture.scaled(0.5), hinted])
            self._draw_from_mixture("settle")
            self._power = max(self._power, float(np.isfinite(self.pool.log_weight).any()))
            self._settle(2)
