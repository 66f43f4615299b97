"""Grids of methods, run into tables."""

from skmc.comparison._comparison import MethodComparison

__all__ = ["MethodComparison"]
