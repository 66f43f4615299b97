"""SciPy's quasi-Monte Carlo engines as designs.

One run of an engine has no error estimate of its own, so it is replicated. SciPy's scrambled Sobol
and Halton points are scrambled afresh for each replicate. Any other points are drawn once and moved
by independent uniform shifts modulo one (Cranley and Patterson, 1976), which makes each of them
uniform whatever the engine does.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import qmc

from skmc._typing import Array
from skmc._validation import check_count
from skmc.designs._base import Design, Layout
from skmc.designs._sizes import MAX_COORDINATES, replicated, whole_units


def is_engine(engine: Any) -> bool:
    """Return whether this is a QMC engine, or the class of one."""
    return issubclass(engine if isinstance(engine, type) else type(engine), qmc.QMCEngine)


def _power_of_two(limit: int) -> int:
    return 1 << limit.bit_length() >> 1


def _draw(engine: qmc.QMCEngine, size: int) -> Array:
    points = np.asarray(engine.random(size), dtype=float)
    if points.shape != (size, engine.d) or not np.all((points >= 0) & (points <= 1)):
        raise ValueError(
            f"{type(engine).__name__} was asked for {size} points of the unit cube, and gave shape "
            f"{points.shape} or points outside it. Lower n, or use another engine."
        )
    return points


class ScipyEngine(Design):
    """Replicates of a `scipy.stats.qmc` engine; ``design=`` wraps a bare engine in this.

    Parameters
    ----------
    engine : QMCEngine or a subclass of it, optional
        An instance must have the integrand's dimension, and is never advanced. A class is built
        with its defaults. By default, `scipy.stats.qmc.Halton`, whose short name is ``"halton"``.
    n_replicates : int, default=8
        The least number of independent randomizations.
    """

    def __init__(self, engine: Any = None, *, n_replicates: int = 8) -> None:
        self.engine = engine
        self.n_replicates = n_replicates

    @property
    def _given(self) -> Any:
        return qmc.Halton if self.engine is None else self.engine

    @property
    def _kind(self) -> Any:
        return self._given if isinstance(self._given, type) else type(self._given)

    def min_points(self, dim: int) -> int:
        if not is_engine(self._given):
            raise ValueError(f"engine must be a scipy.stats.qmc.QMCEngine; got {self.engine!r}.")
        if (own := getattr(self._given, "d", dim)) != dim:
            raise ValueError(f"The QMC engine has d={own}, but the integrand has {dim} dimensions.")
        if self._kind is qmc.Halton:
            check_count("The dimension for Halton points", dim, maximum=2**10)
        return check_count("n_replicates", self.n_replicates, 2)

    def layout(self, n: int, dim: int) -> Layout:
        most = min(n // self.min_points(dim), max(MAX_COORDINATES // dim, 1))
        if not issubclass(self._kind, qmc.Sobol):
            return replicated(n, most, int)
        layout = replicated(n, min(most, getattr(self._given, "maxn", most)), _power_of_two)
        return Layout(layout.n_units, layout.unit_size, fastest_decay=3.0)

    def generate(self, layout: Layout, dim: int, rng: np.random.Generator) -> Iterator[Array]:
        given, kind, size = self._given, self._kind, layout.unit_size
        is_plain = getattr(given, "optimization_method", None) is None
        if kind in (qmc.Sobol, qmc.Halton) and getattr(given, "scramble", True) and is_plain:
            options = {"bits": 52} if kind is qmc.Sobol else {}

            def make(count: int) -> Array:
                seeds = rng.integers(2**63, size=count)
                return np.array([_draw(kind(dim, rng=s, **options), size) for s in seeds])

        else:
            engine = kind(dim, rng=rng.integers(2**63)) if given is kind else copy.deepcopy(given)
            points = _draw(engine.reset(), size)

            def make(count: int) -> Array:
                return (points + rng.random((count, 1, dim))) % 1

        return whole_units(layout, dim, make)
