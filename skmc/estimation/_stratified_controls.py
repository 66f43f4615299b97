"""Control variates for independent points in strata that hold unequal numbers of them."""

from collections.abc import Sequence

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc._weights import finite_or_zero
from skmc.estimation._controls import corrected, pseudo_inverse, rescaling, side_by_side
from skmc.estimation._estimate import Estimate
from skmc.estimation._pooling import pool
from skmc.estimation._tally import StrataTally
from skmc.problem import Scaled

# A variance from sums of products is known to this share of the one before the controls.
_CANCELLATION = 1e-13


@kernel
def _contrasts(rows: Array, strata: Array, counts: Array, seen: Array, means: Array) -> None:
    """Replace rows by Helmert's contrasts, whose squares sum to count times variance."""
    for i in range(rows.shape[0]):
        s = strata[i]
        seen[s] += 1
        weight = np.sqrt((seen[s] - 1) / seen[s] * counts[s] / max(counts[s] - 1, 1))
        for j in range(rows.shape[1]):
            gap = rows[i, j] - means[s, j]
            means[s, j] += gap / seen[s]
            rows[i, j] = gap * weight


class ControlledStrataTally:
    """A `StrataTally` that also sums the products which a regression within strata needs."""

    def __init__(self, counts: Array) -> None:
        self.counts = np.asarray(counts, dtype=np.int64)
        self.plain = StrataTally(len(counts), int(self.counts.sum()))
        self._seen = np.zeros_like(self.counts)
        self.n_controls = 0

    def add(
        self, values: Scaled, controls: Scaled, strata: Array, at_edge: Array | None = None
    ) -> None:
        """Take values and controls of mean zero, with the index of each row's stratum."""
        self.plain.add(values, strata, at_edge)
        block, k = side_by_side(values, controls), controls.mantissa.shape[1]
        if not self.n_controls:
            self.n_controls, self.log_scale = k, block.log_scale
            self._means = np.zeros((len(self.counts), len(self.log_scale)))
            self._products = np.zeros((k, len(self.log_scale)))
            self._squares = np.zeros(len(self.log_scale))
        self.rescale(block.log_scale)
        rows = block.at_scale(self.log_scale)
        _contrasts(rows, strata, self.counts, self._seen, self._means)
        self._products += rows[:, -k:].T @ rows
        self._squares += np.einsum("ij,ij->j", rows, rows)

    def rescale(self, log_scale: Array) -> None:
        """Raise the scale to at least this."""
        if (log_scale > self.log_scale).any():
            self.log_scale, factor = rescaling(self.log_scale, log_scale)
            self._means *= factor
            self._products *= factor * factor[-self.n_controls :, None]
            self._squares *= factor**2

    def _regression(self) -> tuple[Array, Array]:
        k = self.n_controls
        inverse, _ = pseudo_inverse(self._products[:, -k:], self.counts.sum() - len(self.counts))
        return inverse @ self._products[:, :-k], inverse

    def estimate(self, other: "ControlledStrataTally", *, tail: bool = True) -> Estimate:
        """Return the estimate with the slopes of a tally on the same scale: this or another."""
        k, n = self.n_controls, float(self.counts.sum())
        plain, (slopes, inverse) = self.plain.estimate(tail=tail), other._regression()
        plain.mean, plain.std_error = plain.at_scale(finite_or_zero(self.log_scale[:-k]))
        plain.log_scale = self.log_scale[:-k]
        control_means = self.counts @ self._means[:, -k:] / n
        explained = 2 * self._products[:, :-k] - self._products[:, -k:] @ slopes
        squares = self._squares[:-k]
        left = np.maximum(squares - (slopes * explained).sum(axis=0), _CANCELLATION * squares)
        variance = left / n**2
        if other is self:
            free = max(n - len(self.counts), k + 1)
            variance *= free / (free - k) * (1 + n * control_means @ inverse @ control_means)
        mean = plain.mean - control_means @ slopes
        better = Estimate(mean, np.sqrt(variance), plain.log_scale, plain.dof)
        use = np.asarray(slopes.any(axis=0))
        return corrected(plain, better, use, only_if_narrower=other is self)


def cross_fitted(halves: Sequence[ControlledStrataTally], *, tail: bool = True) -> Estimate:
    """Pool two independent tallies, each with the other's slopes; one alone uses its own."""
    if len(halves) == 1:
        return halves[0].estimate(halves[0], tail=tail)
    first, second = halves
    first.rescale(second.log_scale)
    second.rescale(first.log_scale)
    estimates = [first.estimate(second, tail=tail), second.estimate(first, tail=tail)]
    pooled = pool(estimates, np.array([0.5, 0.5]))
    pooled.concerns = pooled.concerns or estimates[0].concerns
    return pooled
