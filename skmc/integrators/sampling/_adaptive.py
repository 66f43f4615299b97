"""Adaptive importance sampling: each stage's weighted points fit the next stage's proposal."""

from functools import partial
from typing import Any

import numpy as np

from skmc._typing import Seed
from skmc._validation import check_choice, check_count
from skmc.designs._names import as_design
from skmc.estimation import POOLING_RULES, Estimate, pool, stage_weights
from skmc.integrators import _pipe
from skmc.integrators._adaptation import Adaptation
from skmc.integrators._sampler import Sampler
from skmc.integrators._stage import StagePoints
from skmc.problem import Evaluator, Integrand, Magnitude
from skmc.proposals import StudentMixture
from skmc.proposals._base import Mixture
from skmc.proposals._protocol import is_fitted, prepare, space_of, updated


class AdaptiveImportanceSampling(Sampler):
    """Importance sampling from a proposal that is refitted after every stage."""

    _adapt_share = 0.5
    _default_n_adapt = 2**17

    def __init__(
        self,
        proposal: Any = None,
        *,
        design: Any = "sobol",
        n_stages: int = 10,
        n_adapt: int | None = None,
        pooling: str = "burn_in",
        warm_start: bool = False,
        checkpoint: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.proposal = proposal
        self.design = design
        self.n_stages = n_stages
        self.n_adapt = n_adapt
        self.pooling = pooling
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        check_count("n_stages", self.n_stages)
        check_choice("pooling", self.pooling, POOLING_RULES)
        self.design_ = as_design(self.design)
        start = StudentMixture() if self.proposal is None else self.proposal
        self.proposal_ = prepare(getattr(self, "proposal_", start), integrand.domain, adaptive=True)

    def _min_adapt(self) -> int:
        return int(self.n_stages) * self._min_points()

    def _adapt(
        self, evaluator: Evaluator, adaptation: Adaptation, rng: np.random.Generator
    ) -> Estimate:
        stages, magnitude = [], Magnitude()
        for stage in range(int(self.n_stages)):
            seen = StagePoints(evaluator.domain, space_of(self.proposal_), magnitude)
            n = adaptation.remaining // (int(self.n_stages) - stage)
            stages.append(self._estimate(evaluator, n, rng, seen.add))
            adaptation.record(stages[-1])
            self.proposal_ = updated(self.proposal_, seen.sample(stage, int(self.n_stages)), rng)
        return pool(stages, stage_weights(len(stages), self.pooling))

    def _estimate(
        self, evaluator: Evaluator, n: int, rng: np.random.Generator, keep: Any = None
    ) -> Estimate:
        proposal, controls = self.proposal_, None
        if isinstance(proposal, Mixture) and is_fitted(proposal) and len(proposal.weights_) > 1:
            controls = partial(_pipe.component_controls, proposal)
        return _pipe.estimate(
            evaluator, self.design_, proposal, n, rng, controls=controls, keep=keep
        )
