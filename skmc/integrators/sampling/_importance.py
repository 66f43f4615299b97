"""Importance sampling: the mean of f/q over points from a fixed density q."""

from typing import Any

import numpy as np

from skmc._typing import Seed
from skmc.designs._names import as_design
from skmc.estimation import Estimate
from skmc.integrators._sampler import Sampler
from skmc.problem import Evaluator, Integrand
from skmc.proposals._distributions import as_proposal, uncovered_axes
from skmc.proposals._protocol import is_fitted, prepare


class ImportanceSampling(Sampler):
    """Importance sampling from a proposal that is given, not learned.

    Parameters
    ----------
    proposal : fitted proposal, or scipy.stats distributions, optional
        Distributions are in the user's coordinates: one per coordinate, or a multivariate normal
        or t. They must be positive wherever the integrand is not zero. By default, the domain's
        own measure.
    design : str, Design or scipy QMC engine, default="sobol"
        The points; see `skmc.designs`.
    control_variates, cross_fit, n_jobs, progress, random_state
        As for `MonteCarlo`.

    Attributes
    ----------
    proposal_ : proposal or None
        The proposal in use.
    result_, history_, n_evals_
        As for `MonteCarlo`.
    """

    def __init__(
        self,
        proposal: Any = None,
        *,
        design: Any = "sobol",
        control_variates: Any = None,
        cross_fit: bool = False,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.proposal = proposal
        self.design = design
        self.control_variates = control_variates
        self.cross_fit = cross_fit
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        self.design_, self.proposal_ = as_design(self.design), None
        if self.proposal is not None:
            proposal = as_proposal(self.proposal, integrand.domain)
            self.proposal_ = prepare(proposal, integrand.domain)
            if not is_fitted(proposal):
                raise ValueError(
                    f"proposal is an unfitted {type(self.proposal).__name__}. Fit it first, or "
                    "let AdaptiveImportanceSampling learn it."
                )

    def _estimate(self, evaluator: Evaluator, n: int, rng: np.random.Generator) -> Estimate:
        estimate = super()._estimate(evaluator, n, rng)
        if axes := uncovered_axes(self.proposal_, evaluator.domain):
            estimate.concerns.append(
                f"The proposal leaves out part of the domain in coordinates {axes}, and any mass "
                "there is lost. Widen the proposal, or narrow the domain to where f is not zero."
            )
        return estimate
