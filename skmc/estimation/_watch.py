"""Diagnostics of the weighted values, gathered as they stream past, and the verdict on them."""

import numpy as np

from skmc._typing import Array
from skmc._weights import finite_or_zero, log_abs
from skmc.estimation._estimate import Estimate
from skmc.problem import Scaled

ALL_ZERO = (
    "Every value was zero. If the integrand is not zero everywhere, raise the budget, narrow the "
    "domain, give peaks, or pass log=True if it underflows."
)
MIN_EFFECTIVE_SIZE = 30.0
MAX_TAIL_INDEX = 0.7
_LARGEST_LOG = 1e15
_MAX_TAILS_WATCHED = 16
_MAX_TAIL_LENGTH = 1024
_MIN_TAIL_LENGTH = 20
# A tail matters only where a handful of points carry the variance.
_FEW_POINTS = 10.0
# Values within this factor of their mean are a ripple on it, whatever their tail index.
_RIPPLE = 10.0


def pareto_index(largest: Array) -> float:
    """Estimate the shape k of a generalized Pareto tail from its largest values.

    This is the fit of Zhang and Stephens (2009), as Vehtari et al. (2024) use it. The variance is
    infinite for k ≥ 1/2, and the mean for k ≥ 1. Ties and short tails give NaN.
    """
    ordered = np.sort(largest)
    excess = ordered[1:] - ordered[:1]
    n = len(excess)
    if n < _MIN_TAIL_LENGTH or excess[n // 4] <= 1e-12 * ordered[n // 4 + 1]:
        return np.nan
    excess = excess / excess[-1]
    count = 20 + int(np.sqrt(n))
    quartile = max(excess[n // 4], 1e-300)
    rates = 1 + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        profile = np.nan_to_num(n * (np.log(-rates / shapes) - shapes - 1), nan=-np.inf)
    weights = np.exp(profile - profile.max())
    shape = np.log1p(-(rates @ (weights / weights.sum())) * excess).mean()
    return float((n * shape + 5) / (n + 10))


class Watch:
    """Watches values whose plain mean is the estimate. Memory does not grow with their number."""

    def __init__(self, n_expected: int) -> None:
        self._tail_length = int(min(n_expected / 5, 3 * n_expected**0.5, _MAX_TAIL_LENGTH)) + 1
        self._tails: dict[int, Array] = {}
        self.n = 0
        self.log_scale: Array = np.array(-np.inf)
        self._sums: Array = np.zeros((3, 1))

    def add(self, block: Scaled, at_edge: Array | None = None) -> None:
        """Take a block of values; ``at_edge`` marks points too near a limit to be resolved."""
        log_scale = np.maximum(self.log_scale, block.log_scale)
        old, new = (
            np.exp(s - finite_or_zero(log_scale)) for s in (self.log_scale, block.log_scale)
        )
        size = np.abs(block.mantissa)
        edge = size[:0] if at_edge is None else size[at_edge]
        sums = [size.sum(axis=0) * new, np.einsum("ij,ij->j", size, size) * new**2]
        self._sums = self._sums * [old, old**2, old] + [*sums, edge.sum(axis=0) * new]
        self.n += len(size)
        if size.shape[1] > _MAX_TAILS_WATCHED:
            top = finite_or_zero(log_scale.max())
            self._keep_largest(0, size @ np.exp(block.log_scale - top), float(top))
        else:
            for j in np.flatnonzero(np.isfinite(block.log_scale)):
                self._keep_largest(int(j), size[:, j], block.log_scale[j])
        self.log_scale = log_scale

    def _keep_largest(self, column: int, size: Array, log_scale: float) -> None:
        kept, length = self._tails.get(column, np.empty(0)), self._tail_length
        bar = np.exp(min(kept.min() - log_scale, 700.0)) if len(kept) == length else 0.0
        kept = np.concatenate([kept, log_abs(size[size > bar]) + log_scale])
        self._tails[column] = np.partition(kept, -length)[-length:] if len(kept) > length else kept

    @property
    def effective_size(self) -> Array:
        """Kish's effective sample size per output."""
        return self._sums[0] ** 2 / np.maximum(self._sums[1], 1e-300)

    @property
    def mean_size(self) -> Array:
        """The mean absolute value per output, over ``exp(log_scale)``."""
        return self._sums[0] / self.n

    def _worst_tail(self) -> tuple[float, bool]:
        """Return the largest tail index, and whether any tail is both heavy and thinly seen."""
        indices, heavy = [], False
        for column, kept in self._tails.items():
            if len(kept) <= _MIN_TAIL_LENGTH:
                continue
            largest = np.exp(kept - kept.max())
            index = pareto_index(largest)
            if not np.isnan(index):
                indices.append(index)
                squares = (largest - largest.min()) ** 2
                carried_by_few = squares.sum() ** 2 < _FEW_POINTS * (squares @ squares)
                matters = self._tail_sets_variance(column, kept, squares)
                heavy |= bool(index > MAX_TAIL_INDEX and carried_by_few and matters)
        return max(indices, default=np.nan), heavy

    def _tail_sets_variance(self, column: int, kept: Array, squares: Array) -> bool:
        if len(self.log_scale) > _MAX_TAILS_WATCHED:
            return True
        total, total_squares, _ = self._sums[:, column]
        if np.exp(kept.max() - self.log_scale[column]) < _RIPPLE * total / self.n:
            return False
        scatter = total_squares - total**2 / self.n
        return bool(squares.sum() * np.exp(2 * (kept.max() - self.log_scale[column])) > scatter / 4)

    def judge(self, estimate: Estimate, *, tail: bool = True) -> Estimate:
        """Add diagnostics, concerns and the rounding floor to the estimate, and return it."""
        total, _, edge = self._sums
        alive = total > 0
        to_estimate = np.exp(np.minimum(self.log_scale - finite_or_zero(estimate.log_scale), 700))
        estimate.allow_for_rounding(total / self.n * to_estimate)
        size = float(self.effective_size[alive].min()) if alive.any() else 0.0
        index, heavy = self._worst_tail() if tail else (np.nan, False)
        estimate.diagnostics.update(effective_sample_size=size, pareto_k=index)
        if len(total) == 1 and self._tails:
            estimate.diagnostics["log_largest_weight"] = float(self._tails[0].max())
        if not alive.any():
            estimate.concerns.append(ALL_ZERO)
        elif np.abs(self.log_scale[alive]).max() > _LARGEST_LOG:
            estimate.concerns.append(
                "The integrand's logarithm is too large in size to keep any digit after the point. "
                "Return -inf where it is zero, or take a constant out of it."
            )
        elif size < min(MIN_EFFECTIVE_SIZE, self.n / 2):
            sparse = np.flatnonzero(alive & (self.effective_size < MIN_EFFECTIVE_SIZE))
            where = "" if len(total) == 1 else f" in {len(sparse)} of the outputs"
            if where:
                estimate.diagnostics["sparse_outputs"] = sparse
            estimate.concerns.append(
                f"Only about {size:.2g} of {self.n} points carry the integral{where}. Raise n, "
                "give peaks, or use a method that adapts to this shape."
            )
        elif heavy:
            estimate.concerns.append(
                f"The weighted values have a heavy tail (Pareto k = {index:.2f}, above "
                f"{MAX_TAIL_INDEX}), so the error is too small or the integral diverges. Raise n, "
                "or use a proposal with heavier tails."
            )
        if (edge / self.n * to_estimate > np.maximum(estimate.std_error, 1e-300)).any():
            share = float((edge / np.where(alive, total, 1.0)).max())
            estimate.concerns.append(
                f"A share of {share:.2g} of the integral lies where floating point cannot resolve "
                "the domain's limits, so it may diverge. Check that it is finite, and move any "
                "singularity to 0 by a change of variable."
            )
        return estimate
