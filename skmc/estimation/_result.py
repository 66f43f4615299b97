"""The result that every method returns."""

import html
import math
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from skmc._typing import Array
from skmc._validation import check_real
from skmc._weights import log_abs
from skmc.estimation._estimate import Estimate
from skmc.exceptions import ReliabilityWarning

_MAX_SHOWN = 6


def _with_error(value: complex, error: float) -> str:
    """Show a value to the second digit of its error."""
    digits = 15
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    text = f"{value:#.{min(max(digits, 2), 15)}g}" if value else "0"
    return f"{text.removesuffix('.')} ± {error:.2g}"


@dataclass(frozen=True, eq=False, repr=False)
class IntegrationResult:
    """An estimate, its error, and a verdict on whether that error can be trusted.

    Results are made by integrators. For an integrand with array output, each figure is an array
    of that shape.

    Attributes
    ----------
    value : float, complex or ndarray
        The estimate.
    std_error : float or ndarray
        Its standard error. For a complex value, that of the real and imaginary parts together.
    log_value : float or ndarray
        The logarithm of ``abs(value)``, right even when ``value`` under- or overflows.
    log_std_error : float or ndarray
        The standard error of ``log_value``, which is the relative error of ``value``.
    n_evals : int
        The points at which the integrand was evaluated for this result.
    reliable : bool
        False if a diagnostic says that the error cannot be trusted, or a tolerance was not met.
    message : str
        Why the result is not reliable, and what to change; empty if it is reliable.
    diagnostics : mapping
        The figures behind the verdict, and what the method chose.
    """

    value: Any
    std_error: Any
    log_value: Any
    log_std_error: Any
    n_evals: int
    reliable: bool
    message: str
    diagnostics: Mapping[str, Any]
    _estimate: Estimate = field(kw_only=True)

    def _shaped(self, columns: Array) -> Any:
        return _shaped(columns, np.shape(self.value), np.iscomplexobj(self.value))

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of a confidence interval.

        It allows for few replicates and for skewed weights, so it need not be symmetric. The
        ends of a complex value bound its real and imaginary parts separately.

        Parameters
        ----------
        confidence : float, default=0.95
            The chance that the interval holds the true value.

        Returns
        -------
        low, high : float, complex or ndarray
        """
        estimate = self._estimate
        below, above = estimate.margins(check_real("confidence", confidence, 0, 1))
        low, high = estimate.mean - below, estimate.mean + above
        return self._shaped(estimate.unscaled(low)), self._shaped(estimate.unscaled(high))

    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the logarithms of the ends of `interval`, for a positive integral.

        Parameters
        ----------
        confidence : float, default=0.95
            The chance that the interval holds the true logarithm.

        Returns
        -------
        low, high : float or ndarray
            Right even when ``value`` under- or overflows; -inf for an end that is not positive.
        """
        estimate = self._estimate
        if np.iscomplexobj(self.value):
            raise TypeError("A complex result has no log_interval; use interval.")
        below, above = estimate.margins(check_real("confidence", confidence, 0, 1))
        low, high = (log_abs(np.maximum(estimate.mean + gap, 0)) for gap in (-below, above))
        return self._shaped(low + estimate.log_scale), self._shaped(high + estimate.log_scale)

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with a row per output; ``low`` and ``high`` are the 95% interval."""
        low, high = self.interval()
        figures = {"value": self.value, "std_error": self.std_error, "low": low, "high": high}
        figures |= {"log_value": self.log_value, "log_std_error": self.log_std_error}
        frame = pd.DataFrame({name: np.ravel(column) for name, column in figures.items()})
        if np.ndim(self.value) > 1:
            frame.index = pd.MultiIndex.from_product(map(range, np.shape(self.value)))
        return frame.assign(n_evals=self.n_evals, reliable=self.reliable)

    def __float__(self) -> float:
        if np.ndim(self.value) or np.iscomplexobj(self.value):
            raise TypeError("Only a real, scalar result converts to float; use its value.")
        return self.value

    def __complex__(self) -> complex:
        return complex(self.value)

    def _headline(self) -> str:
        columns = (self.value, self.std_error, self.log_value, self.log_std_error)
        texts = []
        for value, error, log, log_error in zip(
            *(np.ravel(column)[:_MAX_SHOWN] for column in columns), strict=True
        ):
            if np.isfinite(log) and not 1e-300 < abs(value) < np.inf:
                sign = "-" if np.signbit(value.real) else ""
                texts.append(f"{sign}exp({_with_error(log, log_error)})")
            else:
                texts.append(_with_error(value, error))
        if np.size(self.value) > _MAX_SHOWN:
            texts.append(f"… shape {np.shape(self.value)}")
        return f"[{', '.join(texts)}]" if np.ndim(self.value) else texts[0]

    def __repr__(self) -> str:
        verdict = "reliable" if self.reliable else f"NOT RELIABLE: {self.message}"
        return f"IntegrationResult({self._headline()}, n_evals={self.n_evals}, {verdict})"

    def _repr_html_(self) -> str:
        rows = {"n_evals": self.n_evals, "reliable": self.reliable, **self.diagnostics}
        texts = {k: f"{v:.4g}" if isinstance(v, float) else str(v) for k, v in rows.items()}
        cells = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>"
            for name, text in texts.items()
        )
        alarm = "" if self.reliable else f"<p>⚠ Not reliable. {html.escape(self.message)}</p>"
        summary = f"<summary><b>{html.escape(self._headline())}</b></summary>"
        return f"<div><details>{summary}<table>{cells}</table></details>{alarm}</div>"


def _shaped(columns: Array, shape: tuple[int, ...], is_complex: bool = False) -> Any:
    array = np.array(columns, dtype=float)
    array = (array.view(complex) if is_complex else array).reshape(shape)
    array.flags.writeable = False
    return array if shape else array.item()


def make_result(
    estimate: Estimate, n_evals: int, shape: tuple[int, ...] = (), is_complex: bool = False
) -> IntegrationResult:
    """Turn an estimate into a result with the integrand's shape."""
    log_value, log_error = estimate.log_value, log_abs(estimate.std_error) + estimate.log_scale
    error, relative = estimate.unscaled(estimate.std_error), estimate.relative_error
    if is_complex:
        log_value, log_error = (
            np.logaddexp(2 * part[::2], 2 * part[1::2]) / 2 for part in (log_value, log_error)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            relative = np.where(np.isneginf(log_error), 0.0, np.exp(log_error - log_value))
        error = np.hypot(error[::2], error[1::2])
    concerns = list(dict.fromkeys(estimate.concerns))
    if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.std_error).all()):
        concerns.append("The estimate or its error is not finite. Raise n, or try another method.")
    return IntegrationResult(
        _shaped(estimate.unscaled(estimate.mean), shape, is_complex),
        std_error=_shaped(error, shape),
        log_value=_shaped(log_value, shape),
        log_std_error=_shaped(relative, shape),
        n_evals=int(n_evals),
        reliable=not concerns,
        message=" ".join(concerns),
        diagnostics=dict(estimate.diagnostics),
        _estimate=estimate,
    )


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the user's own line, if there is a message."""
    if not message:
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "skmc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
