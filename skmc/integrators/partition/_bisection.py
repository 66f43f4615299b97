"""Miser's recursion, done a level at a time so that all boxes share each call of the integrand."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skmc._jit import kernel
from skmc._random import open_uniform
from skmc._typing import Array
from skmc._weights import finite_or_zero, log_abs
from skmc.integrators.partition._partition import Boxes
from skmc.integrators.partition._terrain import Terrain

# The part of each box's points that is shared by volume, whatever the pilot saw.
_DEFENSIVE_SHARE = 0.1
_MIN_PILOT = 16
_MIN_RELATIVE_WIDTH = 2.0**-40
_MIN_LOG_VOLUME = -600.0
_MAX_CUTS_AT_ONCE = 2**20
_FLAT = 1e-12


@kernel
def _summarize(
    points: Array, values: Array, starts: Array, cuts: Array, by_range: bool, sides: Array
) -> None:
    """Per box, axis and side of the cut: the count, and the extremes or two sums of the values."""
    for box in range(cuts.shape[0]):
        for i in range(starts[box], starts[box + 1]):
            value = values[i] - values[starts[box]]
            for j in range(cuts.shape[1]):
                side = 1 if points[i, j] >= cuts[box, j] else 0
                sides[box, j, side, 0] += 1
                if by_range:
                    sides[box, j, side, 1] = min(sides[box, j, side, 1], value)
                    sides[box, j, side, 2] = max(sides[box, j, side, 2], value)
                else:
                    sides[box, j, side, 1] += value
                    sides[box, j, side, 2] += value * value


@kernel
def _deal(points: Array, values: Array, box: Array, free: Array, out: Array, dealt: Array) -> None:
    """Copy each point to the next free row of its box. Box -1 is dropped."""
    for i in range(len(box)):
        if box[i] >= 0:
            row = free[box[i]]
            free[box[i]] += 1
            dealt[row] = values[i]
            for j in range(points.shape[1]):
                out[row, j] = points[i, j]


@kernel
def _sort_sides(points: Array, starts: Array, axis: Array, at: Array, child: Array) -> None:
    for box in range(len(axis)):
        for i in range(starts[box], starts[box + 1]):
            child[i] = box + len(axis) * (points[i, axis[box]] >= at[box])


class Leaves(NamedTuple):
    """Boxes with the points planned for each, and what their pilot points say of ∫|f|."""

    boxes: Boxes
    planned: Array
    log_mass: Array
    depth: Array


@dataclass
class Bisection:
    """Miser's settings, and the recursion that follows them."""

    pilot_share: float
    min_leaf: int
    alpha: float
    by_range: bool
    dither: float

    def grow(self, terrain: Terrain, plan: int, budget: int, rng: np.random.Generator) -> Leaves:
        """Share ``plan`` points out, spending at most ``budget`` of them on pilots."""
        dim, leaves = terrain.evaluator.dim, []
        boxes, planned, log_mass = Boxes.cube(dim), np.array([float(plan)]), np.zeros(1)
        points, values, owner = np.empty((0, dim)), np.empty(0), np.empty(0, dtype=np.int64)
        log_scale, hints, depth = np.array([-np.inf]), terrain.hints()[: budget // 4], 0
        while True:
            held = np.bincount(owner, minlength=boxes.n_boxes)
            extra, splits = self._pilots(boxes, planned, held, budget - len(hints), depth)
            ends = ~splits
            leaves.append(
                (boxes.take(ends), planned[ends], log_mass[ends], np.full(ends.sum(), depth))
            )
            if not splits.any():
                break
            boxes, extra, held = boxes.take(splits), extra[splits], held[splits]
            planned = np.maximum(planned[splits] - extra, 2 * self.min_leaf)
            owner = np.where(splits, np.cumsum(splits) - 1, -1)[owner]
            index = np.repeat(np.arange(boxes.n_boxes), extra)
            fresh = boxes.place(open_uniform(rng, (len(index), dim)), index)
            if len(hints):
                index, fresh = np.pad(index, (0, len(hints))), np.concatenate([fresh, hints])
                extra, hints = extra + len(hints), hints[:0]
            starts = np.concatenate([[0], np.cumsum(held + extra)])
            free, dealt = starts[:-1].copy(), (np.empty((starts[-1], dim)), np.empty(starts[-1]))
            if len(index):
                found = terrain.scaled(fresh)
                raised = np.maximum(log_scale, found.log_scale)
                values, log_scale = values * np.exp(log_scale - finite_or_zero(raised)), raised
                _deal(fresh, found.at_scale(log_scale)[:, 0], index, free, *dealt)
            _deal(points, values, owner, free, *dealt)
            (points, values), budget, depth = dealt, budget - len(index), depth + 1
            axis, at, lower = self._choose(boxes, points, values, starts, rng)
            owner = np.empty(len(values), dtype=np.int64)
            _sort_sides(points, starts, axis, at, owner)
            boxes = Boxes.concatenate(boxes.split(axis, at))
            spare = planned - 2 * self.min_leaf
            planned = self.min_leaf + np.concatenate([spare * lower, spare * (1 - lower)])
            sums, counts = (np.bincount(owner, w, boxes.n_boxes) for w in (np.abs(values), None))
            log_mass = log_abs(sums / np.maximum(counts, 1)) + boxes.log_volume + log_scale
        parts, *columns = zip(*leaves, strict=True)
        return Leaves(Boxes.concatenate(parts), *map(np.concatenate, columns))

    def _pilots(
        self, boxes: Boxes, planned: Array, held: Array, budget: int, depth: int
    ) -> tuple[Array, Array]:
        """Return the pilot points that each box draws beyond those it holds, and if it is split."""
        least = max(self.min_leaf // 2, _MIN_PILOT)
        splits = (planned >= 4 * self.min_leaf) & (boxes.log_volume > _MIN_LOG_VOLUME)
        splits &= (boxes.width > _MIN_RELATIVE_WIDTH * boxes.high).all(axis=1)
        if splits.sum() > (most := max(_MAX_CUTS_AT_ONCE // boxes.dim, 1)):
            splits[np.argsort(-planned * splits)[most:]] = False
        wanted = np.maximum(np.maximum(self.pilot_share * planned, least) - held, 0) * splits
        # A narrow peak draws most points down many levels, so no level takes all that is left.
        allowed = budget if depth == 0 else budget / 4
        extra = (wanted * min(allowed / max(wanted.sum(), 1), 1)).astype(np.int64)
        return extra, splits & (held + extra >= _MIN_PILOT // 2)

    def _choose(
        self, boxes: Boxes, points: Array, values: Array, starts: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return each box's axis, the place of its cut, and its lower part's share of points."""
        shape, rows = boxes.low.shape, np.arange(boxes.n_boxes)
        part = np.full(shape, 0.5)
        if self.dither:
            part += self.dither / 2 * rng.choice([-1.0, 1.0], shape)
        cuts, sides = boxes.low + part * boxes.width, np.zeros((*shape, 2, 3))
        if self.by_range:
            sides[..., 1], sides[..., 2] = np.inf, -np.inf
        _summarize(points, values, starts, cuts, self.by_range, sides)
        count, first, second = np.moveaxis(sides, -1, 0)
        if self.by_range:
            spread = np.maximum(second - first, 0)
        else:
            scatter = np.maximum(second - first**2 / np.maximum(count, 1), 0)
            spread = np.sqrt(scatter / np.maximum(count - 1, 1))
        spread[spread < _FLAT * np.abs(values[starts[:-1], None, None])] = 0.0
        need = (spread * np.stack([part, 1 - part], axis=-1)) ** (2 / (1 + self.alpha))
        total = need[..., 0] + need[..., 1]
        cost = np.where(np.minimum(count[..., 0], count[..., 1]) >= 2, total, np.inf)
        # Ties, and boxes in which every axis has an empty side, are settled by lot.
        is_best = cost == cost.min(axis=1, keepdims=True)
        axis = (is_best * (1 + rng.random(shape))).argmax(axis=1)
        chosen = rows, axis
        is_informed = np.isfinite(cost[chosen]) & (total[chosen] > 0)
        lower = np.divide(need[rows, axis, 0], total[chosen], out=part[chosen], where=is_informed)
        return axis, cuts[chosen], lower + _DEFENSIVE_SHARE * (part[chosen] - lower)
