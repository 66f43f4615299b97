"""Standard normal scores from the unit cube, with the first coordinate alone setting the radius."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from skmc._typing import Array

_REACH = 8.3


@lru_cache(maxsize=32)
def _log_radius_table(dim: int) -> CubicSpline:
    z = np.linspace(-_REACH, _REACH, 1025)
    tail = special.ndtr(-np.abs(z))
    half = np.where(z < 0, special.gammaincinv(dim / 2, tail), special.gammainccinv(dim / 2, tail))
    return CubicSpline(z, np.log(2 * half) / 2)


def polar_scores(u: Array) -> Array:
    """Map rows of uniforms, in two or more dimensions, to standard normal ones."""
    dim = u.shape[1]
    radius = np.exp(_log_radius_table(dim)(np.clip(special.ndtri(u[:, 0]), -_REACH, _REACH)))
    scores = np.empty(u.shape)
    share: Array | float = 0.0
    if dim > 2:
        # The length of these normals is spare, and sets their share of the squared radius.
        normals = special.ndtri(u[:, 2:])
        squared = np.maximum(np.einsum("ij,ij->i", normals, normals), 1e-200)
        share = special.gammainc(dim / 2 - 1, squared / 2) ** (2 / (dim - 2))
        np.multiply(normals, (radius * np.sqrt(share / squared))[:, None], out=scores[:, 2:])
    rest, angle = radius * np.sqrt(1 - share), 2 * np.pi * u[:, 1]
    scores[:, 0], scores[:, 1] = rest * np.cos(angle), rest * np.sin(angle)
    return scores


def radius_levels(scores: Array) -> Array:
    """Return the first coordinate from which `polar_scores` gives these rows, as a column."""
    return special.gammainc(scores.shape[1] / 2, np.einsum("ij,ij->i", scores, scores) / 2)[:, None]
