"""Miser's pilot points, kept in order of their boxes so that each box is one run of memory."""

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc._weights import log_abs
from skmc.integrators.partition._terrain import Terrain

_FLAT = 1e-12


@kernel
def _ranges(pilot: Array, starts: Array, cuts: Array, spreads: Array) -> None:
    dim = cuts.shape[1]
    least, most, count = np.empty(2 * dim), np.empty(2 * dim), np.empty(2 * dim)
    for box in range(cuts.shape[0]):
        rows, floor, ceiling, due = pilot[starts[box] : starts[box + 1]], np.inf, -np.inf, 16
        for k in range(2 * dim):
            least[k], most[k], count[k] = np.inf, -np.inf, 0
        for i in range(len(rows)):
            value = rows[i, dim]
            # Soon nearly every value lies within the range of every side, and changes none.
            if (floor <= value) & (value <= ceiling):
                continue
            for j in range(dim):
                side = np.uint64(2 * j + (rows[i, j] >= cuts[box, j]))
                least[side], most[side] = min(least[side], value), max(most[side], value)
                count[side] += 1
            if i >= due:
                floor, ceiling, due = -np.inf, np.inf, i + i // 2
                for k in range(2 * dim):
                    floor = max(floor, least[k] if count[k] > 1 else np.inf)
                    ceiling = min(ceiling, most[k])
        for k in range(2 * dim):
            spreads[k & 1, box, k >> 1] = most[k] - least[k] if count[k] > 1 else np.inf


@kernel(reorder=True)
def _deviations(pilot: Array, starts: Array, cuts: Array, spreads: Array) -> None:
    dim = cuts.shape[1]
    for box in range(cuts.shape[0]):
        rows = pilot[starts[box] : starts[box + 1]]
        pivot = rows[0, dim]
        for j in range(dim):
            cut, n1, sum0, sum1, squares0, squares1 = cuts[box, j], 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(len(rows)):
                value, above = rows[i, dim] - pivot, 1.0 if rows[i, j] >= cut else 0.0
                lower, upper = value * (1 - above), value * above
                n1, sum0, sum1 = n1 + above, sum0 + lower, sum1 + upper
                squares0, squares1 = squares0 + lower * lower, squares1 + upper * upper
            for side in range(2):
                n, total, squares = (
                    (n1, sum1, squares1) if side else (len(rows) - n1, sum0, squares0)
                )
                scatter = max(squares - total * total / n, 0.0)
                spreads[side, box, j] = np.sqrt(scatter / (n - 1)) if n > 1 else np.inf


@kernel
def _deal(pilot: Array, box: Array, renamed: Array, free: Array, out: Array) -> None:
    """Copy each row to the next free one of its box, unless that box is renamed -1."""
    for i in range(len(box)):
        target = renamed[np.uint64(box[i])]
        if target >= 0:
            row = np.uint64(free[target])
            free[target] += 1
            j = np.uint64(0)
            while j < np.uint64(pilot.shape[1]):
                out[row, j] = pilot[i, j]
                j += np.uint64(1)


@kernel(reorder=True)
def _assign(pilot: Array, starts: Array, axis: Array, at: Array, part: Array, sums: Array) -> None:
    """Note the part in which each row falls, and each part's count and sum of sizes."""
    n, last = len(axis), np.uint64(pilot.shape[1] - 1)
    for box in range(n):
        rows, parts = pilot[starts[box] : starts[box + 1]], part[starts[box] : starts[box + 1]]
        j, cut, n_above, total, upper = np.uint64(axis[box]), at[box], 0, 0.0, 0.0
        for i in range(len(rows)):
            above, size = np.int64(rows[i, j] >= cut), abs(rows[i, last])
            parts[i] = box + n * above
            n_above, total, upper = n_above + above, total + size, upper + size * above
        sums[0, box], sums[0, box + n] = len(rows) - n_above, n_above
        sums[1, box], sums[1, box + n] = total - upper, upper


class Pilot:
    """The pilot points, box after box: rows of coordinates that end with the value there."""

    def __init__(self, dim: int) -> None:
        self.rows = self._store = self._spare = np.empty((0, dim + 1))
        self.box, self.starts = np.empty(0, dtype=np.int64), np.zeros(2, dtype=np.int64)
        self.counts, self.log_scale = np.zeros(1, dtype=np.int64), np.array([-np.inf])

    def regroup(self, kept: Array, points: Array, box: Array, terrain: Terrain) -> None:
        """Drop the boxes that are not ``kept``, and evaluate new points for those that are."""
        n = np.count_nonzero(kept)
        self.starts = np.concatenate(
            [[0], np.cumsum(self.counts[kept] + np.bincount(box, None, n))]
        )
        if len(self._spare) < self.starts[-1]:
            # Two stores take turns, since fresh memory costs more than the copying does.
            self._spare = np.empty((2 * self.starts[-1], self.rows.shape[1]))
        free = self.starts[:-1].copy()
        if len(box):
            found = terrain.scaled(points)
            if found.log_scale > self.log_scale:
                self.rows[:, -1] *= np.exp(self.log_scale - found.log_scale)
                self.log_scale = found.log_scale
            new = np.column_stack([points, found.at_scale(self.log_scale)])
            _deal(new, box, np.arange(n), free, self._spare)
        _deal(self.rows, self.box, np.where(kept, np.cumsum(kept) - 1, -1), free, self._spare)
        self._store, self._spare = self._spare, self._store
        self.rows = self._store[: self.starts[-1]]

    def spreads(self, cuts: Array, by_range: bool) -> Array:
        """Return the values' spread by side of the cut, box and axis; inf with under two values."""
        spreads = np.empty((2, *cuts.shape))
        (_ranges if by_range else _deviations)(self.rows, self.starts, cuts, spreads)
        spreads[spreads < _FLAT * np.abs(self.rows[self.starts[:-1], -1:])] = 0.0
        return spreads

    def split(self, axis: Array, at: Array) -> Array:
        """Follow a cut of every box; return the log of the mean of |f| in each part."""
        self.box, sums = np.empty(len(self.rows), dtype=np.int64), np.empty((2, 2 * len(axis)))
        _assign(self.rows, self.starts, axis, at, self.box, sums)
        self.counts = sums[0].astype(np.int64)
        return log_abs(sums[1] / np.maximum(sums[0], 1)) + self.log_scale
