"""What is integrated: integrands, their domains, and the one evaluator that calls user code."""

from skmc.problem._domain import Domain, Placed
from skmc.problem._evaluator import Evaluator
from skmc.problem._integrand import Event, Integrand, as_integrand
from skmc.problem._values import Magnitude, Scaled, Values

__all__ = [
    "Domain",
    "Evaluator",
    "Event",
    "Integrand",
    "Magnitude",
    "Placed",
    "Scaled",
    "Values",
    "as_integrand",
]
