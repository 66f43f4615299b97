"""Integrands and events."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from skmc._typing import Array
from skmc._validation import check_choice, check_flag, check_real
from skmc.problem._domain import Domain


class Integrand:
    """A function, and the domain over which it is integrated.

    Parameters
    ----------
    func : callable
        Maps points of shape ``(n, d)`` to values of shape ``(n,)``, or ``(n, ...)`` for many
        integrals at once. Values may be real, complex or Boolean.
    domain : sequence
        One entry per coordinate. An entry is ``(low, high)``, where a limit may be infinite or a
        function of the earlier coordinates (an ``(n, j)`` array), or a frozen `scipy.stats`
        distribution, which makes the integral an expectation. A frozen multivariate normal or t,
        a single pair or a single distribution also serves as a whole domain.
    log : bool, default=False
        Whether ``func`` returns the logarithm of the integrand.
    vectorized : bool, default=True
        If False, ``func`` takes one point of shape ``(d,)``.
    args : tuple, default=()
        Further arguments of ``func``.
    peaks : array-like of shape (n_peaks, d), optional
        Points near which the integrand is large, in user coordinates. They are hints only.
    nan_policy : {"raise", "zero"}, default="raise"
        Whether a NaN is an error, or is taken as zero and counted in the result's diagnostics.
    name : str, optional
        A label for tables and plots; by default the function's name.
    exact : float or array, optional
        The true integral, where it is known.

    Attributes
    ----------
    dim : int
        The number of coordinates.

    Examples
    --------
    >>> import skmc
    >>> skmc.Integrand(lambda x: x[:, 1], [(0, 1), (0, lambda x: x[:, 0])], name="triangle")
    Integrand('triangle', dim=2)
    """

    def __init__(
        self,
        func: Callable[..., Any],
        domain: Any,
        *,
        log: bool = False,
        vectorized: bool = True,
        args: tuple[Any, ...] = (),
        peaks: Any = None,
        nan_policy: str = "raise",
        name: str | None = None,
        exact: Any = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"The integrand must be callable; got {type(func).__name__}.")
        self.func = func
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        self.log = check_flag("log", log)
        self.vectorized = check_flag("vectorized", vectorized)
        self.args = args if isinstance(args, tuple) else (args,)
        self.peaks = None if peaks is None else self._check_peaks(peaks)
        self.nan_policy = check_choice("nan_policy", nan_policy, ("raise", "zero"))
        self.name = getattr(func, "__name__", type(func).__name__) if name is None else str(name)
        self.exact = exact

    @property
    def dim(self) -> int:
        return self.domain.dim

    def __call__(self, x: Any) -> Array:
        """Return what ``func`` gives at the rows of ``x``, unchecked."""
        x = np.atleast_2d(np.asarray(x, dtype=float))
        if self.vectorized:
            return np.asarray(self.func(x, *self.args))
        return np.array([self.func(point, *self.args) for point in x])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, dim={self.dim})"

    def _check_peaks(self, peaks: Any) -> Array | None:
        points = np.asarray(peaks, dtype=float)
        if points.size == 0:
            return None
        if points.ndim < 2:
            points = points.reshape((-1, 1) if self.dim == 1 else (1, -1))
        if points.shape[1:] != (self.dim,) or not np.isfinite(points).all():
            raise ValueError(
                f"peaks must be finite points with shape (n_peaks, {self.dim}); got {peaks!r}."
            )
        return points

    def _related(self, func: Callable[..., Any]) -> "Integrand":
        """Return an integrand on the same domain, whose function is called in the same way."""
        if not callable(func):
            raise TypeError(f"An integrand must be callable; got {type(func).__name__}.")
        related = copy.copy(self)
        related.func, related.exact = func, None
        return related


class Event(Integrand):
    """The integrand 1{func(x) ≥ threshold}, whose integral is a probability or a volume.

    Methods for rare events climb ``func`` towards the threshold, so they find events that no
    point would hit by chance.

    Parameters
    ----------
    func : callable
        Maps points of shape ``(n, d)`` to real scores of shape ``(n,)``.
    domain : sequence
        As for `Integrand`.
    threshold : float
        The event holds where the score is at least this.
    vectorized, args, peaks, nan_policy, name, exact
        As for `Integrand`. With ``nan_policy="zero"`` a NaN score is outside the event.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        domain: Any,
        threshold: float,
        *,
        vectorized: bool = True,
        args: tuple[Any, ...] = (),
        peaks: Any = None,
        nan_policy: str = "raise",
        name: str | None = None,
        exact: Any = None,
    ) -> None:
        super().__init__(
            func,
            domain,
            vectorized=vectorized,
            args=args,
            peaks=peaks,
            nan_policy=nan_policy,
            name=name,
            exact=exact,
        )
        self.threshold = check_real("threshold", threshold)

    def __call__(self, x: Any) -> Array:
        """Return whether the event holds at each row of ``x``."""
        return super().__call__(x) >= self.threshold

    def _related(self, func: Callable[..., Any]) -> Integrand:
        return Integrand(
            func,
            self.domain,
            vectorized=self.vectorized,
            args=self.args,
            nan_policy=self.nan_policy,
        )


def as_integrand(integrand: Any, domain: Any = None) -> Integrand:
    """Accept an `Integrand` alone, or a function with a domain."""
    if isinstance(integrand, Integrand):
        if domain is not None:
            raise ValueError("domain was given twice: the Integrand already has one.")
        return integrand
    if domain is None and callable(integrand):
        raise ValueError(
            "A function needs a domain, such as [(0, 1)] * d. Pass one, or pass "
            "skmc.Integrand(func, domain)."
        )
    return Integrand(integrand, domain)
