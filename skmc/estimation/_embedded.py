"""Sloan and Joe's (1994, ch. 10) estimate of the error of an embedded lattice rule.

Leaving out the copies that are moved along one axis gives a rule of half the size. The estimate is
the root mean square, over the axes, of the differences between those rules and the whole one.
"""

import numpy as np

from skmc._typing import Array
from skmc._weights import finite_or_zero
from skmc.designs._lattice import EmbeddedLayout
from skmc.estimation._controls import rescaling
from skmc.estimation._estimate import Estimate
from skmc.problem import Scaled


class EmbeddedError:
    """Accumulates the differences, in the order of the layout, and averages over its replicates."""

    def __init__(self, layout: EmbeddedLayout) -> None:
        self.layout, self._n = layout, 0
        self._log_scale: Array = np.array(-np.inf)
        self._differences: Array = np.zeros((layout.n_doubled, 1))
        self._squares: Array = np.zeros(1)

    def add(self, block: Scaled) -> None:
        size, doubled = self.layout.unit_size, self.layout.n_doubled
        self._log_scale, factor = rescaling(self._log_scale, block.log_scale)
        self._differences, self._squares = self._differences * factor, self._squares * factor**2
        rows = block.at_scale(self._log_scale)
        for part in np.split(rows, range(size - self._n % size, len(rows), size)):
            copies = (self._n % size + np.arange(len(part))) // (size >> doubled)
            firsts = np.flatnonzero(np.diff(copies, prepend=-1))
            signs = 1 - 2 * ((copies[firsts] >> np.arange(doubled)[:, None]) & 1)
            self._differences += signs @ np.add.reduceat(part, firsts) / size
            self._n += len(part)
            if self._n % size == 0:
                self._squares += (self._differences**2).mean(axis=0)
                self._differences[:] = 0

    def relative_to(self, estimate: Estimate) -> float:
        """Return the error of one replicate over the value, at its worst among the outputs."""
        value = np.abs(estimate.at_scale(finite_or_zero(self._log_scale))[0])
        error = np.sqrt(self._squares / self.layout.n_units)
        return float((error / np.maximum(value, 1e-300)).max())
