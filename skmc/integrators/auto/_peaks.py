"""Peaks that a mixture lacks: a valley test picks the starts, and each summit gets a normal.

Tempering starves a mode that is narrower than its rivals, since at low powers it holds next to no
mass. An optimizer needs only one start in its basin (Owen and Zhou, 1999, §7).
"""

from collections.abc import Callable

import numpy as np

from skmc._optimize import maximize_many
from skmc._typing import Array
from skmc.proposals._ellipsoids import Ellipsoids, lower_roots
from skmc.proposals._em import expect

Height = Callable[[Array], Array]

_REACH = 37.0
_BRACKETING_STEPS = 7
_PROBE_STEP = 0.12
_STEPS_PER_CLIMB = 12
_MIN_LOG_SHARE = np.log(1e-7)


def beyond_valleys(
    z: Array, heights: Array, mixture: Ellipsoids, height: Height, n_starts: int
) -> Array:
    """Return spread-out points from which a short step towards the nearest component descends."""
    nearest = mixture.means[np.argmax(expect(mixture, z.T)[1], axis=0)]
    falls = heights - height(z + _PROBE_STEP * (nearest - z))
    z = z[falls > 0.1][np.argsort(-heights[falls > 0.1], kind="stable")][:512]
    if len(z) <= 1:
        return z
    # A point far from every higher one is likely the best of its own basin.
    lengths = np.einsum("ij,ij->i", z, z)
    distances = lengths + lengths[:, None] - 2 * z @ z.T
    distances[np.triu_indices(len(z))] = np.inf
    isolation = distances.min(axis=1) / np.sqrt(np.arange(1, len(z) + 1))
    return z[np.argsort(-isolation, kind="stable")[:n_starts]]


def _widths(height: Height, peak: Array, top: float) -> tuple[Array, Array, int]:
    """Find along each axis a step over which the height falls by about a half.

    Returns the steps, the mean fall at each, and the evaluations spent.
    """
    dim = len(peak)
    steps, falls, searching, spent = np.full(dim, 0.1), np.zeros(dim), np.arange(dim), 0
    for attempt in range(_BRACKETING_STEPS):
        if attempt:
            ratio = np.sqrt(0.5 / np.maximum(falls[searching], 1e-300))
            steps[searching] *= np.clip(ratio, 1e-2 / attempt if attempt < 4 else 0.5, 8)
        offsets = np.zeros((len(searching), dim))
        offsets[np.arange(len(searching)), searching] = steps[searching]
        sides = height(np.concatenate([peak + offsets, peak - offsets])).reshape(2, -1)
        # Beside a cliff, the other side alone tells the width.
        falls[searching] = top - np.where(np.isfinite(sides).all(0), sides.mean(0), sides.max(0))
        spent += sides.size
        searching = np.flatnonzero(~((falls > 0.1) & (falls < 2.5)) & ((steps < 4) | (falls > 2.5)))
        if not len(searching):
            break
    return steps, np.clip(falls, 0.1, 1e4), spent


def laplace_cost(dim: int) -> int:
    """Return the most that `_laplace` needs for a diagonal fit."""
    return 2 * dim * _BRACKETING_STEPS


def cost_of_climbs(count: int, dim: int) -> int:
    """Return about what `add_peaks` needs to climb from so many starts and fit a summit."""
    return count * _STEPS_PER_CLIMB * (dim + 2) + laplace_cost(dim) + dim**2


def climbs_within(budget: int, dim: int) -> int:
    """Return the number of climbs that a budget pays for."""
    return (budget - cost_of_climbs(0, dim)) // (_STEPS_PER_CLIMB * (dim + 2))


def _laplace(height: Height, peak: Array, top: float, budget: int) -> tuple[Array, int]:
    """Return the Cholesky factor of a normal that matches a peak, and the evaluations spent."""
    dim = len(peak)
    steps, falls, spent = _widths(height, peak, top)
    curvature = np.diag(2 * falls)
    if dim > 1 and dim * (dim - 1) <= budget - spent:
        for i in range(1, dim):
            offsets = np.diag(steps)[:i] + np.diag(steps)[i]
            both = top - height(np.concatenate([peak + offsets, peak - offsets])).reshape(
                2, -1
            ).mean(0)
            curvature[i, :i] = np.where(np.isfinite(both), both - falls[i] - falls[:i], 0)
        spent += dim * (dim - 1)
    spectrum, axes = np.linalg.eigh(curvature)
    # A direction with no curvature gets about the width of the domain's own measure.
    spectrum = np.maximum(np.abs(spectrum), np.maximum(steps**2 @ axes**2 / 4, 1e-15))
    return lower_roots(steps[:, None] * axes / np.sqrt(spectrum)), spent


def add_peaks(
    mixture: Ellipsoids | None,
    log_total: float,
    starts: Array,
    height: Height,
    budget: int,
    spent: Callable[[], int],
) -> Ellipsoids | None:
    """Climb from the starts; return the mixture with a normal on each new peak, or None if none is.

    ``height`` is the log target, ``log_total`` the log of the mass that the mixture stands for,
    and ``spent()`` counts the evaluations so far.
    """
    dim, limit = starts.shape[1], spent() + budget
    climbing = max(budget - min(laplace_cost(dim) + dim**2, budget // 2), 0)
    peaks, tops = maximize_many(
        height,
        starts,
        climbing,
        -_REACH,
        _REACH,
        scale=0.3,
        tolerance=0.02,
        max_iterations=20 + 3 * dim,
    )
    is_changed = False
    for index in np.argsort(-tops, kind="stable"):
        peak, top = peaks[index], tops[index]
        if not np.isfinite(top) or limit - spent() < laplace_cost(dim):
            break
        if mixture is not None:
            excess = top - log_total - expect(mixture, peak[:, None])[0][0]
            if excess < 2.5 + dim / 8:
                continue
        root = _laplace(height, peak, top, limit - spent())[0]
        found = Ellipsoids.of(np.ones(1), peak[None], root[None])
        log_mass = top + found.log_volumes[0] + dim / 2 * np.log(2 * np.pi)
        if mixture is not None and log_mass < log_total + _MIN_LOG_SHARE:
            continue
        shares = np.exp(np.array([log_total, log_mass]) - np.logaddexp(log_total, log_mass))
        if mixture is not None and shares[0] > 1e-12:
            found = Ellipsoids.join([mixture.scaled(shares[0]), found.scaled(shares[1])])
        mixture, log_total, is_changed = found, np.logaddexp(log_total, log_mass), True
    return mixture if is_changed else None
