"""The base of every integrator: it owns validation, budgets, seeds, tolerances and warnings."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from skmc._progress import Progress
from skmc._random import draw_entropy, stream
from skmc._typing import Array, Seed
from skmc._validation import check_count, check_flag
from skmc.estimation import Estimate, IntegrationResult, Tolerance, make_result, warn
from skmc.integrators import _draws
from skmc.integrators._adaptation import Adaptation
from skmc.problem import Evaluator, Integrand, as_integrand
from skmc.problem._journal import open_journal

DEFAULT_N = 2**18
DEFAULT_CAP = 2**24
_ADAPTING, _ESTIMATING = 0, 1


class Integrator(BaseEstimator):
    """Base class of integrators.

    A method fills in `_prepare`, `_estimate` and, if it learns anything, `_adapt`. They run on a
    copy, which replaces the estimator only when all went well. Fitted state is arrays, numbers,
    strings, containers of those and skmc's own objects, so that it can be saved.
    """

    n_jobs: int | None
    progress: bool | str
    random_state: Seed
    integrand_: Integrand
    result_: IntegrationResult
    history_: pd.DataFrame
    n_evals_: int
    _entropy: int
    _n_calls: int
    _notes: tuple[dict[str, Any], list[str]]

    #: The share of a joint budget that goes to adapting; 0 for a method with nothing to adapt.
    _adapt_share: ClassVar[float] = 0.0
    #: What `fit` spends when there is no ``n_adapt``.
    _default_n_adapt: ClassVar[int] = 2**10
    #: The budget of an estimate when there is no ``n``.
    _default_n: ClassVar[int] = DEFAULT_N
    #: Why ``rtol`` and ``atol`` are refused, if they are.
    _refuses_tolerance: ClassVar[str] = ""

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        """Validate the parameters and set up the unadapted state, with no evaluation.

        With ``warm_start`` the attributes of the earlier fit are still there.
        """

    def _min_points(self) -> int:
        """Return the least n for `_estimate`."""
        return 2

    def _min_adapt(self) -> int:
        """Return the least budget for `_adapt`."""
        return self._min_points()

    def _split(self, n: int) -> int:
        """Return how much of a joint budget to spend on adapting; 0 skips `_adapt`."""
        if not self._adapt_share:
            return 0
        return max(min(int(self._adapt_share * n), n - self._min_points()), self._min_adapt())

    def _adapt(
        self, evaluator: Evaluator, adaptation: Adaptation, rng: np.random.Generator
    ) -> Estimate:
        """Adapt within ``adaptation.budget``, record each stage, and return their estimate."""
        pilot = self._estimate(evaluator, adaptation.budget, rng)
        adaptation.record(pilot)
        return pilot

    def _estimate(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        """Estimate from at most n fresh points, and change no state.

        The evaluator's integrand may be a related one, with other outputs.
        """
        raise NotImplementedError

    def _weighted_draws(
        self, evaluator: Evaluator, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return at most n points in user coordinates, with log weights for the density ∝ |f|."""
        raise NotImplementedError(
            f"{type(self).__name__} has no density to draw from. Use AutoIntegrator or "
            "AdaptiveImportanceSampling."
        )

    def fit(self, integrand: Any, domain: Any = None) -> Self:
        """Adapt to an integrand, within ``n_adapt`` evaluations.

        Parameters
        ----------
        integrand : Integrand or callable
            What to integrate.
        domain : sequence, optional
            The domain, if ``integrand`` is a plain function.

        Returns
        -------
        self
        """
        return self._fit(as_integrand(integrand, domain))

    def fit_integrate(
        self,
        integrand: Integrand,
        n: int | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> IntegrationResult:
        """Adapt, then estimate from fresh points, within one budget.

        Parameters
        ----------
        integrand : Integrand
            What to integrate.
        n : int, optional
            The whole budget: 2**18 by default, or a cap of 2**24 with a tolerance.
        rtol, atol : float, optional
            Stop when the 95% interval's half-width is at most ``max(atol, rtol * abs(value))``.

        Returns
        -------
        IntegrationResult
            It is also kept as ``result_``.
        """
        n, tolerance = self._request(n, rtol, atol)
        self._fit(as_integrand(integrand), n, tolerance)
        warn(self.result_.message)
        return self.result_

    def integrate(
        self,
        n: int | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        integrand: Any = None,
    ) -> IntegrationResult:
        """Estimate from fresh points. Each call is independent of the last.

        Parameters
        ----------
        n : int, optional
            The budget: 2**18 by default, or a cap of 2**24 with a tolerance.
        rtol, atol : float, optional
            Stop when the 95% interval's half-width is at most ``max(atol, rtol * abs(value))``.
        integrand : Integrand or callable, optional
            A related integrand to use in place of the fitted one, with no refit. A plain function
            takes the fitted one's domain, ``log``, ``vectorized`` and ``args``.

        Returns
        -------
        IntegrationResult
        """
        related = self._related(integrand)
        result = self._integrate(related, *self._request(n, rtol, atol), self._next_rng())
        warn(result.message)
        return result

    def score(self) -> Any:
        """Return the estimate from `fit`, with no new evaluation; ``result_`` has its error.

        Returns
        -------
        float, complex or ndarray
        """
        self._check_fitted()
        warn(self.result_.message)
        return self.result_.value

    def predict(
        self, integrands: Iterable[Any], n: int | None = None, *, return_std: bool = False
    ) -> Any:
        """Estimate related integrals on common points, with no refit.

        Parameters
        ----------
        integrands : sequence of Integrand or callable
            Integrands of the fitted dimension, as for `integrate`, with outputs of one shape.
        n : int, optional
            The budget for each; 2**18 by default.
        return_std : bool, default=False
            Whether to return the standard errors too.

        Returns
        -------
        values : ndarray of shape (n_integrands, ...)
        std_errors : ndarray of the same shape, if ``return_std``
        """
        self._check_fitted()
        check_flag("return_std", return_std)
        related = [self._related(f) for f in ([integrands] if callable(integrands) else integrands)]
        request, rng = self._request(n, None, None), self._next_rng()
        results = [self._integrate(f, *request, copy.deepcopy(rng)) for f in related]
        if len(shapes := {np.shape(result.value) for result in results}) > 1:
            raise ValueError(f"integrands must have outputs of one shape; got {sorted(shapes)}.")
        for index, result in enumerate(results):
            warn(result.message and f"integrands[{index}]: {result.message}")
        values = np.array([result.value for result in results])
        return (values, np.array([r.std_error for r in results])) if return_std else values

    def weighted_sample(self, n: int) -> tuple[Array, Array]:
        """Draw fresh points, with weights that make them follow the density ∝ abs(f).

        Parameters
        ----------
        n : int
            The number of points, each of which costs an evaluation.

        Returns
        -------
        X : ndarray of shape (n, d)
            Points in user coordinates. A method that fills regions may return a few less.
        weights : ndarray of shape (n,)
            They sum to one.
        """
        return _draws.weighted_sample(self, n)

    def sample(self, n: int) -> Array:
        """Draw points of equal weight from the density ∝ abs(f), by resampling fresh ones.

        Parameters
        ----------
        n : int
            The number of draws. Enough points are evaluated for an effective size of twice this.

        Returns
        -------
        ndarray of shape (n, d)
            Points in user coordinates; some repeat.
        """
        return _draws.sample(self, n)

    def expectation(self, h: Any, n: int | None = None) -> IntegrationResult:
        """Estimate the mean of ``h`` under the density ∝ f, such as a posterior mean.

        Parameters
        ----------
        h : callable
            Maps points of shape ``(n, d)`` to real values of shape ``(n,)`` or ``(n, ...)``.
        n : int, optional
            The budget, in evaluations of f; 2**18 by default.

        Returns
        -------
        IntegrationResult
            The self-normalized estimate of ∫ f h / ∫ f.
        """
        return _draws.expectation(self, h, n)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_clone__(self) -> Self:
        """Clone as scikit-learn does, but keep a proposal that was given already fitted."""
        return type(self)(**copy.deepcopy(self.get_params(deep=False)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def _request(self, n: Any, rtol: Any, atol: Any) -> tuple[int, Tolerance | None]:
        tolerance = Tolerance.of(rtol, atol)
        if tolerance and self._refuses_tolerance:
            raise ValueError(
                f"{type(self).__name__} takes no rtol or atol: {self._refuses_tolerance}"
            )
        if n is None:
            return (max(DEFAULT_CAP, self._default_n) if tolerance else self._default_n), tolerance
        return check_count("n", n, minimum=-(2**63)), tolerance

    def _related(self, integrand: Any) -> Integrand:
        self._check_fitted()
        fitted = self.integrand_
        if isinstance(integrand, Integrand):
            if integrand.dim != fitted.dim:
                raise ValueError(
                    f"integrand has {integrand.dim} dimensions, but the fit has {fitted.dim}."
                )
            return integrand
        return fitted if integrand is None else fitted._related(integrand)

    def _is_fitted_to(self, evaluator: Any) -> bool:
        """Return whether the evaluator gives the very values that adapting saw."""
        return isinstance(evaluator, Evaluator) and evaluator.integrand is self.integrand_

    def _next_rng(self) -> np.random.Generator:
        self._n_calls += 1
        return stream(self._entropy, _ESTIMATING, self._n_calls)

    @contextmanager
    def _evaluator(
        self, integrand: Integrand, n: int, *, is_cap: bool = False, journal: Any = None
    ) -> Iterator[Evaluator]:
        progress = Progress(self.progress, None if is_cap else n)
        with Evaluator(
            integrand, n, n_jobs=self.n_jobs, progress=progress, journal=journal
        ) as made:
            yield made

    def _fresh_copy(self, integrand: Integrand) -> Self:
        """Return the estimator on which a fit runs, so that a failure leaves this one whole."""
        fresh = type(self)(**self.get_params(deep=False))
        warm = check_flag("warm_start", getattr(self, "warm_start", False))
        if warm and self.__sklearn_is_fitted__():
            self._related(integrand)
            left_out = {*vars(fresh), "integrand_", "result_"}
            fresh.__dict__.update(
                copy.deepcopy({k: v for k, v in vars(self).items() if k not in left_out})
            )
        return fresh

    def _adapt_budget(self, n: int | None, tolerance: Tolerance | None) -> int:
        n_adapt = getattr(self, "n_adapt", None)
        if n_adapt is not None:
            n_adapt = check_count("n_adapt", n_adapt, self._min_adapt())
        if n is None:
            return max(self._default_n_adapt, self._min_adapt()) if n_adapt is None else n_adapt
        if n_adapt is None:
            n_adapt = self._split(max(n, self._min_points()))
            if tolerance and n_adapt:
                n_adapt = min(n_adapt, max(self._default_n_adapt, self._min_adapt()))
        check_count("n", n, n_adapt + self._min_points())
        return n_adapt

    def _fit(
        self,
        integrand: Integrand,
        n: int | None = None,
        tolerance: Tolerance | None = None,
        **data: Any,
    ) -> Self:
        """Adapt, and if there is a joint budget n, estimate with the rest of it."""
        fresh = self._fresh_copy(integrand)
        fresh.integrand_ = integrand
        fresh._prepare(integrand, **data)
        n_adapt = fresh._adapt_budget(n, tolerance)
        entropy = draw_entropy(self.random_state)
        with (
            open_journal(self, entropy, (n, n_adapt, tolerance)) as (journal, entropy),
            self._evaluator(
                integrand, n or n_adapt, is_cap=bool(tolerance), journal=journal
            ) as evaluator,
        ):
            adaptation = Adaptation(evaluator, n_adapt, tolerance)
            if n_adapt:
                estimate = fresh._adapt(evaluator, adaptation, stream(entropy, _ADAPTING))
            fresh.n_evals_ = evaluator.n_evals
            if n is not None:
                estimate = fresh._run(evaluator, tolerance, stream(entropy, _ESTIMATING, 0))
                adaptation.record(estimate)
        fresh._entropy, fresh._n_calls = entropy, 0
        fresh._notes = adaptation.diagnostics, adaptation.concerns
        fresh.history_ = adaptation.history()
        fresh.result_ = fresh._result(estimate, evaluator)
        self.__dict__ = fresh.__dict__
        return self

    def _run(
        self, evaluator: Evaluator, tolerance: Tolerance | None, rng: np.random.Generator
    ) -> Estimate:
        if tolerance is None:
            return self._estimate(evaluator, evaluator.remaining, rng)
        return tolerance.reach(
            lambda n: self._estimate(evaluator, n, rng), evaluator, self._min_points()
        )

    def _integrate(
        self, integrand: Integrand, n: int, tolerance: Tolerance | None, rng: np.random.Generator
    ) -> IntegrationResult:
        check_count("n", n, self._min_points())
        with self._evaluator(integrand, n, is_cap=bool(tolerance)) as evaluator:
            return self._result(self._run(evaluator, tolerance, rng), evaluator)

    def _result(self, estimate: Estimate, evaluator: Evaluator) -> IntegrationResult:
        diagnostics, concerns = self._notes
        counts = {name: count for name, count in evaluator.counts.items() if count}
        estimate = copy.copy(estimate)
        estimate.diagnostics = diagnostics | estimate.diagnostics | counts
        estimate.diagnostics.pop("log_largest_weight", None)
        estimate.concerns = [] if evaluator.domain.is_empty else estimate.concerns + concerns
        if evaluator.is_boolean and estimate.concerns and not estimate.mean.any():
            estimate.concerns.append(
                "For a rare event, pass skmc.Event(score, domain, threshold), so that the method "
                "can climb the score towards it."
            )
        return make_result(estimate, evaluator.n_evals, evaluator.shape or (), evaluator.is_complex)
