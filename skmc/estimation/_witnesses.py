"""Mass that was seen while adapting, and is missed by the final proposal."""

from typing import NamedTuple

import numpy as np

from skmc._typing import Array
from skmc._weights import log_abs, log_sum_exp, normalize, thin
from skmc.estimation._estimate import Estimate

_N_KEPT = 1024
_MISSED_IN_ERRORS = 3.0


class Witnesses(NamedTuple):
    """Points from the adaptation that stand for the whole integral of |f|.

    ``log_weight`` is what each would weigh if the final proposal drew it, and ``log_mass`` is the
    part of the integral that it stands for.
    """

    log_weight: Array
    log_mass: Array

    @staticmethod
    def choose(log_mass: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Thin points without bias; return the indices kept and the log mass of each."""
        kept, shares = thin(normalize(log_mass), _N_KEPT, rng)
        return kept, log_abs(shares) + log_sum_exp(log_mass)

    def check(self, estimate: Estimate) -> None:
        """Add a concern if real mass lies where weights exceed any that the estimate met."""
        largest = estimate.diagnostics.get("log_largest_weight")
        if largest is None or not len(self.log_mass):
            return
        unseen = self.log_weight > largest + np.log(4)
        missed = np.exp(np.minimum(self.log_mass[unseen] - estimate.log_scale[0], 600)).sum()
        share = float(missed / max(abs(estimate.mean[0]), 1e-30))
        estimate.diagnostics["missed_mass"] = share
        if missed > _MISSED_IN_ERRORS * estimate.std_error[0]:
            estimate.concerns.append(
                f"Adapting saw mass of about {share:.2g} times this value where the final "
                "proposal hardly goes. Spend more on adapting, or use a mixture proposal."
            )
