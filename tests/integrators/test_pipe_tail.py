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
def test_beta_mixtures_are_mostly_flagged_on_point_singularities(seed):
    watson = Integrand(lambda x: 1 / (1 - np.cos(x).prod(axis=1)), [(0, np.pi)] * 3)
    exact, results = gamma(0.25) ** 4 / 4, []
    for k in range(4):
        method = AdaptiveImportanceSampling(BetaMixture(), n_adapt=2**13, random_state=4 * seed + k)
        method.fit(watson)
        results += [method.integrate(2**13) for _ in range(10)]
    assert any("beta mixture" in result.message for result in results)
    assert sum(result.reliable for result in results) < len(results) / 2
    intervals = [result.interval() for result in results if result.reliable]
    assert sum(not low < exact < high for low, high in intervals) <= 4
    assert np.median([result.value for result in results]) == pytest.approx(exact, rel=0.03)
