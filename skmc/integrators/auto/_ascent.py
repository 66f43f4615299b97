"""A mixture of normals that follows |f| from the domain's own measure.

Each stage raises the power of |f|, or an event's level, as far as keeps the effective sample size,
and refits the mixture. Points are drawn with flattened component weights and wider copies, so that
a light mode stays sampled. The first stage and the latest ones are pooled, weighted by the mixture
of their proposals.
"""

import numpy as np

from skmc._typing import Array
from skmc._weights import normalize, temper
from skmc.designs import Sobol
from skmc.estimation import Estimate
from skmc.integrators import _pipe
from skmc.integrators._adaptation import Adaptation
from skmc.integrators.auto._mixtures import flattened, guarded, refit, size_of
from skmc.integrators.auto._seen import Seen, Stages
from skmc.problem import Event, Magnitude
from skmc.proposals._ellipsoids import Ellipsoids
from skmc.proposals._student_mixture import StudentMixture

N_OUTLIERS = 4
_MILD = 0.1
_MAX_STRIKES = 4
_FEW_HITS = 6
_ELITE = 0.15
_MAX_STALLS = 6


class Ascent:
    """Stages within a budget. ``pool``, ``mixture`` and ``is_finished`` are what they found."""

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
        self._stages, self._limit = Stages(first), adaptation.budget
        self._enough = min(20 + 10 * self._dim, stage_size / 8)
        integrand = self._evaluator.integrand
        self._goal = integrand.threshold if isinstance(integrand, Event) else None
        self._power, self._level = 0.0, -np.inf
        self.pool, self.mixture = first, Ellipsoids.standard(self._dim)
        self.has_added_peaks = False
        self._doubts: list[str] = []
        self._heaviest = [first.heaviest(N_OUTLIERS)]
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
        self._heaviest.append(self._stages.latest.heaviest(N_OUTLIERS))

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

    def _try(self, mixture: Ellipsoids) -> None:
        """Draw from a mixture, and take it as the fit at full power if its weights are even."""
        before, self.mixture = self.mixture, mixture
        self._draw_from_mixture("settle")
        if size_of(self._stages.latest.log_weight) > max(self._size / 50, 4):
            self._power = 1.0
        elif self._goal is not None or np.isfinite(self._first.log_weight).any():
            self.mixture = before
