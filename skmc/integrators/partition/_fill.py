"""Stratified estimates: fresh points in every box of a partition, from any design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skmc._random import open_uniform
from skmc._typing import Array
from skmc._weights import log_abs
from skmc.designs import Design, Independent
from skmc.designs._base import block_ranges
from skmc.estimation import Estimate, StrataTally, Tally, Watch, combine
from skmc.integrators import _pipe
from skmc.integrators.partition._partition import Boxes
from skmc.problem import Evaluator


def fill(
    evaluator: Evaluator,
    boxes: Boxes,
    shares: Array,
    design: Design,
    n: int,
    rng: np.random.Generator,
) -> Estimate:
    """Estimate the integral from at most n points, given to the boxes by their ``shares``."""
    if n < 2 * design.min_points(boxes.dim) * boxes.n_boxes:
        estimate = _as_mixture(evaluator, boxes, shares, design, n, rng)
    elif isinstance(design, Independent):
        estimate = _independently(evaluator, boxes, shares, n, rng)
    else:
        estimate = _by_design(evaluator, boxes, shares, design, n, rng)
    estimate.diagnostics["n_boxes"] = boxes.n_boxes
    return estimate


def apportion(shares: Array, n: int) -> Array:
    """Return whole counts that sum to n, each within one of its due."""
    cumulative = np.cumsum(shares)
    return np.diff(np.rint(cumulative / cumulative[-1] * n), prepend=0).astype(np.int64)


def _batches(
    evaluator: Evaluator, boxes: Boxes, u: Array, index: Array, log_density: Array
) -> Iterator[tuple[_pipe.Batch, Array]]:
    start = 0
    for batch in _pipe.evaluate(evaluator, boxes.place(u, index), "unit", log_density[index]):
        yield batch, index[start : (start := start + len(batch.points))]


def _independently(
    evaluator: Evaluator, boxes: Boxes, shares: Array, n: int, rng: np.random.Generator
) -> Estimate:
    counts = 2 + apportion(shares, n - 2 * boxes.n_boxes)
    ends, log_density = np.cumsum(counts), np.log(counts / n) - boxes.log_volume
    tally = StrataTally(boxes.n_boxes, n)
    for start, stop in block_ranges(n, boxes.dim):
        first, last = np.searchsorted(ends, [start, stop - 1], side="right")
        lengths = np.diff(np.minimum(ends[first : last + 1], stop), prepend=start)
        index = np.repeat(np.arange(first, last + 1), lengths)
        u = open_uniform(rng, (stop - start, boxes.dim))
        for batch, strata in _batches(evaluator, boxes, u, index, log_density):
            tally.add(batch.weighted(), strata, batch.at_edge)
    return tally.estimate()


def _by_design(
    evaluator: Evaluator,
    boxes: Boxes,
    shares: Array,
    design: Design,
    n: int,
    rng: np.random.Generator,
) -> Estimate:
    """Boxes whose shares are within a factor of two get one layout, and are filled together."""
    least, grade = design.min_points(boxes.dim), np.floor(np.log2(shares.max() / shares))
    spare, groups = n - least * boxes.n_boxes, []
    for value in np.unique(grade)[::-1]:
        members = np.flatnonzero(grade == value)
        due = int(spare * (shares[members].sum() / shares[grade <= value].sum())) // len(members)
        layout = design.layout(least + due, boxes.dim)
        spare -= (layout.n_points - least) * len(members)
        groups.append((members, layout))
    sizes = np.array([len(members) * layout.n_points for members, layout in groups])
    watch, parts, log_volume = Watch(int(sizes.sum())), [], boxes.log_volume
    for members, layout in groups:
        # A stratum's units are independent, so a longer run of them serves many boxes in turn.
        longer = replace(layout, n_units=layout.n_units * len(members))
        tally = Tally(replace(layout, n_strata=layout.n_strata * len(members)))
        log_density = np.log(layout.n_points / sizes.sum()) - log_volume
        start, run = 0, layout.n_units * layout.unit_size
        for u in design.generate(longer, boxes.dim, rng):
            index = members[np.arange(start, start := start + len(u)) // run % len(members)]
            for batch, _ in _batches(evaluator, boxes, u, index, log_density):
                tally.add(block := batch.weighted())
                watch.add(block, batch.at_edge)
        parts.append(tally.estimate(tail=False))
    return watch.judge(combine(parts, sizes / sizes.sum()))


def _as_mixture(
    evaluator: Evaluator,
    boxes: Boxes,
    shares: Array,
    design: Design,
    n: int,
    rng: np.random.Generator,
) -> Estimate:
    """With too few points for every box, the first coordinate of each chooses its box."""
    layout, ends = design.layout(n, boxes.dim), np.cumsum(shares) / shares.sum()
    shares = np.diff(ends, prepend=0.0)
    tally, log_density = Tally(layout), log_abs(shares) - boxes.log_volume
    for u in design.generate(layout, boxes.dim, rng):
        index = np.minimum(np.searchsorted(ends, u[:, 0]), boxes.n_boxes - 1)
        u = np.column_stack([np.clip(1 - (ends[index] - u[:, 0]) / shares[index], 0, 1), u[:, 1:]])
        for batch, _ in _batches(evaluator, boxes, u, index, log_density):
            tally.add(batch.weighted(), batch.at_edge)
    return tally.estimate()
