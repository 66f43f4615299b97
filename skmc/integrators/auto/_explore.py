"""Finding where the mass is: a mixture of normals follows |f| from the domain's own measure.

Each stage raises the power of |f|, or an event's level, as far as keeps the effective sample size,
and refits the mixture. Points are drawn with flattened component weights and wider copies, so that
a light mode stays sampled. The first stage and the latest ones are pooled, weighted by the mixture
of their proposals. A search for peaks then adds the modes that tempering starved.
"""

import numpy as np
from scipy import special

from skmc._typing import Array
from skmc._weights import normalize, resample, temper
from skmc.designs import Sobol
from skmc.estimation import Estimate
from skmc.integrators import _pipe
from skmc.integrators._adaptation import Adaptation
from skmc.integrators.auto import _peaks
from skmc.integrators.auto._design_points import design_points
from skmc.integrators.auto._mixtures import flattened, guarded, refit, size_of
from skmc.integrators.auto._seen import Seen, Stages
from skmc.problem import Event, Magnitude
from skmc.proposals._ellipsoids import Ellipsoids
from skmc.proposals._em import expect
from skmc.proposals._student_mixture import StudentMixture

_MILD = 0.1
_SWEEP_REACH = 1.5
_MAX_STRIKES = 4
_FEW_HITS = 6
_SURPRISE = 1.0
_ELITE = 0.15
_MAX_STALLS = 6
# A sweep hits each region with one point in fifteen, so this many miss it once in 7,000 times.
_MIN_SWEEP = 128
_MIN_PROBES = 32
_UNSWEPT = (
    "The budget was too small to look for other regions as rare as the one found, so the value "
    "may be too low. Raise n."
)
_UNCLIMBED = (
    "Some points lie beyond a valley, and the budget was too small to climb from them, so a mode "
    "may be missing. Raise n, or give peaks."
)


