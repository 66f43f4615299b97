"""The default integrator: explore, race several kinds of proposal, and spend the rest on the best.

1. A survey with plain Sobol points shows whether the integrand is mild or spiky.
2. A mixture follows a spiky one to its mass, and an optimizer adds the peaks that it lacks.
3. Proposals of several shapes are fitted to those points, and race on short pilots.
4. A sparse grid and adaptive cubature join the race, and win if the integrand is smooth enough.
5. The estimate comes from fresh points along the winning route.

No choice depends on a clock, so a seed repeats.
"""

from typing import Any

import numpy as np

from skmc._typing import Array, Seed
from skmc._weights import log_abs
from skmc.designs import Sobol
from skmc.estimation import Estimate, Witnesses
from skmc.integrators._adaptation import Adaptation
from skmc.integrators._pipe import Batch
from skmc.integrators._sampler import Sampler
from skmc.integrators.auto._candidates import Candidate, fitted_candidates, gradient_axes
from skmc.integrators.auto._explore import Explorer
from skmc.integrators.auto._pilot import N_REPLICATES, Pilot, run_pilot
from skmc.integrators.auto._race import Entry, Race, describe
from skmc.integrators.auto._route import Route
from skmc.integrators.auto._rules import CUBATURE, GRID, audition, checked
from skmc.integrators.auto._seen import Seen
from skmc.problem import Evaluator, Integrand, Magnitude, Scaled
from skmc.proposals._student_mixture import MAX_DIM

_MIN_ADAPT = 64
_MAX_COORDINATES = 2**22


def _power_of_two(n: float) -> int:
    return 1 << max(int(n).bit_length() - 1, 0)


def _sizes(scale: int, dim: int) -> list[int]:
    """Return the points in the survey, a stage and a pilot, for a whole budget of ``scale``."""
    survey = min(max(scale / 32, min(scale / 8, 512)), 2**18)
    least = max(min(scale / 128, 2**14), min(scale / 16, 256))
    # A covariance has about d²/2 numbers to learn.
    stage, pilot = (max(least, min(scale / 32, factor * dim**2)) for factor in (12, 2))
    return [_power_of_two(min(n, _MAX_COORDINATES / dim)) for n in (survey, stage, pilot)]


