"""From weighted values to a result: sums, control variates, pooling and diagnostics."""

from skmc.estimation._estimate import Estimate
from skmc.estimation._pooling import (
    POOLING_RULES,
    check_agreement,
    chi_squared,
    combine,
    pool,
    stage_weights,
)
from skmc.estimation._result import IntegrationResult, make_result, warn
from skmc.estimation._tally import StrataTally, Tally
from skmc.estimation._tolerance import Tolerance
from skmc.estimation._watch import Watch
from skmc.estimation._witnesses import Witnesses

__all__ = [
    "POOLING_RULES",
    "Estimate",
    "IntegrationResult",
    "StrataTally",
    "Tally",
    "Tolerance",
    "Watch",
    "Witnesses",
    "check_agreement",
    "chi_squared",
    "combine",
    "make_result",
    "pool",
    "stage_weights",
    "warn",
]
