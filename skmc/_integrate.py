"""The one call that most users need."""

from typing import Any

from sklearn.base import clone

from skmc._typing import Seed
from skmc.estimation import IntegrationResult
from skmc.integrators.auto._auto import AutoIntegrator
from skmc.problem import Integrand, as_integrand


def integrate(
    f: Any,
    domain: Any = None,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    log: bool = False,
    vectorized: bool = True,
    args: tuple[Any, ...] = (),
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    random_state: Seed = None,
) -> IntegrationResult:
    """Integrate a function, adapting to it as the budget allows.

    Parameters
    ----------
    f : callable or Integrand
        Maps points of shape ``(n, d)`` to values of shape ``(n,)`` or ``(n, ...)``.
    domain : sequence, optional
        One entry per coordinate: ``(low, high)``, or a frozen `scipy.stats` distribution. See
        `Integrand`, which carries its own.
    n : int, optional
        The whole budget of evaluations, adaptation included: 2**18 by default, or a cap of 2**24
        with a tolerance. It is never exceeded.
    rtol, atol : float, optional
        Stop when the 95% interval's half-width is at most ``max(atol, rtol * abs(value))``.
    method : integrator, optional
        By default `AutoIntegrator`. A clone of it runs.
    log : bool, default=False
        Whether ``f`` returns the logarithm of the integrand.
    vectorized : bool, default=True
        If False, ``f`` takes one point of shape ``(d,)``.
    args : tuple, default=()
        Further arguments of ``f``.
    n_jobs : int, optional
        Workers that evaluate ``f``; -1 for all cores. The result does not depend on it.
    progress : bool or "auto", default="auto"
        Whether to show a progress bar; "auto" does for long runs on a terminal or in a notebook.
    random_state : int, Generator or RandomState, optional
        The seed. This, ``n_jobs`` and ``progress`` replace the method's own when they are given.

    Returns
    -------
    IntegrationResult

    Warns
    -----
    ReliabilityWarning
        If the result is not ``reliable``.

    Examples
    --------
    >>> import numpy as np, skmc
    >>> f = lambda x: np.exp(-(x**2).sum(axis=1))
    >>> result = skmc.integrate(f, [(-np.inf, np.inf)] * 4, rtol=1e-4, random_state=0)
    >>> round(result.value, 2), result.reliable
    (9.87, True)
    """
    if isinstance(f, Integrand) or domain is None:
        if isinstance(f, Integrand) and (log or not vectorized or not _is_empty(args)):
            raise ValueError("f is an Integrand, so give log, vectorized and args to it, not here.")
        integrand = as_integrand(f, domain)
    else:
        integrand = Integrand(f, domain, log=log, vectorized=vectorized, args=args)
    if method is None:
        method = AutoIntegrator()
    if isinstance(method, type) or not hasattr(method, "fit_integrate"):
        raise TypeError(f"method must be an integrator, such as skmc.Vegas(); got {method!r}.")
    # A generator is passed on, not copied, so that two calls with it differ.
    seed = method.random_state if random_state is None else random_state
    method = clone(method).set_params(random_state=seed)
    if n_jobs is not None:
        method.set_params(n_jobs=n_jobs)
    if progress != "auto":
        method.set_params(progress=progress)
    return method.fit_integrate(integrand, n, rtol=rtol, atol=atol)


def _is_empty(args: Any) -> bool:
    return isinstance(args, tuple) and not args
