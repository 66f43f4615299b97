"""Designs: points in the unit cube, each with its own way to estimate their error."""

from skmc.designs._antithetic import Antithetic
from skmc.designs._base import Design, Layout
from skmc.designs._engine import ScipyEngine
from skmc.designs._grid import Grid
from skmc.designs._independent import Independent
from skmc.designs._latin import LatinHypercube
from skmc.designs._lattice import Lattice
from skmc.designs._orthogonal_array import OrthogonalArray
from skmc.designs._sobol import Sobol

__all__ = [
    "Antithetic",
    "Design",
    "Grid",
    "Independent",
    "LatinHypercube",
    "Lattice",
    "Layout",
    "OrthogonalArray",
    "ScipyEngine",
    "Sobol",
]
