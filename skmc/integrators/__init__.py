"""Integrators: the base class, then a folder a family and a file a method."""
