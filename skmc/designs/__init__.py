"""Designs: points in the unit cube, each with its own way to estimate their error."""

from skmc.designs._base import Design, Layout
from skmc.designs._independent import Independent
from skmc.designs._sobol import Sobol

__all__ = ["Design", "Independent", "Layout", "Sobol"]
