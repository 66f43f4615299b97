import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

from skmc.proposals import StudentMixture


@pytest.fixture
def clusters(seed):
    rng = np.random.default_rng(seed)
    parts = [((0, 0), [[1, 0.8], [0.8, 1]], 2000), ((8, 1), 0.1, 1000), ((2, 9), 1.0, 1000)]
    return 1000 + np.vstack([stats.multivariate_normal(m, c).rvs(n, rng) for m, c, n in parts])


def test_it_finds_the_components_that_scikit_learn_does(clusters, seed):
    ours = StudentMixture(df=np.inf, random_state=seed).fit(clusters)
    theirs = GaussianMixture(3, random_state=0).fit(clusters)
    assert ours.n_components_ == 3
    assert ours.score(clusters) == pytest.approx(theirs.score(clusters), abs=0.005)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_fixed_number_of_components(clusters, count):
    assert len(StudentMixture(count).fit(clusters).weights_) == count


@pytest.mark.parametrize("dim", [1, 3, 20])
def test_its_density_is_scipys(dim, seed):
    points = stats.multivariate_t(np.ones(dim), df=5).rvs(2000, seed).reshape(-1, dim)
    fit = StudentMixture(1, df=5).fit(points)
    law = stats.multivariate_t(fit.means_[0], fit.covariances_[0], df=5)
    np.testing.assert_allclose(fit.score_samples(points), law.logpdf(points))
    np.testing.assert_allclose(fit.covariances_[0], np.eye(dim), atol=0.2)


def test_weights_move_the_fit(seed):
    points = np.random.default_rng(seed).normal(size=(20_000, 2))
    fit = StudentMixture(1, df=np.inf).fit(points, sample_weight=np.exp(points[:, 0] / 2))
    np.testing.assert_allclose(fit.means_, [[0.5, 0]], atol=0.06)


@pytest.mark.parametrize(
    ("options", "arguments", "text"),
    [
        ({"df": 0}, {}, "df"),
        ({"n_components": "many"}, {}, "n_components"),
        ({"defensive": 1}, {}, "defensive"),
        ({"space": "unit"}, {}, "space"),
        ({}, {"sample_weight": [1, -1, 1]}, "non-negative"),
        ({}, {"sample_weight": [1, 1]}, "one per point"),
    ],
)
def test_bad_input(options, arguments, text):
    with pytest.raises(ValueError, match=text):
        StudentMixture(**options).fit(np.eye(3), **arguments)