class AutoIntegrator(Sampler):
    """The default method: it chooses a proposal and a design for the integrand, with no tuning.

    Parameters
    ----------
    n_adapt : int, optional
        The most evaluations that adapting may spend; it stops when there is no more to gain. By
        default 163,840 in `fit`, and five eighths of the budget in `fit_integrate`, where less
        than a quarter is usual.
    warm_start : bool, default=False
        Whether `fit` starts from where the last fit found the mass.
    checkpoint : path, optional
        A file that keeps the integrand's values during `fit` and `fit_integrate`, so that a
        killed run resumes and ends as an unbroken one would.
    n_jobs, progress, random_state
        As for `MonteCarlo`.

    Attributes
    ----------
    proposal_ : proposal or None
        The winning proposal; None if the domain's own measure won.
    design_ : Design
        The winning design.
    history_ : DataFrame
        A row per stage. ``step`` says what it was for; rows of the race name their ``candidate``
        and the relative error that it predicted for the final run. Every result's
        ``diagnostics["choice"]`` names the winner.
    result_, n_evals_
        As for `MonteCarlo`.
    """

    _adapt_share = 0.625
    _default_n_adapt = 5 * 2**15

    def __init__(
        self,
        *,
        n_adapt: int | None = None,
        warm_start: bool = False,
        checkpoint: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.n_adapt = n_adapt
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        self._take(Route(), "none")
        self._witnesses: Witnesses | None = None
        self._rule: str | None = None
        self._rare_variance = 0.0

    def _take(self, route: Route, name: str) -> None:
        self.proposal_, self._reach, self._is_lattice = route
        self.design_, self._choice = route.design(N_REPLICATES), name

    def _min_points(self) -> int:
        return Sobol(N_REPLICATES).min_points(self.integrand_.dim)

    def _min_adapt(self) -> int:
        return _MIN_ADAPT

    def _split(self, n: int) -> int:
        return super()._split(n) if n >= 4 * _MIN_ADAPT else 0

    def _adapt(
        self, evaluator: Evaluator, adaptation: Adaptation, rng: np.random.Generator
    ) -> Estimate:
        budget, magnitude = adaptation.budget, Magnitude()
        scale = int(budget / self._adapt_share)
        survey_size, stage_size, size = _sizes(scale, evaluator.dim)
        survey = run_pilot(evaluator, Route(), survey_size, magnitude, rng)
        adaptation.record(survey.estimate, step="survey")
        if evaluator.domain.is_empty or evaluator.dim > MAX_DIM or _suffices(survey, adaptation):
            return survey.estimate
        seen = Seen.join([Seen.of(batch, evaluator.domain, magnitude) for batch in survey.batches])
        explorer = Explorer(adaptation, magnitude, seen, stage_size, rng)
        explorer.run(budget - min(3 * size, budget // 8), getattr(self, "_mixture", None))
        adaptation.concerns += explorer.concerns()
        if not np.isfinite(explorer.pool.log_weight).any():
            return explorer.last_estimate or survey.estimate
        # Up to a quarter leaves six nets of the size that eight would have had with no adapting.
        limit = scale // 4
        for is_first in (True, False):
            if evaluator.n_evals > 0.6 * limit and not explorer.is_mild:
                limit = min(max(scale * 3 // 8, evaluator.n_evals + scale // 8), budget)
            race = Race(adaptation, magnitude, explorer.pool, limit, scale - limit, rng)
            best = self._run_race(race, explorer, survey, adaptation, magnitude, rng)
            # A pilot may stumble on a mode that exploring missed, which voids the race.
            may_redo = is_first and race.surprises and adaptation.remaining > scale // 6
            if not (may_redo and self._rule is None and explorer.follow(Seen.join(race.surprises))):
                break
        self._mixture = explorer.mixture
        self._settle_on(best, race)
        return best.pilot.estimate

    def _run_race(
        self,
        race: Race,
        explorer: Explorer,
        survey: Pilot,
        adaptation: Adaptation,
        magnitude: Magnitude,
        rng: np.random.Generator,
    ) -> Entry:
        """Return the best random route, and note any deterministic rule that promises more."""
        evaluator, scale = adaptation.evaluator, int(adaptation.budget / self._adapt_share)
        survey_size, _, size = _sizes(scale, evaluator.dim)
        best, errors = race.enter(Candidate("none", None, None), Route(), survey), {}
        is_seen_whole = survey.estimate.diagnostics["effective_sample_size"] > survey_size / 32
        if is_seen_whole and not explorer.has_added_peaks:
            trial = min(max(scale // 64, min(scale // 16, 256)), 2**14, race.room)
            errors[GRID] = audition(GRID, adaptation, trial, race.n_final, survey.estimate)
        if errors.get(GRID, np.inf) ** 2 > min(1e-6 * best.variance, 1e-20):
            trial = min(scale // 128, race.room // 4)
            axes = gradient_axes(explorer.pool, adaptation, magnitude, trial, rng)
            candidates = race.screen(fitted_candidates(explorer, axes, evaluator.domain, rng))
            best = race.compete(candidates, best, size, is_mild=explorer.is_mild)
            if min([best.variance**0.5, *errors.values()]) > 1e-12:
                room = race.room if best.pilot is survey else adaptation.remaining
                trial = min(scale // 8, 2 ** (9 + 2 * min(evaluator.dim, 3)), room)
                pilot = best.pilot.estimate
                errors[CUBATURE] = audition(CUBATURE, adaptation, trial, race.n_final, pilot)
        # A rule's stated error is commonly a hundred times its true one, and more.
        if errors and min(errors.values()) < 20 * best.variance**0.5:
            self._rule = min(errors, key=errors.__getitem__)
        return best

    def _settle_on(self, best: Entry, race: Race) -> None:
        n_final = race.n_final
        self._take(best.route, describe(best))
        self._witnesses = race.witnesses(self.proposal_)
        self._rare_variance = best.probe.rare_variance(n_final) * n_final if best.probe else 0.0

    def _estimate(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        if self._rule is None:
            return self._sampled(evaluator, n, rng)
        return checked(self._rule, evaluator, n, lambda rest: self._sampled(evaluator, rest, rng))

    def _sampled(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        largest = [-np.inf]

        def keep(batch: Batch, values: Scaled, taper: Array) -> None:
            largest.append(log_abs(values.mantissa[:, 0] / taper).max() + values.log_scale[0])

        route = Route(self.proposal_, self._reach, self._is_lattice and n >= 64)
        tally = route.run(evaluator, n, N_REPLICATES, rng, keep)
        estimate = tally.estimate()
        estimate.diagnostics["choice"] = self._choice
        if self._is_fitted_to(evaluator) and "log_largest_weight" in estimate.diagnostics:
            unseen = np.sqrt(self._rare_variance / n) * np.abs(estimate.mean)
            estimate.std_error = np.maximum(estimate.std_error, unseen)
            estimate.diagnostics["log_largest_weight"] = max(largest)
            if self._witnesses:
                self._witnesses.check(estimate)
        return estimate


def _suffices(survey: Pilot, adaptation: Adaptation) -> bool:
    """Return whether plain points reach the tolerance for less than adapting would cost."""
    estimate, tolerance = survey.estimate, adaptation.tolerance
    if tolerance is None or estimate.concerns or adaptation.evaluator.integrand.peaks is not None:
        return False
    is_even = estimate.diagnostics["effective_sample_size"] > len(survey.taper) / 10
    return is_even and tolerance.shortfall(estimate, adaptation.evaluator.is_complex) < 2
