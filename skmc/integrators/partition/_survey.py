"""Evaluating for an adaptive cubature: the rule in new boxes, and spot checks between boxes."""

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc._weights import finite_or_zero
from skmc.integrators import _pipe
from skmc.integrators.partition._direct import Direct
from skmc.integrators.partition._partition import LARGEST, SMALLEST, BoxSet
from skmc.integrators.partition._rules import PROBE_INSET, make_rule
from skmc.integrators.partition._subdivision import SpotValues, Subdivision, Tree
from skmc.problem import Evaluator, Scaled

_MAX_VALUES_AT_ONCE = 2**21
_MAX_POINTS_AT_ONCE = 2**16
_BLOCK_COORDINATES = 2**18


@kernel
def _spread(nodes: Array, centre: Array, half: Array, points: Array) -> None:
    for box in range(centre.shape[0]):
        for node in range(nodes.shape[0]):
            for j in range(nodes.shape[1]):
                points[box, node, j] = centre[box, j] + nodes[node, j] * half[box, j]


class Survey:
    """Fills a `Subdivision` with evaluations of one integrand, within a budget."""

    def __init__(self, evaluator: Evaluator, budget: int, start: Subdivision | Tree) -> None:
        """Go on with a subdivision of this integrand, in place, or evaluate all boxes of a tree."""
        self.evaluator, self.remaining = evaluator, budget
        self.rule = make_rule(evaluator.dim)
        self.size, dim = self.rule.nodes.shape
        self._inner = (np.arange(self.size) >= 2 * dim) / (self.size - 2 * dim)
        self._buffer = np.empty((max(_BLOCK_COORDINATES // (self.size * dim), 1), self.size, dim))
        if isinstance(start, Subdivision):
            self.state = start
            return
        first = self._at_nodes(start.boxes.take([0]))
        self.state = Subdivision.blank(start, len(first[0].log_scale))
        self.state.found.volume[:] = start.boxes.volume
        self._digest(np.arange(1), *first)
        self._apply_rule(np.arange(1, start.boxes.n_boxes))
        self._visit_peaks()

    def _at_nodes(self, boxes: BoxSet) -> tuple[Scaled, Array | None]:
        """Evaluate at the rule's nodes in each box, in blocks that fit the cache."""
        direct = Direct.of(self.evaluator.domain, boxes)
        parts: list[tuple[Scaled, Array | None]] = []
        boxes = boxes if direct is None else direct.boxes
        centre, half, step = boxes.centre, boxes.width / 2, len(self._buffer)
        for start in range(0, len(centre), step):
            rows = slice(start, start + step)
            points = self._buffer[: len(centre[rows])]
            _spread(self.rule.nodes, centre[rows], half[rows], points)
            if direct is not None:
                parts += direct.evaluate(self.evaluator, points.reshape(-1, boxes.dim))
                continue
            low, high = boxes.low[rows, None], boxes.high[rows, None]
            if (half[rows, None] < 2.0**-32 * high).any():
                # A probe that is rounded onto a face might land on a pole.
                np.clip(points, low * (1 + 2.0**-52), high * (1 - 2.0**-53), out=points)
            parts += self._through_domain(points.reshape(-1, boxes.dim))
        return self._joined(parts)

    def _through_domain(self, points: Array) -> list[tuple[Scaled, Array | None]]:
        return [(b.weighted(), b.at_edge) for b in _pipe.evaluate(self.evaluator, points)]

    def _joined(self, parts: list[tuple[Scaled, Array | None]]) -> tuple[Scaled, Array | None]:
        self.remaining -= sum(len(block.mantissa) for block, _ in parts)
        if len(parts) == 1:
            return parts[0]
        values = Scaled.concatenate([block for block, _ in parts])
        if all(at_edge is None for _, at_edge in parts):
            return values, None
        edges = [np.zeros(len(b.mantissa), dtype=bool) if e is None else e for b, e in parts]
        return values, np.concatenate(edges)

    def _evaluate(self, points: Array) -> Array:
        return self._on_scale(self._joined(self._through_domain(points))[0])

    def _on_scale(self, block: Scaled) -> Array:
        self.state.n_evals += len(block.mantissa)
        self.state.make_room(block.log_scale)
        values = block.mantissa
        values *= np.exp(block.log_scale - finite_or_zero(self.state.log_scale))
        return values

    def _apply_rule(self, rows: Array) -> None:
        n_points = min(_MAX_POINTS_AT_ONCE, _MAX_VALUES_AT_ONCE // len(self.state.log_scale))
        step = max(n_points // self.size, 1)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            self._digest(some, *self._at_nodes(self.state.boxes.take(some)))

    def _digest(self, rows: Array, block: Scaled, at_edge: Array | None) -> None:
        """Turn the values at the nodes of some boxes into their findings."""
        rule, found, dim, n = self.rule, self.state.found, self.state.boxes.dim, len(rows)
        # A row for each box and output, and a column for each node.
        values = (
            self._on_scale(block).reshape(n, self.size, -1).swapaxes(1, 2).reshape(-1, self.size)
        )
        volume, every = found.volume[rows, None], np.arange(len(values))
        mean, null = (rule.weights @ values.T).reshape(2, n, -1)
        axial = values[:, : rule.differences.shape[1]]
        fourth, even, odd = np.abs(rule.differences @ axial.T).reshape(3, dim, -1)
        extremes = np.array([values.argmin(axis=1), values.argmax(axis=1)])
        least, most = values[every, extremes]
        # An odd misfit does no harm if it is smooth, but a large one betrays two opposite jumps.
        misfit = rule.margin * (even + odd * np.minimum(8 * odd / (most - least + SMALLEST), 1))
        error = np.maximum(np.abs(null), misfit.sum(axis=0).reshape(n, -1)) * volume
        probes, sizes = values[:, : 2 * dim].copy(), np.abs(values, out=values)
        mass = (sizes @ self._inner).reshape(n, -1) * volume
        if at_edge is not None:
            at_edge = at_edge.reshape(n, -1) * self._inner * volume
            edge_mass = np.einsum("bkp,bp->k", sizes.reshape(n, -1, self.size), at_edge)
            self.state.edge_mass = np.maximum(self.state.edge_mass, edge_mass)
        found.value[rows], found.error[rows], found.mass[rows] = mean * volume, error, mass
        found.least[rows], found.most[rows] = least.reshape(n, -1), most.reshape(n, -1)
        led = every
        if len(values) > n:
            stride = 1 + len(found.mass) // 1024
            totals = found.mass[::stride].sum(axis=0) * stride + mass.sum(axis=0)
            found.lead[rows] = (error / (totals + SMALLEST)).argmax(axis=1)
            led = every[:: mass.shape[1]] + found.lead[rows]
        found.roughness[rows] = (fourth + 2 * misfit).T[led] * volume
        found.probes[rows], found.extremes[rows] = probes[led], extremes.T[led]

    def _visit_peaks(self) -> None:
        peaks, state = self.evaluator.integrand.peaks, self.state
        if peaks is None or not len(peaks := peaks[: self.remaining]):
            return
        points = np.clip(self.evaluator.domain.locate(peaks, "unit"), SMALLEST, LARGEST)
        values = self._evaluate(points)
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
        unexplained = np.maximum(2 * change - found.error[families].sum(axis=0), 0)
        found.error[families] += unexplained / len(families)
        lead = found.lead[rows]
        whole = mass_before.at_scale(state.log_scale)[np.arange(len(rows)), lead]
        kept = found.kept[rows] * np.minimum(found.mass[rows, lead] / (whole + SMALLEST), 2)
        found.kept[rows] = np.where(kept > 0.5, np.minimum(kept, 1), 1.0)
        found.age[rows] = np.where(kept > 0.5, found.age[rows] + len(families).bit_length() - 1, 0)
        sightings = state.sightings
        is_open = (found.excess(*sightings[1:4]) > 0) | sightings.is_hint
        state.sightings = SpotValues(*(array[is_open] for array in sightings))

    def compare_neighbours(self, allowed: Array) -> None:
        """Look across each face whose probe saw what the box on the other side did not.

        This finds the flank of a peak, or the corner of a step, that reaches a little way into a
        large box. A surprise is checked by one evaluation, since a jump may lie on the face itself.
        Surprises that could hide less than ``allowed``, per box and output, are left alone.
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
        doubt = doubt / (allowed[other, output] + SMALLEST)
        if not len(suspects := np.flatnonzero(doubt > 1)):
            return
        suspects = suspects[np.argsort(-doubt[suspects], kind="stable")]
        suspects = suspects[np.unique(other[suspects], return_index=True)[1]]
        suspects = suspects[: min(self.remaining, _MAX_VALUES_AT_ONCE // allowed.shape[1])]
        if not len(suspects):
            return
        box, face = box[suspects], face[suspects]
        points, other, output = points[suspects], other[suspects], output[suspects]
        value = self._evaluate(points)[np.arange(len(points)), output]
        excess = found.excess(other, output, value)
        real, is_jump = (
            excess > 0,
            2 * excess < found.excess(other, output, found.probes[box, face]),
        )
        found.probes[box[is_jump], face[is_jump]] = np.nan
        state.sightings = state.sightings.joined(
            points[real], other[real], output[real], value[real]
        )
