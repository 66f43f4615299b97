"""Integrands with known values, from the literature."""

from importlib import import_module
from pathlib import Path
from typing import Any


def __getattr__(name: str) -> Any:
    """Find a name in the module that defines it."""
    for path in Path(__file__).parent.glob("_[a-z]*.py"):
        text = path.read_text(encoding="utf-8")
        if f"\nclass {name}(" in text or f"\ndef {name}(" in text:
            return getattr(import_module(f"{__name__}.{path.stem}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
