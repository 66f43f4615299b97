"""The factors of a domain: runs of coordinates of one kind, each with its map.

A map takes each number as its distance to the nearer end of (0, 1), with a flag for the upper
end, so that both tails keep their precision down to 1e-300.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from skmc._jit import kernel
from skmc._student import normal_to_student, student_log_density
from skmc._typing import Array
from skmc._weights import log_abs

_SMALLEST_TAIL = 1e-305
_EDGE_TAIL = 1e-100
_FACE_DISTANCE = 1e-7  # sqrt(eps) with a margin: 1 - cos(x) rounds to zero inside it
_FAR_OUT = 20.0  # exp(x**2) overflows at 26.6

Limit = float | Callable[[Array], Any]


class Mapped(NamedTuple):
    """User coordinates, with the Jacobian against the uniform or standard normal measure."""

    x: Array
    log_jacobian: Array | float = 0.0
    sign: Array | float = 1.0
    at_edge: Array | None = None


class Factor:
    """A run of ``dim`` coordinates. ``earlier`` holds the user coordinates before it."""

    dim: int

    def from_tails(self, tail: Array, upper: Array, earlier: Array) -> Mapped:
        raise NotImplementedError

    def from_unit(self, u: Array, earlier: Array) -> Mapped:
        tail = np.maximum(np.minimum(u, 1 - u), np.where(u > 0.5, 2.0**-54, _SMALLEST_TAIL))
        return self.from_tails(tail, u > 0.5, earlier)

    def from_normal(self, z: Array, earlier: Array) -> Mapped:
        tail = special.ndtr(-np.abs(z))
        return self.from_tails(np.maximum(tail, _SMALLEST_TAIL, out=tail), z > 0, earlier)

    def to_tails(self, x: Array, earlier: Array) -> tuple[Array, Array]:
        """Return the mass below and above each coordinate."""
        raise NotImplementedError

    def to_normal(self, x: Array, earlier: Array) -> Array:
        below, above = self.to_tails(x, earlier)
        depth = special.ndtri(np.maximum(np.minimum(below, above), _SMALLEST_TAIL))
        return np.where(below < above, depth, -depth)

    def measure(self, x: Array, earlier: Array) -> Mapped:
        """Return the density of the domain's own measure at user coordinates."""
        raise NotImplementedError

    def remoteness(self, x: Array, earlier: Array) -> Array:
        """Return a number per point that is 1 or more where rounding may break an integrand."""
        return np.zeros(len(x))


def _remoteness(x: Array, low: Any, high: Any, centre: Any, scale: Any) -> Array:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        face = _FACE_DISTANCE * scale / np.minimum(np.abs(x - low), np.abs(high - x))
        unbounded = np.where(x > centre, np.isinf(high), np.isinf(low))
        far = np.where(unbounded, np.abs(x - centre) / (_FAR_OUT * scale), 0.0)
    return np.maximum(np.nan_to_num(face, nan=np.inf), far).max(axis=1)


