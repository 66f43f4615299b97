import numpy as np
import pytest

from skmc import MonteCarlo
from skmc.datasets import (
    make_asian_option,
    make_covariance,
    make_exponential_quadratic,
    make_half_parabola,
)
from tests.helpers import assert_right


@pytest.mark.parametrize(
    "integrand",
    [
        make_half_parabola(),
        make_covariance(5, correlation=-0.2),
        make_exponential_quadratic(3, a=[0.5, 1, 2], b=[0.2, 0.3, 0.4], c=2),
        make_asian_option(6, strike=98, volatility=0.4),
    ],
    ids=repr,
)
def test_exact_values(integrand, seed):
    result = MonteCarlo("sobol", random_state=seed).fit_integrate(integrand, 2**16)
    assert_right(result, integrand.exact, 2e-3)


def test_one_date_gives_the_black_scholes_price():
    assert make_asian_option(1, volatility=0.2, maturity=1).exact == pytest.approx(10.450583572)


def test_the_payoff_is_that_of_a_simulated_path(seed):
    steps = np.random.default_rng(seed).normal(size=(20, 5))
    path = 100 * np.exp(np.cumsum((0.05 - 0.045) * 0.05 + 0.3 * 0.05**0.5 * steps, axis=1))
    payoff = np.exp(-0.0125) * np.maximum(path.prod(axis=1) ** 0.2 - 100, 0)
    assert make_asian_option(5)(steps) == pytest.approx(payoff)


def test_refusals():
    with pytest.raises(ValueError, match="dim"):
        make_covariance(2)
    with pytest.raises(ValueError, match="a must be"):
        make_exponential_quadratic(3, a=[1, 2])
