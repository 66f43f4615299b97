"""Monte Carlo integration in scikit-learn's style."""

from importlib import import_module
from typing import Any

from skmc import datasets, designs, exceptions, proposals
from skmc._integrate import integrate
from skmc._version import __version__
from skmc.comparison import MethodComparison
from skmc.estimation import IntegrationResult
from skmc.exceptions import ReliabilityWarning
from skmc.persistence import load, save
from skmc.problem import Event, Integrand

_HOMES = {
    "AbsorbingChain": "integrators.rare._chain",
    "AdaptiveCubature": "integrators.partition._cubature",
    "AdaptiveImportanceSampling": "integrators.sampling._adaptive",
    "AutoIntegrator": "integrators.auto._auto",
    "BridgeSampling": "integrators.constants._bridge",
    "CrossEntropy": "integrators.rare._cross_entropy",
    "DKLR": "integrators.guaranteed._dklr",
    "Divonne": "integrators.partition._divonne",
    "GBAS": "integrators.guaranteed._gbas",
    "ImportanceRegion": "integrators.sampling._region",
    "ImportanceSampling": "integrators.sampling._importance",
    "MarkovChainImportanceSampling": "integrators.rare._markov_chain",
    "Miser": "integrators.partition._miser",
    "MonteCarlo": "integrators.sampling._monte_carlo",
    "NestedSampling": "integrators.constants._nested",
    "PathSampling": "integrators.constants._path",
    "SplitVegas": "integrators.partition._split_vegas",
    "TPA": "integrators.constants._tpa",
    "UmbrellaSampling": "integrators.constants._umbrella",
    "Vegas": "integrators.sampling._vegas",
    "bayes_factor": "integrators.constants._bayes_factor",
}

__all__ = [
    "Event",
    "Integrand",
    "IntegrationResult",
    "MethodComparison",
    "ReliabilityWarning",
    "__version__",
    "datasets",
    "designs",
    "exceptions",
    "integrate",
    "load",
    "proposals",
    "save",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'skmc' has no attribute {name!r}")
    return getattr(import_module(f"skmc.{_HOMES[name]}"), name)
