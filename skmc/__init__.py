"""Monte Carlo integration in scikit-learn's style."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skmc import designs, exceptions, proposals
from skmc._integrate import integrate
from skmc._version import __version__
from skmc.estimation import IntegrationResult
from skmc.exceptions import ReliabilityWarning
from skmc.integrators.auto._auto import AutoIntegrator
from skmc.problem import Event, Integrand

if TYPE_CHECKING:
    from skmc import datasets, plotting
    from skmc.comparison import MethodComparison
    from skmc.integrators.constants._bayes_factor import bayes_factor
    from skmc.integrators.constants._bridge import BridgeSampling
    from skmc.integrators.constants._nested import NestedSampling
    from skmc.integrators.constants._path import PathSampling
    from skmc.integrators.constants._tpa import TPA
    from skmc.integrators.constants._umbrella import UmbrellaSampling
    from skmc.integrators.guaranteed._dklr import DKLR
    from skmc.integrators.guaranteed._gbas import GBAS
    from skmc.integrators.partition._cubature import AdaptiveCubature
    from skmc.integrators.partition._divonne import Divonne
    from skmc.integrators.partition._miser import Miser
    from skmc.integrators.partition._split_vegas import SplitVegas
    from skmc.integrators.rare._chain import AbsorbingChain
    from skmc.integrators.rare._cross_entropy import CrossEntropy
    from skmc.integrators.rare._markov_chain import MarkovChainImportanceSampling
    from skmc.integrators.sampling._adaptive import AdaptiveImportanceSampling
    from skmc.integrators.sampling._importance import ImportanceSampling
    from skmc.integrators.sampling._monte_carlo import MonteCarlo
    from skmc.integrators.sampling._region import ImportanceRegion
    from skmc.integrators.sampling._vegas import Vegas
    from skmc.persistence import load, save

# What the default integrator does not need is imported at first use, so that starting is quick.
_HOMES = {
    "MethodComparison": "comparison",
    "bayes_factor": "integrators.constants._bayes_factor",
    "BridgeSampling": "integrators.constants._bridge",
    "NestedSampling": "integrators.constants._nested",
    "PathSampling": "integrators.constants._path",
    "TPA": "integrators.constants._tpa",
    "UmbrellaSampling": "integrators.constants._umbrella",
    "DKLR": "integrators.guaranteed._dklr",
    "GBAS": "integrators.guaranteed._gbas",
    "AdaptiveCubature": "integrators.partition._cubature",
    "Divonne": "integrators.partition._divonne",
    "Miser": "integrators.partition._miser",
    "SplitVegas": "integrators.partition._split_vegas",
    "AbsorbingChain": "integrators.rare._chain",
    "CrossEntropy": "integrators.rare._cross_entropy",
    "MarkovChainImportanceSampling": "integrators.rare._markov_chain",
    "AdaptiveImportanceSampling": "integrators.sampling._adaptive",
    "ImportanceSampling": "integrators.sampling._importance",
    "MonteCarlo": "integrators.sampling._monte_carlo",
    "ImportanceRegion": "integrators.sampling._region",
    "Vegas": "integrators.sampling._vegas",
    "load": "persistence",
    "save": "persistence",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plotting", "testing"):
        return import_module(f"skmc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'skmc' has no attribute {name!r}")
    return getattr(import_module(f"skmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__all__ = [
    "DKLR",
    "GBAS",
    "TPA",
    "AbsorbingChain",
    "AdaptiveCubature",
    "AdaptiveImportanceSampling",
    "AutoIntegrator",
    "BridgeSampling",
    "CrossEntropy",
    "Divonne",
    "Event",
    "ImportanceRegion",
    "ImportanceSampling",
    "Integrand",
    "IntegrationResult",
    "MarkovChainImportanceSampling",
    "MethodComparison",
    "Miser",
    "MonteCarlo",
    "NestedSampling",
    "PathSampling",
    "ReliabilityWarning",
    "SplitVegas",
    "UmbrellaSampling",
    "Vegas",
    "__version__",
    "bayes_factor",
    "datasets",
    "designs",
    "exceptions",
    "integrate",
    "load",
    "plotting",
    "proposals",
    "save",
]
