"""Every exported class, and the checks that each is exempt from.

A file in tests/exemptions has a table per class, from the name of a contract check or of a hard
input to the reason why it does not apply. The key "*" stands for all of them.
"""

import tomllib
from pathlib import Path

import pytest

import skmc
from skmc.designs import Design
from skmc.integrators._base import Integrator
from skmc.proposals._base import Proposal

EXEMPTIONS = {}
for path in sorted(Path(__file__).with_name("exemptions").glob("*.toml")):
    EXEMPTIONS |= tomllib.loads(path.read_text(encoding="utf-8"))


def _exported(module, base):
    members = [getattr(module, name) for name in module.__all__]
    return [m for m in members if isinstance(m, type) and issubclass(m, base) and m is not base]


INTEGRATORS = _exported(skmc, Integrator)
PROPOSALS = _exported(skmc.proposals, Proposal)
DESIGNS = _exported(skmc.designs, Design)


def cases(classes, checks):
    """Return pytest parameters for each class and each check that it is not exempt from."""
    return [
        pytest.param(cls, check, id=f"{cls.__name__}-{check}")
        for cls in classes
        for check in checks
        if not {check, "*"} & set(EXEMPTIONS.get(cls.__name__, ()))
    ]
