"""Cubature rules on [-1, 1]^d, with the differences that judge them.

One dimension has the 15-point Kronrod extension of the 7-point Gauss rule. Higher ones have the
rule of degree 7 by Genz and Malik (1980), which embeds one of degree 5. Neither has a node near a
face, so a jump there would pass unseen. Two *probes* per axis, just inside the centres of the
faces, are therefore compared with the polynomial through the nodes on that axis.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from skmc._typing import Array

MAX_DIM = 20
#: The distance from a probe to its face, as a share of the box's width.
PROBE_INSET = 2.0**-16
_GAUSS_POINTS = 7


class Rule(NamedTuple):
    """Nodes, and weights that give a box's mean value and the figures that judge it.

    Attributes
    ----------
    nodes : ndarray of shape (n_nodes, d)
        First the probes, below and then above on each axis; then the nodes on the axes.
    weights : ndarray of shape (2, n_nodes)
        The rule, and its difference from the embedded rule.
    differences : ndarray of shape (3 * d, n_axial)
        Per axis: the fourth difference, then the sum and the difference of the probes' misfits.
    margin : float
        The share of the width that lies beyond the outermost node at each end.
    degree : int
    """

    nodes: Array
    weights: Array
    differences: Array
    margin: float
    degree: int


def rule_size(dim: int) -> int:
    """Return the number of evaluations per box."""
    return 2 * dim + (2 * _GAUSS_POINTS + 1 if dim == 1 else 2**dim + 2 * dim * (dim + 1) + 1)


def _matching(nodes: Array, moments: Array) -> Array:
    """Return the weights that give the Legendre polynomials these values."""
    return np.linalg.solve(legendre.legvander(nodes, len(nodes) - 1).T, moments)


def _gauss_kronrod() -> tuple[Array, Array, Array]:
    """The new nodes are the roots of the polynomial that is orthogonal under the weight P_n."""
    n = _GAUSS_POINTS
    gauss, gauss_weights = legendre.leggauss(n)
    x, w = legendre.leggauss(2 * n)
    basis = legendre.legvander(x, n + 1)
    products = (basis[:, 1::2] * (w * basis[:, n])[:, None]).T @ basis[:, ::2]
    stieltjes = np.zeros(n + 2)
    stieltjes[::2] = [*np.linalg.solve(products[:, :-1], -products[:, -1]), 1.0]
    roots = legendre.legroots(stieltjes).real
    roots -= legendre.legval(roots, stieltjes) / legendre.legval(roots, legendre.legder(stieltjes))
    nodes = np.concatenate([gauss, (roots - roots[::-1]) / 2])
    weights = _matching(nodes, np.eye(len(nodes))[0])
    return nodes[:, None], weights, np.pad(gauss_weights / 2, (0, n + 1))


def _genz_malik(d: int) -> tuple[Array, Array, Array]:
    axes = np.concatenate([-np.eye(d), np.eye(d)])
    pairs = [axes[i] + axes[j] for i, j in combinations(range(2 * d), 2) if j != i + d]
    corners = (np.arange(2**d)[:, None] >> np.arange(d) & 1) * 2 - 1
    orbits = [
        np.zeros((1, d)),
        np.sqrt(9 / 70) * axes,
        np.sqrt(9 / 10) * axes,
        np.sqrt(9 / 10) * np.array(pairs),
        np.sqrt(9 / 19) * corners,
    ]
    seventh = [12824 - 9120 * d + 400 * d * d, 2940, 1820 - 400 * d, 200, 6859 / 2**d]
    fifth = [1458 - 1900 * d + 100 * d * d, 735, 265 - 100 * d, 50, 0]
    sizes = [len(orbit) for orbit in orbits]
    return np.concatenate(orbits), np.repeat(seventh, sizes) / 19683, np.repeat(fifth, sizes) / 1458


@lru_cache(maxsize=4)
def make_rule(dim: int) -> Rule:
    nodes, weights, embedded = _gauss_kronrod() if dim == 1 else _genz_malik(dim)
    axial = nodes if dim == 1 else nodes[: 4 * dim + 1]
    reach = 1 - 2 * PROBE_INSET
    differences = np.zeros((3, dim, 2 * dim + len(axial)))
    for j in range(dim):
        line = np.flatnonzero(~np.delete(axial, j, axis=1).any(axis=1))
        x = axial[line, j]
        below, above = -_matching(x, legendre.legvander([-reach, reach], len(x) - 1).T).T
        fourth = _matching(x, np.eye(len(x))[4])
        differences[:, j, 2 * dim + line] = fourth, above + below, above - below
        differences[1:, j, [j, dim + j]] = [[1, 1], [-1, 1]]
    probes = reach * np.concatenate([-np.eye(dim), np.eye(dim)])
    return Rule(
        # Off by a few roundings, no node hits a 0/0 or a pole at the centre of the domain.
        np.concatenate([probes, nodes + 2.0**-51]),
        np.pad([weights, weights - embedded], [(0, 0), (2 * dim, 0)]),
        differences.reshape(3 * dim, -1),
        float(1 - nodes.max()) / 2,
        3 * _GAUSS_POINTS + 2 if dim == 1 else 7,
    )
