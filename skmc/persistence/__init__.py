"""Saved fits: arrays and JSON, with no pickle."""

from skmc.persistence._archive import load, save

__all__ = ["load", "save"]
