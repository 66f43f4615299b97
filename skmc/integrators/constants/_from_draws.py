"""What the methods that rest on draws of f share."""

from typing import Any

import numpy as np

from skmc._typing import Array
from skmc.designs import Sobol
from skmc.estimation import Estimate
from skmc.integrators._sampler import Sampler
from skmc.problem import Domain, Evaluator, Integrand
from skmc.proposals import StudentMixture
from skmc.proposals._base import Proposal, WeightedSample
from skmc.proposals._protocol import prepare, updated


def unknown() -> Estimate:
    """Return NaN: the estimate where there is none."""
    return Estimate(np.array([np.nan]), np.array([np.nan]), np.zeros(1))


def fitted_to_draws(
    proposal: Any,
    points: Array,
    log_target: Array | None,
    rng: np.random.Generator,
    log_weight: Array | None = None,
) -> Any:
    """Return a prepared proposal after a short adaptation to draws, by default of equal weight."""
    n_rounds = 3 if isinstance(proposal, Proposal) else 1
    log_weight = np.zeros(len(points)) if log_weight is None else log_weight
    for stage in range(n_rounds):
        sample = WeightedSample(points, log_weight, log_target, stage, n_rounds)
        proposal = updated(proposal, sample, rng)
    return proposal


class FromDraws(Sampler):
    """A method for one non-negative integrand, which leaves a proposal fitted to its draws.

    Importance sampling from that proposal serves all that the method itself cannot: fresh draws,
    expectations, and integrands that are signed or have many outputs.
    """

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        self.design_, self.proposal_ = Sobol(16), None

    def _imitate(self, domain: Domain, z: Array, rng: np.random.Generator) -> None:
        """Fit ``proposal_`` to draws in normal scores."""
        z = z[rng.permutation(len(z))[: 2048 + 32 * domain.dim]]
        mixture = prepare(StudentMixture(), domain)
        self.proposal_ = updated(mixture, WeightedSample(z, np.zeros(len(z))), rng)

    def _by_importance(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        return Sampler._estimate(self, evaluator, n, rng)
