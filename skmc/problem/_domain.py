"""Domains: from what the user wrote to maps into the user's coordinates.

Points come from one of three spaces: the ``"unit"`` cube, ``"normal"`` scores (z = Φ⁻¹(u), which
reach far into both tails), or the ``"user"``'s own coordinates.
"""

from collections.abc import Iterator
from itertools import groupby
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from skmc._student import normal_log_density
from skmc._typing import Array, Space
from skmc.problem._factors import (
    Box,
    Continuous,
    Discrete,
    Elliptical,
    Factor,
    FixedIntervals,
    Intervals,
)

_ENTRY_HELP = "a (low, high) pair or a frozen scipy.stats distribution such as stats.norm(0, 1)"


class Placed(NamedTuple):
    """Points in user coordinates.

    The integral is that of ``sign * f(x) * exp(log_measure)`` over the space they came from.
    ``at_edge`` marks points that floating point cannot tell from a limit.
    """

    x: Array
    log_measure: Array
    sign: Array | float
    at_edge: Array | None


class Domain:
    """A parsed domain.

    Attributes
    ----------
    entries : list
        Pairs of limits and frozen distributions, in order.
    dim : int
        The number of coordinates.
    """

    def __init__(self, spec: Any) -> None:
        self.entries = _parse(spec)
        self._factors = list(_group(self.entries))
        self.dim = sum(factor.dim for factor in self._factors)

    def __repr__(self) -> str:
        return f"Domain(dim={self.dim})"

    @property
    def is_box(self) -> bool:
        """Whether every coordinate lies between two finite numbers."""
        return all(isinstance(factor, Box) for factor in self._factors)

    @property
    def is_normal(self) -> bool:
        """Whether the measure is normal, so that user coordinates are linear in normal scores."""
        return all(isinstance(f, Elliptical) and np.isinf(f.df) for f in self._factors)

    @property
    def is_discrete(self) -> bool:
        """Whether any coordinate is discrete."""
        return any(isinstance(factor, Discrete) for factor in self._factors)

    @property
    def is_empty(self) -> bool:
        """Whether some coordinate has equal limits, which makes every integral zero."""
        return any(isinstance(entry, tuple) and entry[0] == entry[1] for entry in self.entries)

    def _columns(self) -> Iterator[tuple[Factor, int, int]]:
        start = 0
        for factor in self._factors:
            yield factor, start, start + factor.dim
            start += factor.dim

    def place(self, points: Array, space: Space) -> Placed:
        """Map points of a space to user coordinates. ``x`` may be ``points`` itself."""
        x = np.empty(points.shape) if len(self._factors) > 1 else points
        log_measure = normal_log_density(points) if space == "normal" else np.zeros(len(points))
        sign: Array | float = 1.0
        at_edge = None
        for factor, start, stop in self._columns():
            maps = {"unit": factor.from_unit, "normal": factor.from_normal, "user": factor.measure}
            earlier = x[:, :start]
            if space == "user" and start:
                earlier = self._inside_rows(earlier, log_measure)
            mapped = maps[space](points[:, start:stop], earlier)
            if len(self._factors) > 1:
                x[:, start:stop] = mapped.x
            else:
                x = mapped.x
            log_measure += mapped.log_jacobian
            sign = sign * mapped.sign
            if mapped.at_edge is not None and mapped.at_edge.any():
                at_edge = mapped.at_edge if at_edge is None else at_edge | mapped.at_edge
        return Placed(x, log_measure, sign, at_edge)

    def _inside_rows(self, earlier: Array, log_measure: Array) -> Array:
        """Stand the centre in for rows already outside, where a limit may be undefined."""
        outside = np.isneginf(log_measure)[:, None]
        if not outside.any():
            return earlier
        return np.where(outside, self.centre()[:, : earlier.shape[1]], earlier)

    def centre(self) -> Array:
        """Return one point inside the domain, with shape (1, dim)."""
        return self.place(np.zeros((1, self.dim)), "normal").x

    def locate(self, x: Array, space: Space) -> Array:
        """Map user coordinates to a space: the inverse of `place`."""
        if space == "user":
            return x
        z = np.hstack([f.to_normal(x[:, a:b], x[:, :a]) for f, a, b in self._columns()])
        return z if space == "normal" else special.ndtr(z)

    def remoteness(self, x: Array) -> Array:
        """Return a number per point: 1 or more within rounding of a face, or far out."""
        return np.max([f.remoteness(x[:, a:b], x[:, :a]) for f, a, b in self._columns()], axis=0)


def _is_limit(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, Real) or (callable(value) and not _is_distribution(value))


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "rvs")


