"""The classes that a file may name: skmc's own, by their bare names, so that modules may move."""

import importlib
import pkgutil
from functools import cache
from typing import Any, NoReturn

_PACKAGES = ("skmc.designs", "skmc.proposals", "skmc.estimation", "skmc.integrators")


@cache
def own_classes() -> dict[str, list[type]]:
    """Return the classes of each name. Only a name with a single class can be saved."""
    classes: dict[str, list[type]] = {}
    for package in map(importlib.import_module, _PACKAGES):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, value in vars(importlib.import_module(found.name)).items():
                if isinstance(value, type) and value.__module__ == found.name:
                    classes.setdefault(name, []).append(value)
    return classes


class NotSaved:
    """Stands in for a function in a loaded fit, and says how to supply it."""

    def __init__(self, advice: str) -> None:
        self.advice = advice

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise RuntimeError(f"A saved fit holds no functions. {self.advice}")

    def __repr__(self) -> str:
        return "<function not saved>"
