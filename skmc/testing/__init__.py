"""The contracts that integrators, proposals and designs keep, to run on your own parts."""

from skmc.testing._designs import check_design
from skmc.testing._integrators import check_integrator
from skmc.testing._proposals import check_proposal

__all__ = ["check_design", "check_integrator", "check_proposal"]