class Intervals(Factor):
    """Coordinates between limits that may be infinite, reversed, or functions of earlier ones.

    An infinite limit is reached with tails like 1/x², so that any integrand which decays at
    least that fast stays bounded.
    """

    def __init__(self, limits: list[tuple[Limit, Limit]]) -> None:
        self.limits = limits
        self.dim = len(limits)

    def _ends(self, earlier: Array) -> tuple[Array, Array, Array]:
        """Return the lower ends, the upper ends, and the sign that their order gives."""
        start, stop = (
            np.stack([_limit_values(limit, earlier) for limit in side], axis=1)
            for side in zip(*self.limits, strict=True)
        )
        sign = np.where(start > stop, -1.0, 1.0).prod(axis=1)
        return np.minimum(start, stop), np.maximum(start, stop), sign

    def from_tails(self, tail: Array, upper: Array, earlier: Array) -> Mapped:
        low, high, sign = self._ends(earlier)
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        x, log_jacobian = np.zeros_like(tail), np.zeros_like(tail)

        def put(where: Array, value: Array, log_slope: Array) -> None:
            np.copyto(x, value, where=where)
            np.copyto(log_jacobian, log_slope, where=where)

        with np.errstate(invalid="ignore", over="ignore"):
            if (finite := has_low & has_high).any():
                step = (high - low) * tail
                put(finite, np.where(upper, high - step, low + step), log_abs(high - low))
            if (line := ~has_low & ~has_high).any():
                size = 1 / np.tan(np.pi * tail)
                log_slope = np.log(np.pi) - 2 * np.log(np.sin(np.pi * tail))
                put(line, np.where(upper, size, -size), log_slope)
            if (half := has_low != has_high).any():
                beyond = np.where(upper == has_low, tail, 1 - tail)
                reach = np.where(upper == has_low, 1 - tail, tail) / beyond
                put(half, np.where(has_low, low + reach, high - reach), -2 * np.log(beyond))
        empty = low == high
        inner_low, inner_high = np.nextafter(low, high), np.nextafter(high, low)
        at_edge: Any = (x <= inner_low) | (x >= inner_high) | (tail < _EDGE_TAIL)
        x = np.minimum(np.maximum(x, inner_low), inner_high)
        log_jacobian = np.where(empty, -np.inf, log_jacobian)
        return Mapped(x, log_jacobian.sum(axis=1), sign, at_edge.any(axis=1))

    def to_tails(self, x: Array, earlier: Array) -> tuple[Array, Array]:
        low, high, _ = self._ends(earlier)
        kinds = [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]
        left, right = np.maximum(x - low, 0), np.maximum(high - x, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            below = [left / (high - low), left / (1 + left), 1 / (1 + right)]
            above = [right / (high - low), 1 / (1 + left), right / (1 + right)]
        return (
            np.nan_to_num(np.select(kinds, below, np.arctan2(1, -x) / np.pi), nan=0.5),
            np.nan_to_num(np.select(kinds, above, np.arctan2(1, x) / np.pi), nan=0.5),
        )

    def measure(self, x: Array, earlier: Array) -> Mapped:
        low, high, sign = self._ends(earlier)
        return Mapped(x, np.where(((x > low) & (x < high)).all(axis=1), 0.0, -np.inf), sign)

    def remoteness(self, x: Array, earlier: Array) -> Array:
        low, high, _ = self._ends(earlier)
        centre = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        width = high - low
        return _remoteness(x, low, high, centre, np.where(np.isfinite(width), width, 1.0))


def _limit_values(limit: Limit, earlier: Array) -> Array:
    if not callable(limit):
        return np.full(len(earlier), limit)
    values = np.asarray(limit(earlier.copy()), dtype=float)
    if values.shape not in ((), (len(earlier),), (len(earlier), 1)):
        raise ValueError(
            f"A limit of coordinate {earlier.shape[1]} got the earlier coordinates with shape "
            f"{earlier.shape} and must return shape ({len(earlier)},); it returned {values.shape}. "
            "Write it like `lambda x: x[:, 0]`."
        )
    values = np.broadcast_to(values.reshape(-1), len(earlier))
    if np.isnan(values).any():
        raise ValueError(
            f"A limit of coordinate {earlier.shape[1]} is NaN where the earlier coordinates are "
            f"{earlier[np.isnan(values)][0].tolist()}."
        )
    return values


class FixedIntervals(Intervals):
    """Intervals whose limits are numbers."""

    def __init__(self, limits: list[tuple[Limit, Limit]]) -> None:
        super().__init__(limits)
        self._fixed_ends = super()._ends(np.empty((1, 0)))

    def _ends(self, earlier: Array) -> tuple[Array, Array, Array]:
        return self._fixed_ends


@kernel
def _scale_into_box(u: Array, from_top: Array, table: Array, x: Array, at_edge: Array) -> None:
    """Scale u from the lower limit, or from the upper where ``from_top``, strictly inside."""
    has_flags = from_top.size > 0
    for i in range(u.shape[0]):
        edge = False
        for j in range(u.shape[1]):
            step = u[i, j] * (table[1, j] - table[0, j])
            value = table[1, j] - step if has_flags and from_top[i, j] else table[0, j] + step
            edge |= (value <= table[2, j]) | (value >= table[3, j]) | (u[i, j] < _EDGE_TAIL)
            x[i, j] = min(max(value, table[2, j]), table[3, j])
        at_edge[i] = edge


@kernel
def _scale_interior(u: Array, table: Array, x: Array) -> bool:
    """Scale flat coordinates by a table tiled over whole rows; return if none is at an edge."""
    low, high, inner_low, inner_high = table[0], table[1], table[2], table[3]
    n_edges = 0
    for start in range(0, len(u), len(low)):
        source, target = u[start : start + len(low)], x[start : start + len(low)]
        for k in range(len(source)):
            target[k] = value = low[k] + source[k] * (high[k] - low[k])
            n_edges += (value <= inner_low[k]) | (value >= inner_high[k]) | (source[k] < _EDGE_TAIL)
    return n_edges == 0


@kernel
def _all_interior(u: Array) -> bool:
    """Return whether the unit cube's own coordinates can be used as they are, with no copy."""
    n_edges = 0
    for k in range(len(u)):
        n_edges += (u[k] < _EDGE_TAIL) | (u[k] >= 1 - 2.0**-53)
    return n_edges == 0


class Box(FixedIntervals):
    """Finite intervals: the common case, in one pass."""

    def __init__(self, limits: list[tuple[Limit, Limit]]) -> None:
        super().__init__(limits)
        low, high, sign = self._fixed_ends
        gap = (high - low) * _SMALLEST_TAIL
        inner_low = np.maximum(np.nextafter(low, high), low + gap)
        inner_high = np.minimum(np.nextafter(high, low), high - gap)
        self._table = np.concatenate([low, high, inner_low, inner_high])
        self._is_unit = bool((low == 0).all() and (high == 1).all())
        self._tiled = np.tile(self._table, max(256 // self.dim, 1))
        self._log_volume, self._sign = float(log_abs(high - low).sum()), float(sign[0])

    def from_tails(self, tail: Array, upper: Array, earlier: Array) -> Mapped:
        x, at_edge = np.empty(tail.shape), np.empty(len(tail), dtype=bool)
        tail, upper = np.ascontiguousarray(tail), np.ascontiguousarray(upper)
        _scale_into_box(tail, upper, self._table, x, at_edge)
        return Mapped(x, self._log_volume, self._sign, at_edge)

    def from_unit(self, u: Array, earlier: Array) -> Mapped:
        if self._is_unit and _all_interior(u.ravel()):
            return Mapped(u, 0.0, self._sign)
        x = np.empty(u.shape)
        if _scale_interior(u.ravel(), self._tiled, x.ravel()):
            return Mapped(x, self._log_volume, self._sign)
        return self.from_tails(u, np.empty((0, 0), dtype=bool), earlier)


class Continuous(Factor):
    """Independent coordinates that share one continuous distribution."""

    def __init__(self, distribution: Any, dim: int) -> None:
        self.distribution, self.dim = distribution, dim
        self._support = tuple(map(float, distribution.support()))

    def _quantiles(self, tail: Array, upper: Array) -> Array:
        if type(self.distribution.dist) is type(stats.uniform):
            # The commonest prior, without SciPy's half millisecond a call.
            low, high = self._support
            return np.where(upper, high - tail * (high - low), low + tail * (high - low))
        x = np.empty(tail.shape)
        with np.errstate(all="ignore"):
            x[upper] = self.distribution.isf(tail[upper])
            x[~upper] = self.distribution.ppf(tail[~upper])
        return x

    def _drop_failures(self, x: Array, at_edge: Array | None = None) -> Mapped:
        """Give no weight to points so far out that the quantile function gave up."""
        failed = ~np.isfinite(x)
        if not failed.any():
            return Mapped(x, at_edge=at_edge)
        x[failed] = self.distribution.ppf(0.5)
        return Mapped(x, np.where(failed.any(axis=1), -np.inf, 0.0), at_edge=at_edge)

    def from_tails(self, tail: Array, upper: Array, earlier: Array) -> Mapped:
        low, high = self._support
        x = self._quantiles(tail, upper)
        x[np.isinf(x)] = np.nan
        inside = np.clip(x, np.nextafter(low, high), np.nextafter(high, low))
        squeezed = (tail < _EDGE_TAIL) & np.where(upper, np.isfinite(high), np.isfinite(low))
        return self._drop_failures(inside, ((inside != x) | squeezed).any(axis=1))

    def to_tails(self, x: Array, earlier: Array) -> tuple[Array, Array]:
        return self.distribution.cdf(x), self.distribution.sf(x)

    def measure(self, x: Array, earlier: Array) -> Mapped:
        with np.errstate(all="ignore"):
            log_density = self.distribution.logpdf(x).sum(axis=1)
        return Mapped(x, np.where(np.isfinite(log_density), log_density, -np.inf))

    def remoteness(self, x: Array, earlier: Array) -> Array:
        first, median, third = self.distribution.ppf([0.25, 0.5, 0.75])
        low, high = self._support
        return _remoteness(x, low, high, median, (third - first) / 1.349)


class Discrete(Continuous):
    """Independent coordinates that share one discrete distribution."""

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Values round the median, with the mass up to each and beyond each.

        Summing the masses reaches tails in which SciPy's discrete quantiles fail.
        """
        law = self.distribution
        median = float(law.ppf(0.5))
        if hasattr(law.dist, "xk"):
            values = law.dist.xk + (law.support()[0] - law.dist.xk[0])
            mass = law.dist.pk
        else:
            reach = 64
            with np.errstate(all="ignore"):
                while reach < 2**16 and law.pmf([median - reach, median + reach]).any():
                    reach *= 4
                values = median + np.arange(-reach, reach + 1.0)
                mass = law.pmf(values)
        values, mass = values[mass > 0], mass[mass > 0]
        before, after = law.cdf(values[0] - 1e-9 * max(abs(values[0]), 1)), law.sf(values[-1])
        up_to = before + np.concatenate([[0.0], np.cumsum(mass)])
        beyond = after + np.concatenate([[0.0], np.cumsum(mass[::-1])])
        return values.astype(float), up_to, beyond

    def from_tails(self, tail: Array, upper: Array, earlier: Array) -> Mapped:
        values, up_to, beyond = self._table
        index = np.where(
            upper, len(values) - np.searchsorted(beyond, tail), np.searchsorted(up_to, tail) - 1
        )
        x = values.take(index, mode="clip")
        if (outside := (index < 0) | (index >= len(values))).any():
            x[outside] = self._quantiles(tail[outside], upper[outside])
        return self._drop_failures(x)

    def to_tails(self, x: Array, earlier: Array) -> tuple[Array, Array]:
        half = self.distribution.pmf(x) / 2
        return self.distribution.cdf(x) - half, self.distribution.sf(x) + half

    def measure(self, x: Array, earlier: Array) -> Mapped:
        return Mapped(x, self.distribution.logpmf(x).sum(axis=1))

    def remoteness(self, x: Array, earlier: Array) -> Array:
        return np.zeros(len(x))


class Elliptical(Factor):
    """A multivariate normal or t. ``root`` is a Cholesky factor, or a vector of deviations."""

    def __init__(self, mean: Array, root: Array, df: float = np.inf) -> None:
        self.mean, self.root, self.df, self.dim = mean, root, df, len(mean)
        self._is_standard = root.ndim == 1 and not mean.any() and bool((root == 1).all())

    def from_normal(self, z: Array, earlier: Array) -> Mapped:
        white = normal_to_student(z, self.df)
        if self._is_standard:
            return Mapped(white)
        x = white * self.root if self.root.ndim == 1 else white @ self.root.T
        return Mapped(np.add(x, self.mean, out=x))

    def from_unit(self, u: Array, earlier: Array) -> Mapped:
        return self.from_normal(special.ndtri(np.clip(u, _SMALLEST_TAIL, 1 - 2.0**-53)), earlier)

    def _whiten(self, x: Array) -> Array:
        if self.root.ndim == 1:
            return (x - self.mean) / self.root
        return linalg.solve_triangular(self.root, (x - self.mean).T, lower=True).T

    def to_normal(self, x: Array, earlier: Array) -> Array:
        white = self._whiten(x)
        if np.isinf(self.df):
            return white
        squared = np.maximum((white**2).sum(axis=1, keepdims=True), 1e-200)
        beyond = special.fdtrc(self.dim, self.df, squared / self.dim)
        return white * np.sqrt(special.chdtri(self.dim, beyond) / squared)

    def measure(self, x: Array, earlier: Array) -> Mapped:
        diagonal = self.root if self.root.ndim == 1 else np.diag(self.root)
        squared = (self._whiten(x) ** 2).sum(axis=1)
        return Mapped(x, student_log_density(squared, self.dim, self.df) - np.log(diagonal).sum())

    def remoteness(self, x: Array, earlier: Array) -> Array:
        return np.abs(self._whiten(x)).max(axis=1) / _FAR_OUT