def _parse(spec: Any) -> list[Any]:
    if isinstance(spec, Domain):
        return spec.entries
    if _is_distribution(spec):
        spec = [spec]
    try:
        entries = [] if isinstance(spec, str | dict | set) else list(spec)
    except TypeError:
        entries = []
    if not entries:
        raise ValueError(
            f"domain must be a sequence with one entry per coordinate, each {_ENTRY_HELP}; "
            f"got {spec!r}."
        )
    if len(entries) == 2 and all(map(_is_limit, entries)):
        entries = [entries]
    checked: dict[int, Any] = {}
    for index, entry in enumerate(entries):
        if id(entry) not in checked:
            parse = _check_distribution if _is_distribution(entry) else _check_limits
            checked[id(entry)] = parse(entry, index)
    return [checked[id(entry)] for entry in entries]


def _check_limits(entry: Any, index: int) -> tuple[Any, Any]:
    limits = list(entry) if np.iterable(entry) else []
    if len(limits) != 2 or not all(map(_is_limit, limits)):
        raise ValueError(f"domain[{index}] must be {_ENTRY_HELP}; got {entry!r}.")
    low, high = (limit if callable(limit) else float(limit) for limit in limits)
    numbers = [limit for limit in (low, high) if not callable(limit)]
    if np.isnan(numbers).any():
        raise ValueError(f"domain[{index}] has a NaN limit: {entry!r}. Use np.inf for no limit.")
    if len(numbers) < 2 and index == 0:
        raise ValueError("domain[0] has a function as a limit, but no coordinate comes before it.")
    if len(numbers) == 2 and np.isfinite(numbers).all() and np.isinf(numbers[1] - numbers[0]):
        raise ValueError(f"domain[{index}] is too wide for a float: {entry!r}. Use np.inf.")
    return low, high


def _check_distribution(entry: Any, index: int) -> Any:
    if isinstance(entry, stats.rv_continuous | stats.rv_discrete) or callable(entry):
        if isinstance(entry, stats.rv_histogram) or hasattr(entry, "xk"):
            return entry()
        name = getattr(entry, "name", None) or type(entry).__name__.removesuffix("_gen")
        raise ValueError(
            f"domain[{index}] is an unfrozen distribution. Freeze it by calling it with its "
            f"parameters, as in stats.{name}(...)."
        )
    if elliptical_parameters(entry) is not None:
        return entry
    if not hasattr(entry, "dist"):
        raise ValueError(
            f"domain[{index}] is a {type(entry).__name__}. Of the multivariate distributions only "
            "the normal and the t serve as domains."
        )
    support = np.asarray(entry.support(), dtype=float)
    if support.shape != (2,) or np.isnan(support).any():
        raise ValueError(
            f"domain[{index}] must have valid scalar parameters; got {entry.dist.name} with "
            f"{entry.args} {entry.kwds}. Give one distribution per coordinate."
        )
    return entry


def elliptical_parameters(entry: Any) -> tuple[Array, Array, float] | None:
    name = type(entry).__name__
    if name == "multivariate_normal_frozen":
        return entry.mean, entry.cov, np.inf
    if name == "multivariate_t_frozen":
        return entry.loc, entry.shape, float(entry.df)
    return None


def _kind(entry: Any) -> Any:
    """Return a key that is equal for neighbours which one factor can map together."""
    if isinstance(entry, tuple):
        if any(map(callable, entry)):
            return object()
        return "box" if np.isfinite(entry).all() else "unbounded"
    if elliptical_parameters(entry) is not None:
        return object()
    return "normal" if type(entry.dist) is type(stats.norm) else id(entry)


def _normal_parameters(loc: float = 0.0, scale: float = 1.0) -> tuple[float, float]:
    return loc, scale


def _group(entries: list[Any]) -> Iterator[Factor]:
    for kind, members in groupby(entries, _kind):
        run = list(members)
        first = run[0]
        if isinstance(first, tuple):
            yield {"box": Box, "unbounded": FixedIntervals}.get(kind, Intervals)(run)
        elif kind == "normal":
            mean, deviation = np.array([_normal_parameters(*e.args, **e.kwds) for e in run]).T
            yield Elliptical(mean.astype(float), deviation.astype(float))
        elif (parameters := elliptical_parameters(first)) is not None:
            mean, shape, df = parameters
            try:
                yield Elliptical(np.asarray(mean, dtype=float), np.linalg.cholesky(shape), df)
            except np.linalg.LinAlgError:
                raise ValueError(
                    "domain has a singular covariance. Integrate over its free directions only."
                ) from None
        else:
            discrete = isinstance(first.dist, stats.rv_discrete)
            yield (Discrete if discrete else Continuous)(first, len(run))
