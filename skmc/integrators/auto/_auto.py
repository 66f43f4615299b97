"""The default integrator."""

from skmc.integrators.sampling._adaptive import AdaptiveImportanceSampling


class AutoIntegrator(AdaptiveImportanceSampling):
    """Adapts a mixture of t's, and integrates with scrambled Sobol points."""
