"""Monte Carlo integration in scikit-learn's style."""

from importlib import import_module
from typing import Any

from skmc import datasets, designs, exceptions, plotting, proposals
from skmc._integrate import integrate
from skmc._version import __version__
from skmc.comparison import MethodComparison
from skmc.estimation import IntegrationResult
from skmc.exceptions import ReliabilityWarning
from skmc.integrators.auto._auto import AutoIntegrator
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
from skmc.problem import Event, Integrand


def __getattr__(name: str) -> Any:
    """Import ``skmc.testing`` at first use: scikit-learn's checks are slow to load."""
    if name != "testing":
        raise AttributeError(f"module 'skmc' has no attribute {name!r}")
    return import_module("skmc.testing")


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
