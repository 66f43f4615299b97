import numpy as np
import pytest
from scipy.special import gamma

from skmc import AdaptiveImportanceSampling, Integrand
from skmc.designs import Layout
from skmc.estimation import Tally
from skmc.integrators import _pipe
from skmc.problem import Scaled
from skmc.proposals import BetaMixture


@pytest.mark.parametrize(("power", "is_flagged"), [(0.4, False), (0.6, True)])
def test_the_stricter_verdict_starts_at_infinite_variance(power, is_flagged):
    n = 2**14
    tally = Tally(Layout(n))
    tally.add(Scaled.of(((np.arange(n)[:, None] + 0.5) / n) ** -power))
    estimate = tally.estimate()
    assert not estimate.concerns
    _pipe._check_finite_variance(estimate, tally.watch)
    assert bool(estimate.concerns) == is_flagged


@pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
def test_beta_mixtures_are_seldom_wrong_and_sure_on_point_singularities(seed):
    watson = Integrand(lambda x: 1 / (1 - np.cos(x).prod(axis=1)), [(0, np.pi)] * 3)
    exact, misses = gamma(0.25) ** 4 / 4, 0
    for k in range(4):
        method = AdaptiveImportanceSampling(BetaMixture(), n_adapt=2**13, random_state=4 * seed + k)
        method.fit(watson)
        for result in (method.integrate(2**13) for _ in range(10)):
            low, high = result.interval()
            misses += result.reliable and not low < exact < high
    assert misses <= 4