class Explorer:
    """Explores within a budget. ``pool``, ``mixture`` and ``is_finished`` are what it found."""

    def __init__(
        self,
        adaptation: Adaptation,
        magnitude: Magnitude,
        first: Seen,
        stage_size: int,
        rng: np.random.Generator,
    ) -> None:
        self._adaptation, self._evaluator = adaptation, adaptation.evaluator
        self._magnitude, self._size, self._rng = magnitude, stage_size, rng
        self._dim, self._first = self._evaluator.dim, first
        self._stages = Stages(first)
        self._enough = min(20 + 10 * self._dim, stage_size / 8)
        integrand = self._evaluator.integrand
        self._goal = integrand.threshold if isinstance(integrand, Event) else None
        self._power, self._level = 0.0, -np.inf
        self.pool, self.mixture = first, Ellipsoids.standard(self._dim)
        self.has_added_peaks = False
        self._doubts: list[str] = []
        self.last_estimate: Estimate | None = None
        self.is_mild = size_of(first.log_weight) > max(_MILD * len(first.z), self._enough / 4)

    @property
    def is_finished(self) -> bool:
        return self._power == 1

    @property
    def recent(self) -> Seen:
        """The pool, less the first stage's points if those carry next to no weight."""
        rest = slice(len(self._first.z), None)
        if self._stages.latest is self._first:
            return self.pool.take(slice(max(2 * self._size, len(self._first.z) // 2)))
        if normalize(self.pool.log_weight)[rest].sum() > 0.995:
            return self.pool.take(rest)
        return self.pool

    def concerns(self) -> list[str]:
        """Say what an exploration that saw something left undone."""
        if self.is_finished:
            return self._doubts
        if self._goal is not None:
            reached = (
                f"reached the level {self._level:.6g}, short of the threshold {self._goal:.6g}"
            )
            return [f"Adapting {reached}. Raise n, or check that the event can happen."]
        if not self._power:
            return []
        return [
            f"Adapting did not finish: it reached the power {self._power:.2g} of the integrand, "
            "not 1. Raise n, or give peaks."
        ]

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

    @property
    def _room(self) -> int:
        return self._limit - self._evaluator.n_evals

    def _draw(self, proposal: StudentMixture, size: int, step: str) -> None:
        """Draw a stage, and pool it with the first one and the latest."""
        parts: list[Seen] = []
        domain = self._evaluator.domain
        self.last_estimate = _pipe.estimate(
            self._evaluator,
            Sobol(2),
            proposal,
            size,
            self._rng,
            keep=lambda batch: parts.append(Seen.of(batch, domain, self._magnitude)),
            tail=False,
        )
        progress = {"power": self._power} if self._goal is None else {"level": self._level}
        self._adaptation.record(
            self.last_estimate, step=step, n_components=len(self.mixture.weights), **progress
        )
        self.pool = self._stages.add(Seen.join(parts), proposal)

    def _draw_from_mixture(self, step: str) -> None:
        mixture, hits = flattened(self.mixture, 0.5), self.pool.z[self.pool.log_weight > -np.inf]
        if 0 < len(hits) < _FEW_HITS and self._goal is None:
            # A few points say where the mass is, and nothing of its width: try several.
            widths = np.tile([0.3, 0.08, 0.02], len(hits))
            roots = widths[:, None, None] * np.eye(self._dim)
            shares = np.full(len(widths), 0.75 / len(widths))
            around = Ellipsoids.of(shares, np.repeat(hits, 3, axis=0), roots)
            mixture = Ellipsoids.join([mixture.scaled(0.25), around])
        self._draw(guarded(mixture, 1 / 4, 1 / 32), self._size, step)

    def _fit(self, log_weight: Array) -> None:
        self.mixture = refit(self.mixture, self.pool.z, log_weight, self._size, self._rng)

    def _climb(self, reserve: int) -> None:
        """Raise the power or the level to its goal, or until the budget or the progress ends."""
        stalls = 0
        while not self.is_finished and stalls < _MAX_STALLS:
            level = self._level
            if self._goal is None:
                log_weight = self._next_power(self.pool.log_base, self.pool.log_likelihood)
            else:
                log_weight = self._next_level()
            stalls = stalls + 1 if self._goal is not None and self._level == level else 0
            if log_weight is not None:
                self._fit(log_weight)
            if self._room < self._size + (0 if log_weight is None else reserve):
                break
            if log_weight is None:
                self._draw(self._net(), min(4 * self._size, self._room), "search")
            else:
                self._draw_from_mixture("explore")

    def _net(self) -> StudentMixture:
        """Return the proposal for when nothing has been seen: mostly the domain's own measure."""
        standard = Ellipsoids.standard(self._dim)
        far = 1 / 16 if self._evaluator.domain.is_box else 1 / 4
        parts = [standard.scaled(1 - 2 * far), standard.scaled(far, 2.0), standard.scaled(far, 5.0)]
        return StudentMixture()._hold(Ellipsoids.join(parts), np.full(3, np.inf), 3)

    def _next_power(self, log_base: Array, log_likelihood: Array) -> Array | None:
        alive = np.isfinite(log_likelihood) & np.isfinite(log_base)
        if not alive.any():
            return None

        def tempered(power: float) -> Array:
            return np.where(alive, log_base + power * np.where(alive, below_top, 0), -np.inf)

        below_top = log_likelihood - log_likelihood[alive].max()
        size = size_of(tempered(self._power))
        aim = max(min(0.25 * size, self._size / 4), min(self._enough, 0.7 * size))
        self._power = temper(log_base, log_likelihood, aim, self._power)
        return tempered(self._power)

    def _next_level(self) -> Array | None:
        assert self._goal is not None
        scores, latest = self.pool.scores, self._stages.latest.scores
        rank = max(int(_ELITE * min(len(latest), self._size)), 1)
        level = np.partition(latest, -rank)[-rank]
        if level <= self._level and (higher := scores[scores > self._level]).size:
            # With ties, the quantile may sit still while a few points have moved on.
            level = higher.min()
        self._level = float(min(max(level, self._level), self._goal))
        self._power = float(self._level == self._goal)
        inside = scores >= self._level
        if self.is_finished and np.isfinite(self.pool.log_weight).any():
            return self.pool.log_weight
        return (
            np.where(inside, self.pool.log_base, -np.inf)
            if np.ptp(np.clip(scores, -1e300, 1e300))
            else None
        )

    def _settle(self, most: int) -> None:
        """Refit at full power, and go on while the effective sample size is low or rising."""
        best, strikes = 0.0, 0
        while self.is_finished and np.isfinite(self.pool.log_weight).any():
            self._fit(self.pool.log_weight)
            size = size_of(self._stages.latest.log_weight)
            if 4 < size < 2 * best:
                strikes += _MAX_STRIKES if size > self._enough / 2 else 1
            best, most = max(best, size), most - (size > self._enough)
            if (
                size > self._size / 4
                or strikes >= _MAX_STRIKES
                or not most
                or self._room < self._size
            ):
                break
            self._draw_from_mixture("settle")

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

    def _try(self, mixture: Ellipsoids) -> None:
        """Draw from a mixture, and take it as the fit at full power if its weights are even."""
        before, self.mixture = self.mixture, mixture
        self._draw_from_mixture("settle")
        if size_of(self._stages.latest.log_weight) > max(self._size / 50, 4):
            self._power = 1.0
        elif self._goal is not None or np.isfinite(self._first.log_weight).any():
            self.mixture = before

    def _search(self, hints: Array, budget: int) -> None:
        """Add peaks that the mixture lacks, for as long as some are found."""
        limit = self._evaluator.n_evals + budget
        for _ in range(3):
            budget = min(limit - self._evaluator.n_evals, self._room)
            starts, suspects = [hints, self._highest(self.pool, 1)], hints[:0]
            if self.is_finished and not self.is_mild and len(starts[1]):
                log_density = expect(self.mixture, starts[1].T)[0][0]
                if self.pool.log_target.max() - self.pool.log_total - log_density < _SURPRISE:
                    del starts[1]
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
            self.mixture, self._power, hints = found, 1.0, hints[:0]
            self.is_mild, self.has_added_peaks = False, True
            self._draw_from_mixture("settle")
            self._settle(2)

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
