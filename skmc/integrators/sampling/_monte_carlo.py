"""Plain Monte Carlo: the mean of f over a design's points, under the domain's own measure."""

from typing import Any

from skmc._typing import Seed
from skmc.designs._names import as_design
from skmc.integrators._sampler import Sampler
from skmc.problem import Integrand


class MonteCarlo(Sampler):
    """The mean of the integrand over a design's points, with no adaptation.

    Parameters
    ----------
    design : str, Design or scipy QMC engine, default="iid"
        The points; see `skmc.designs`.
    n_jobs : int, optional
        Workers that evaluate the integrand; -1 for all cores. The result does not depend on it.
    progress : bool or "auto", default="auto"
        Whether to show a progress bar; "auto" does for long runs on a terminal or in a notebook.
    random_state : int, Generator or RandomState, optional
        The seed.

    Attributes
    ----------
    result_ : IntegrationResult
        The estimate from `fit`.
    history_ : DataFrame
        A row per stage.
    n_evals_ : int
        The evaluations that `fit` spent.
    """

    def __init__(
        self,
        design: Any = "iid",
        *,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.design = design
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _prepare(self, integrand: Integrand, **data: Any) -> None:
        self.design_, self.proposal_ = as_design(self.design), None
