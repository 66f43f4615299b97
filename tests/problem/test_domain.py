import numpy as np
import pytest
from scipy import stats

import skmc
from skmc.problem import Domain
from tests.helpers import assert_right

INF = np.inf
COVARIANCE = [[2, 0.6], [0.6, 1]]


def plain(f, domain, seed, n=2**14):
    return skmc.integrate(f, domain, n=n, method=skmc.MonteCarlo("sobol"), random_state=seed)


@pytest.mark.parametrize(
    ("f", "domain", "exact"),
    [
        (lambda x: np.exp(-x[:, 0]), (1, INF), np.exp(-1)),
        (lambda x: np.exp(x[:, 0]), (2, -INF), -np.exp(2)),
        (lambda x: np.exp(-x[:, 1]), [(0, 1), (lambda x: x[:, 0], INF)], 1 - np.exp(-1)),
        (lambda x: x[:, 1], [(0, 1), (lambda x: x[:, 0], 0)], -1 / 6),
        (lambda x: x[:, 1], [stats.expon(), (0, lambda x: np.sqrt(x[:, 0]))], 0.5),
        (lambda x: x.prod(axis=1), [stats.gamma(3), stats.poisson(2.5), stats.uniform(1, 2)], 15),
        (lambda x: x[:, 0], stats.rv_discrete(values=([1, 10], [0.75, 0.25])), 3.25),
        (lambda x: x.prod(axis=1), stats.multivariate_normal([1, 2], COVARIANCE), 2.6),
        (lambda x: x.prod(axis=1), stats.multivariate_t([1, 2], COVARIANCE, df=12), 2.72),
        (lambda x: x.sum(axis=1), [stats.norm(1, 2), stats.norm(loc=3), (0, 2)], 10),
    ],
)
def test_every_kind_of_domain(f, domain, exact, seed):
    assert_right(plain(f, domain, seed), exact, 0.01)


def test_limits_may_be_written_in_many_ways():
    ways = [
        [(0, 2), (1, 3)],
        ((0.0, 2.0), [1, 3]),
        np.array([[0, 2], [1, 3]]),
        zip([0, 1], [2, 3], strict=True),
    ]
    assert len({plain(lambda x: x.prod(axis=1), way, 0, 256).value for way in ways}) == 1


@pytest.mark.parametrize(
    ("domain", "text"),
    [
        ([(0, np.nan)], "NaN limit"),
        ([stats.norm], "unfrozen"),
        ([], "one entry per coordinate"),
        ("01", "one entry per coordinate"),
        ([(0, 1), (0, 1, 2)], r"domain\[1\]"),
        ([(0, lambda x: x)], "no coordinate comes before"),
        ([(0, 1), (0, lambda x: x[0] * np.ones(3))], "must return shape"),
        ([stats.norm(0, -1)], "valid scalar parameters"),
        ([stats.norm([0, 1])], "one distribution per coordinate"),
        ([stats.dirichlet([1, 1])], "only the normal and the t"),
        ([(-1e308, 1e308)], "too wide"),
    ],
)
def test_a_bad_domain_is_named(domain, text):
    with pytest.raises(ValueError, match=text):
        plain(lambda x: x[:, 0], domain, 0)


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.logistic(), stats.poisson(3)])
def test_normal_scores_reach_the_far_upper_tail(law):
    x = Domain(law).place(np.array([[30.0]]), "normal").x[0, 0]
    slack = 6 if hasattr(law, "pmf") else 1e-9
    assert law.logsf(x) == pytest.approx(stats.norm.logsf(30), abs=slack)


def test_points_stay_strictly_inside():
    placed = Domain([(1, 2), (0, INF), stats.beta(2, 2)]).place(
        np.array([[-37.0] * 3, [37.0] * 3]), "normal"
    )
    assert (placed.x > [1, 0, 0]).all() and (placed.x < [2, INF, 1]).all()
    assert placed.at_edge.all()
