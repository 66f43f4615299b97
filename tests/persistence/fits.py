"""A small fit of every class. ``python -m tests.persistence.fits`` writes missing golden files."""

import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import skmc
from skmc.persistence._archive import FORMAT
from skmc.testing._suite import bump, bump_integral
from tests.roster import INTEGRATORS, PROPOSALS

GOLDEN = Path(__file__).with_name("golden")
BUMP = skmc.Integrand(bump, [(0, 1)] * 2, exact=bump_integral(2))
POINTS = skmc.designs.Sobol().sample(256, 2, 0)


def two_bumps(x):
    return bump(8 * x, 2) + bump(8 * x, 6)


def banana(z):
    return np.exp(-50 * (z[:, 1] - z[:, 0] ** 2) ** 2)


BANANA = 0.1 * stats.norm.expect(lambda t: np.exp(-(t**4) / 2.02)) / np.sqrt(1.01)

# The default integrator holds other classes, by what won its race.
VARIANTS = {
    "AutoIntegrator-mixture": skmc.Integrand(
        two_bumps, [(0, 1)] * 5, exact=2 * (np.pi / 256) ** 2.5
    ),
    "AutoIntegrator-curved": skmc.Integrand(banana, [stats.norm()] * 6, exact=BANANA),
}


def problem_of(name):
    if name == "MarkovChainImportanceSampling":
        return skmc.datasets.make_shielding_chain(5)
    return VARIANTS.get(name, BUMP)


def fitted(name, seed=0):
    if hasattr(skmc.proposals, name):
        proposal = getattr(skmc.proposals, name)()
        if "random_state" in proposal.get_params():
            proposal.set_params(random_state=seed)
        return proposal.fit(POINTS, bump(POINTS), sample_weight=bump(POINTS))
    method = getattr(skmc, name.partition("-")[0])(random_state=seed)
    if "n_adapt" in method.get_params():
        method.set_params(n_adapt=2**15 if name in VARIANTS else 2**12)
    with warnings.catch_warnings(action="ignore", category=skmc.ReliabilityWarning):
        return method.fit(problem_of(name))


INTEGRATOR_NAMES = [cls.__name__ for cls in INTEGRATORS] + list(VARIANTS)
PROPOSAL_NAMES = [cls.__name__ for cls in PROPOSALS]

if __name__ == "__main__":
    folder = GOLDEN / f"format_{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in INTEGRATOR_NAMES + PROPOSAL_NAMES:
        if not (folder / f"{name}.skmc").exists():
            skmc.save(fit := fitted(name), folder / f"{name}.skmc")
            if name in PROPOSAL_NAMES:
                np.save(folder / f"{name}.npy", fit.transform(POINTS[:8]))
