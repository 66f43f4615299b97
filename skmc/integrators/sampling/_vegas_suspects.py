"""Points from the adaptation at which the final grid may have lost mass.

A grid that loses a peak gives a low value with a small error, and its own points cannot tell. But
an earlier stage usually saw the peak. So every stage leaves a thinned sample. Those of its points
that the final grid would weigh far above anything that it draws are evaluated again with each
estimate, which serves related integrands and many outputs too.
"""

from typing import NamedTuple

import numpy as np

from skmc._typing import Array
from skmc._weights import normalize, thin
from skmc.estimation import Estimate, Witnesses
from skmc.integrators import _pipe
from skmc.problem import Evaluator

MAX_SUSPECTS = 64
_MAX_OUTPUTS_CHECKED = 64


class Suspects(NamedTuple):
    """Points of the unit cube, with the final log density and the log volume that each stands for."""

    points: Array
    log_density: Array
    log_volume: Array

    @classmethod
    def none(cls, dim: int) -> "Suspects":
        return cls(np.empty((0, dim)), np.empty(0), np.empty(0))

    def take(self, rows: Array | slice) -> "Suspects":
        return Suspects(*(column[rows] for column in self))

    def thinned(self, log_size: Array, log_usual: float, rng: np.random.Generator) -> "Suspects":
        """Keep a few of the points whose log weight exceeds ``log_usual``, the heaviest first."""
        excess = log_size - self.log_density - log_usual
        # Mass counts for more the further it lies beyond the weights that the grid meets.
        log_claim = log_size + self.log_volume + np.minimum(excess, 10.0) / 2
        claims = normalize(np.append(np.where(excess > 0, log_claim, -np.inf), -np.inf))[:-1]
        kept, shares = thin(claims, MAX_SUSPECTS, rng)
        chosen = self.take(kept)
        chosen = chosen._replace(log_volume=chosen.log_volume + np.log(shares / claims[kept]))
        return chosen.take(np.argsort(-excess[kept], kind="stable")[:MAX_SUSPECTS])

    def check(self, estimate: Estimate, log_largest: Array, evaluator: Evaluator) -> None:
        """Evaluate the suspects, and add a concern if they hold mass that the estimate missed."""
        if not len(self.points):
            return
        batches = _pipe.evaluate(evaluator, self.points)
        log_size = np.concatenate([b.values.log_abs() + b.log_weight[:, None] for b in batches])
        shares = [0.0]
        for j in np.flatnonzero(log_largest > -np.inf)[:_MAX_OUTPUTS_CHECKED]:
            output = Estimate(estimate.mean[[j]], estimate.std_error[[j]], estimate.log_scale[[j]])
            output.diagnostics["log_largest_weight"] = log_largest[j]
            size = log_size[:, j]
            Witnesses(size - self.log_density, size + self.log_volume).check(output)
            shares.append(output.diagnostics["missed_mass"])
            if output.concerns:
                estimate.concerns += output.concerns
                break
        estimate.diagnostics["missed_mass"] = max(shares)
