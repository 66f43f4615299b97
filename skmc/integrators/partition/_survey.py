"""Evaluating for an adaptive cubature: the rule in new boxes, and spot checks between boxes."""

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc.designs._base import block_rows
from skmc.integrators import _pipe
from skmc.integrators.partition._partition import LARGEST, SMALLEST
from skmc.integrators.partition._rules import PROBE_INSET, make_rule
from skmc.integrators.partition._subdivision import Sightings, Subdivision, Tree
from skmc.problem import Evaluator, Scaled

_MAX_VALUES_AT_ONCE = 2**21


@kernel
def _spread(nodes: Array, low: Array, high: Array, points: Array) -> None:
    """Scale the nodes into each box, a rounding or two inside its faces."""
    for node in range(nodes.shape[0]):
        for box in range(low.shape[0]):
            for j in range(low.shape[1]):
                a, b = low[box, j], high[box, j]
                x = (a + b) / 2 + nodes[node, j] * ((b - a) / 2)
                points[node, box, j] = min(max(x, a * (1 + 2.0**-52)), b * (1 - 2.0**-53))


class Survey:
    """Fills a `Subdivision` with evaluations of one integrand, within a budget."""

    def __init__(self, evaluator: Evaluator, budget: int, start: Subdivision | Tree) -> None:
        """Go on with a subdivision of this integrand, in place, or evaluate all boxes of a tree."""
        self.evaluator, self.remaining = evaluator, budget
        self.rule = make_rule(evaluator.dim)
        self.size = len(self.rule.nodes)
        if isinstance(start, Subdivision):
            self.state = start
            return
        first = self._evaluate(self._points(start, np.arange(1)))
        self.state = Subdivision.blank(start, len(first[0].log_scale))
        self.state.found.volume[:] = start.boxes.volume
        self._digest(np.arange(1), *first)
        self._apply_rule(np.arange(1, start.boxes.n_boxes))
        self._visit_peaks()

    def _points(self, tree: Tree, rows: Array) -> Array:
        points = np.empty((self.size, len(rows), tree.boxes.dim))
        _spread(self.rule.nodes, *tree.boxes.take(rows), points)
        return points.reshape(-1, tree.boxes.dim)

    def _evaluate(self, points: Array) -> tuple[Scaled, Array | None]:
        self.remaining -= len(points)
        parts = [(b.weighted(), b.at_edge) for b in _pipe.evaluate(self.evaluator, points)]
        if len(parts) == 1:
            return parts[0]
        edges = [np.zeros(len(b.mantissa), dtype=bool) if e is None else e for b, e in parts]
        return Scaled.concatenate([block for block, _ in parts]), np.concatenate(edges)

    def _on_scale(self, block: Scaled) -> Array:
        self.state.n_evals += len(block.mantissa)
        self.state.make_room(block.log_scale)
        return block.at_scale(self.state.log_scale)

    def _apply_rule(self, rows: Array) -> None:
        state = self.state
        n_points = min(block_rows(state.boxes.dim), _MAX_VALUES_AT_ONCE // len(state.log_scale))
        step = max(n_points // self.size, 1)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            self._digest(some, *self._evaluate(self._points(state.tree, some)))

    def _digest(self, rows: Array, block: Scaled, at_edge: Array | None) -> None:
        """Turn the values at the nodes of some boxes into their findings."""
        rule, found, dim, n = self.rule, self.state.found, self.state.boxes.dim, len(rows)
        flat = self._on_scale(block).reshape(self.size, -1)
        values, volume = flat.reshape(self.size, n, -1), found.volume[rows, None]
        mean, null = (rule.weights @ flat).reshape(2, n, -1)
        axial = flat[: rule.differences.shape[1]]
        fourth, even, odd = np.abs(rule.differences @ axial).reshape(3, dim, n, -1)
        least, most = values.min(axis=0), values.max(axis=0)
        # An odd misfit does no harm if it is smooth, but a large one betrays two opposite jumps.
        misfit = rule.margin * (even + odd * np.minimum(8 * odd / (most - least + SMALLEST), 1))
        error = np.maximum(np.abs(null), misfit.sum(axis=0)) * volume
        sizes = np.abs(values[2 * dim :])
        mass = sizes.mean(axis=0) * volume
        if at_edge is not None:
            at_edge = at_edge.reshape(self.size, n, 1)[2 * dim :]
            edge_mass = ((sizes * at_edge).mean(axis=0) * volume).sum(axis=0)
            self.state.edge_mass = np.maximum(self.state.edge_mass, edge_mass)
        found.value[rows], found.error[rows], found.mass[rows] = mean * volume, error, mass
        found.least[rows], found.most[rows] = least, most
        led: tuple[object, ...] = (..., 0)
        if values.shape[2] > 1:
            stride = 1 + len(found.mass) // 1024
            totals = found.mass[::stride].sum(axis=0) * stride + mass.sum(axis=0)
            found.lead[rows] = (error / (totals + SMALLEST)).argmax(axis=1)
            led = (slice(None), np.arange(n), found.lead[rows])
        leading = values[led]  # type: ignore[index]
        found.roughness[rows] = (fourth + 2 * misfit)[led].T * volume
        found.probes[rows] = leading[: 2 * dim].T
        found.extremes[rows] = np.column_stack([leading.argmin(axis=0), leading.argmax(axis=0)])

    def _visit_peaks(self) -> None:
        peaks, state = self.evaluator.integrand.peaks, self.state
        if peaks is None or not len(peaks := peaks[: self.remaining]):
            return
        points = np.clip(self.evaluator.domain.locate(peaks, "unit"), SMALLEST, LARGEST)
        values = self._on_scale(self._evaluate(points)[0])
        output = (np.abs(values) / (state.found.mass.sum(axis=0) + SMALLEST)).argmax(axis=1)
        value = values[np.arange(len(values)), output]
        state.sightings = state.sightings.joined(
            points, state.tree.locate(points), output, value, hint=True
        )

    def remember_extremes(self, rows: Array) -> None:
        """Keep the extreme nodes of boxes that are about to be halved, lest a peak be lost."""
        state, found = self.state, self.state.found
        boxes, lead = state.boxes.take(rows), found.lead[rows]
        points = boxes.centre + self.rule.nodes[found.extremes[rows].T] * (boxes.width / 2)
        value = np.concatenate([found.least[rows, lead], found.most[rows, lead]])
        state.sightings = state.sightings.joined(
            points.reshape(len(value), -1), np.tile(rows, 2), np.tile(lead, 2), value
        )

    def renew(self, families: Array) -> None:
        """Evaluate the parts of boxes that were halved; a column holds the parts of one box."""
        state, found, rows = self.state, self.state.found, families.ravel()
        before = Scaled(found.value[families[0]], state.log_scale)
        mass_before = Scaled(found.mass[rows], state.log_scale)
        self._apply_rule(rows)
        change = np.abs(found.value[families].sum(axis=0) - before.at_scale(state.log_scale))
        found.error[families] = np.maximum(found.error[families], change / len(families))
        lead = found.lead[rows]
        whole = mass_before.at_scale(state.log_scale)[np.arange(len(rows)), lead]
        kept = found.kept[rows] * np.minimum(found.mass[rows, lead] / (whole + SMALLEST), 2)
        found.kept[rows] = np.where(kept > 0.5, np.minimum(kept, 1), 1.0)
        found.age[rows] = np.where(kept > 0.5, found.age[rows] + len(families).bit_length() - 1, 0)
        sightings = state.sightings
        is_open = (found.excess(*sightings[1:4]) > 0) | sightings.is_hint
        state.sightings = Sightings(*(array[is_open] for array in sightings))

    def compare_neighbours(self, least_mass: Array) -> None:
        """Look across each face whose probe saw what the box on the other side did not.

        This finds the flank of a peak, or the corner of a step, that reaches a little way into a
        large box. A surprise is checked by one evaluation, since a jump may lie on the face itself.
        Surprises that could hide less than ``least_mass`` are left alone.
        """
        state, found, (low, high) = self.state, self.state.found, self.state.boxes
        dim = low.shape[1]
        reach = (high - low) * PROBE_INSET
        across = np.hstack([low - reach, high + reach])
        box, face = np.nonzero((across > 0) & (across < 1) & ~np.isnan(found.probes))
        points = state.boxes.centre[box]
        points[np.arange(len(box)), face % dim] = across[box, face]
        other, output, seen = state.tree.locate(points), found.lead[box], found.probes[box, face]
        doubt = found.excess(other, output, seen) * found.volume[other]
        doubt = doubt / (least_mass[output] + found.error[other, output] + SMALLEST)
        suspects = np.flatnonzero(doubt > 1)
        suspects = suspects[np.argsort(-doubt[suspects], kind="stable")]
        suspects = suspects[np.unique(other[suspects], return_index=True)[1]]
        suspects = suspects[
            ~np.isin(other[suspects], state.sightings.box[~state.sightings.is_hint])
        ]
        suspects = suspects[: min(self.remaining, _MAX_VALUES_AT_ONCE // len(least_mass))]
        if not len(suspects):
            return
        points, other, output = points[suspects], other[suspects], output[suspects]
        value = self._on_scale(self._evaluate(points)[0])[np.arange(len(points)), output]
        real = found.excess(other, output, value) > 0
        found.probes[box[suspects[~real]], face[suspects[~real]]] = np.nan
        state.sightings = state.sightings.joined(
            points[real], other[real], output[real], value[real]
        )
