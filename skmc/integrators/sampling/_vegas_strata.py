"""Adaptive stratification (Lepage, 2021): cells of the unit cube, filled with pairs of points.

A cell gets pairs according to the spread that earlier stages saw in it. It is then halved, axis
after axis, until each pair has a stratum of its own. So the strata grow in number with n while the
fitted state does not, and each pair's difference gives its own stratum's variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc._weights import finite_or_zero, log_abs
from skmc.designs._base import block_ranges
from skmc.estimation import Estimate, Watch
from skmc.problem import Scaled

MAX_CELLS = 2**16
_POINTS_PER_CELL = 8
# Spreads come from a few points each, so this share of the points ignores them.
_EVEN_SHARE = 0.25


@kernel
def _stratify(u: Array, first: int, starts: Array, shape: Array, cells: Array) -> None:
    dim, first_axis = u.shape[1], np.argmin(shape)
    cell, loaded = np.searchsorted(starts, first, side="right") - 1, -1
    corner, side, low, width = np.empty(dim), 1.0 / shape, np.empty(dim), np.empty(dim)
    for pair in range(u.shape[0] // 2):
        cell += first + pair >= starts[cell + 1]
        if cell != loaded:
            loaded, rest = cell, np.uint32(cell)
            for j in range(dim):
                corner[j] = rest % np.uint32(shape[j]) * side[j]
                rest = np.uint32(rest // np.uint32(shape[j]))
        for j in range(dim):
            low[j], width[j] = corner[j], side[j]
        rank, count, axis = first + pair - starts[cell], starts[cell + 1] - starts[cell], first_axis
        while count > 1:
            half = count >> 1
            upper, part = rank >= half, width[axis] * (half / count)
            low[axis] += upper * part
            width[axis] = width[axis] - part if upper else part
            rank, count = rank - upper * half, half + upper * (count & 1)
            axis = axis + 1 if axis + 1 < dim else 0
        for row in (2 * pair, 2 * pair + 1):
            cells[row] = cell
            for j in range(dim):
                u[row, j] = low[j] + u[row, j] * width[j]


class Cells(NamedTuple):
    """Equal cells of the unit cube, one copy of it per region, with their shares of the points.

    Attributes
    ----------
    shape : ndarray of shape (d,)
        The cells along each axis. The first axis varies fastest.
    shares : ndarray of shape (n_regions, n_cells)
        They sum to one.
    """

    shape: Array
    shares: Array

    @classmethod
    def even(cls, dim: int, n: int, region_shares: Array) -> "Cells":
        """Return as many cells as a stage of n points can measure, alike within each region."""
        most = max(min(n // _POINTS_PER_CELL, MAX_CELLS) // len(region_shares), 1)
        side = int(most ** (1 / dim) + 1e-9)
        n_finer = int((np.log(most) - dim * np.log(side)) / np.log1p(1 / side) + 1e-9)
        shape = side + (np.arange(dim) < n_finer)
        count = int(shape.prod())
        return cls(shape, np.repeat(region_shares[:, None] / count, count, axis=1))

    def for_budget(self, n: int) -> "Cells":
        """Return these cells, or one per region if n is too small to share out among them."""
        if n >= _POINTS_PER_CELL // 2 * self.shares.size:
            return self
        return Cells(np.ones_like(self.shape), self.shares.sum(axis=1, keepdims=True))

    def starts(self, n: int) -> Array:
        """Share out n // 2 pairs, at least one to a cell; return each cell's first, and the end."""
        n_pairs, count = n // 2, self.shares.size
        due = self.shares.ravel() * n_pairs
        extra = np.cumsum(np.maximum(due - 1, 1e-9))
        ends = np.round(extra / extra[-1] * (n_pairs - count)).astype(np.int64)
        return np.concatenate([[0], ends]) + np.arange(count + 1)

    def locate(self, u: Array) -> Array:
        """Return the cell of each point within its region."""
        strides = np.cumprod(self.shape) // self.shape
        return np.minimum((u * self.shape).astype(np.int64), self.shape - 1) @ strides

    def fill(
        self, starts: Array, rng: np.random.Generator, out: Array | None = None
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yield blocks of points in order, as (first row, points, cells), into ``out`` if given."""
        dim = len(self.shape)
        for start, stop in block_ranges(2 * int(starts[-1]), dim):
            u = rng.random((stop - start, dim), out=None if out is None else out[start:stop])
            cells = np.empty(len(u), dtype=np.int64)
            _stratify(u, start // 2, starts, self.shape, cells)
            yield start, u, cells

    def measured(self, values: Array, starts: Array, beta: float) -> "Cells":
        """Return the cells with shares half-way to spread**beta, given one stage's f/q."""
        squares = np.add.reduceat((values[::2] - values[1::2]) ** 2, starts[:-1]) / np.diff(starts)
        if squares.max() < 1e-28 * np.abs(values).max() ** 2 + 1e-300:
            return self
        claims = squares ** (beta / 2)
        shares = (1 - _EVEN_SHARE) * claims / claims.sum() + _EVEN_SHARE / len(claims)
        return Cells(self.shape, (self.shares + shares.reshape(self.shares.shape)) / 2)


@kernel
def _add_pairs(rows: Array, factors: Array, seen: int, recent: Array, sums: Array) -> None:
    for j in range(rows.shape[1]):
        total, lost, second, third = sums[0, j], sums[1, j], sums[2, j], sums[3, j]
        fourth, jump, largest = sums[4, j], sums[5, j], sums[6, j]
        last, before, last_factor = recent[0, j], recent[1, j], recent[2, j]
        if seen == 0:
            last, last_factor = rows[0, j] / factors[0], factors[0]
        for i in range(rows.shape[0]):
            factor = factors[i]
            value = rows[i, j] / factor
            gap = (value - last) * min(factor, last_factor)
            jump, largest = max(jump, abs(gap)), max(largest, abs(rows[i, j]))
            term = rows[i, j] - lost
            lost = ((total + term) - total) - term
            total += term
            if (seen + i) & 1:
                second += gap * gap
                # The neighbouring stratum's point stands in for this stratum's unknown mean.
                third += gap * gap * (value + last - 2 * before) * factor
                fourth += (gap * gap) ** 2
            before, last, last_factor = last, value, factor
        sums[0, j], sums[1, j], sums[2, j], sums[3, j] = total, lost, second, third
        sums[4, j], sums[5, j], sums[6, j] = fourth, jump, largest
        recent[0, j], recent[1, j], recent[2, j] = last, before, last_factor


class PairTally:
    """Accumulates pairs of points, each from a stratum of its own, in constant memory."""

    _POWERS = np.array([1, 1, 2, 3, 4, 1, 1])[:, None]

    def __init__(self, n_points: int) -> None:
        self.watch = Watch(n_points)
        self._recent = self._sums = np.empty(0)

    def add(self, block: Scaled, factors: Array, at_edge: Array | None = None) -> None:
        """Take the next values, which include ``factors``: their strata's relative volumes."""
        seen, before = self.watch.n, self.watch.log_scale
        self.watch.add(block, at_edge)
        log_scale = self.watch.log_scale
        if not seen:
            self._recent, self._sums = np.zeros((3, len(log_scale))), np.zeros((7, len(log_scale)))
        elif (log_scale != before).any():
            change = np.exp(before - finite_or_zero(log_scale))
            self._recent[:2] *= change
            self._sums *= change**self._POWERS
        _add_pairs(block.at_scale(log_scale), factors, seen, self._recent, self._sums)

    @property
    def log_largest(self) -> Array:
        """The log of the largest size of a value, in each output."""
        return log_abs(self._sums[6]) + self.watch.log_scale

    def estimate(self) -> Estimate:
        """Return the judged estimate."""
        n = self.watch.n
        total, _, second, third, fourth, jump, _ = self._sums
        positive = np.maximum(second, 1e-100)
        dof = np.clip(2 * second**2 / np.maximum(fourth, 1e-300), 1, max(n // 2, 1))
        # A step may hide in a stratum whose two points fell on one side of it. It still shows as
        # a jump between neighbours, and the error is no less than one point crossing that.
        error = np.maximum(np.sqrt(second), jump) / n
        estimate = Estimate(total / n, error, self.watch.log_scale, np.maximum(dof, 2))
        estimate.skewness = np.clip(third / positive**1.5, -1, 1)
        return self.watch.judge(estimate)
