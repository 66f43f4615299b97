import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import skmc
from skmc import datasets
from tests.helpers import assert_right


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (datasets.make_joint_exceedance(), 9.7335518e-19),
        (datasets.make_any_exceedance(), 1.9731753e-9),
        (datasets.make_exponential_power(), 2.34150325),
    ],
    ids=str,
)
def test_published_values(problem, value):
    assert problem.exact == pytest.approx(value, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "problem",
    [
        datasets.make_joint_exceedance(3, threshold=0.2),
        datasets.make_any_exceedance(3, threshold=1),
        datasets.make_linear_exceedance(4, threshold=1),
        datasets.make_two_sided_exceedance(2, threshold=1),
        datasets.make_poisson_tail(3, rate=1.5, threshold=6),
        datasets.make_bridge_network(failure_probability=0.3),
        datasets.make_lognormal_mean(rate=0.5),
        datasets.make_exponential_power(2, power=1.5),
        datasets.make_rejection_trial(),
    ],
    ids=str,
)
def test_exact_values_agree_with_plain_sampling(problem, seed):
    result = skmc.MonteCarlo(random_state=seed).fit_integrate(problem, 2**16)
    assert_right(result, problem.exact, 0.02)


def test_the_bridge_fails_when_its_terminals_are_parted():
    links, bridge = (
        np.array([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]),
        datasets.make_bridge_network(),
    )
    for failed in itertools.product([0, 1], repeat=5):
        graph = np.zeros((4, 4))
        graph[*links.T] = np.logical_not(failed)
        parts = connected_components(graph, directed=False)[1]
        assert bridge(failed).item() == (parts[0] != parts[3])


def test_a_shield_without_absorption_is_the_gamblers_ruin():
    shield = datasets.make_shielding_chain(20, forward=0.25, backward=0.5, absorption=0)
    assert shield.exact == pytest.approx(1 / (2**21 - 1), rel=1e-12, abs=0)
