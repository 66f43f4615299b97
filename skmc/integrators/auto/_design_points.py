"""An event's design points: the nearest point of each of its regions, in normal scores.

The iteration of Hasofer, Lind, Rackwitz and Fiessler moves to the nearest point of the score's
tangent plane. It needs a score with a gradient, and then finds a region in a few steps in any
dimension, so that a system with many ways to fail keeps them all.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from skmc._typing import Array
from skmc._weights import normalize
from skmc.proposals._ellipsoids import Ellipsoids

_MAX_POINTS = 48
_AT_ONCE = 6
_MAX_STEPS = 6
_STEP = 1e-5
_SETTLED = 0.1
_MAX_FAILURES = 3


def _descend(margin: Callable[[Array], Array], z: Array) -> Array:
    """Return those of the starts that settle on the boundary, where they settle."""
    dim, settled = z.shape[1], [z[:0]]
    for _ in range(_MAX_STEPS):
        around = z[:, None, :] + _STEP * np.eye(dim + 1, dim, -1)
        values = margin(around.reshape(-1, dim)).reshape(len(z), -1)
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) / _STEP
            reach = ((slopes * z).sum(axis=1) - values[:, 0]) / (slopes**2).sum(axis=1)
            moved = slopes * reach[:, None]
        is_near = np.abs(moved).max(axis=1) < 37
        is_still = np.linalg.norm(np.where(is_near[:, None], moved - z, 1), axis=1) < _SETTLED
        settled.append(moved[is_still])
        if not len(z := moved[is_near & ~is_still]):
            break
    return np.concatenate(settled)


def design_points(
    margin: Callable[[Array], Array], hits: Array, room: Callable[[], int]
) -> tuple[Ellipsoids | None, bool]:
    """Return a standard normal on each design point found, and whether they explain all the hits.

    ``margin`` is the score less the threshold, ``hits`` are points inside the event, and ``room()``
    gives the evaluations left.
    """
    dim, failures, is_whole = hits.shape[1], 0, True
    found: list[Array] = []
    while len(hits) and len(found) < _MAX_POINTS and failures < _MAX_FAILURES:
        count = min(_AT_ONCE, room() // (_MAX_STEPS * (dim + 1)))
        if count < 1:
            break
        before, starts, hits = len(found), hits[:count], hits[count:]
        for point in _descend(margin, starts):
            if all(np.linalg.norm(point - other) > 1 for other in found):
                found.append(point)
                hits = hits[hits @ point < 0.9 * point @ point]
        failures += len(found) == before
        is_whole &= all(any(start @ p >= 0.9 * p @ p for p in found) for start in starts)
    if not found:
        return None, False
    weights = normalize(special.log_ndtr(-np.linalg.norm(found, axis=1)))
    kept = weights > 1e-6
    roots = np.tile(np.eye(dim), (int(kept.sum()), 1, 1))
    return Ellipsoids.of(weights[kept], np.array(found)[kept], roots), is_whole and not len(hits)
