import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError

import skmc
from skmc.proposals import ContourSampler
from tests.helpers import assert_right


def test_contours_share_their_mass_equally(seed):
    weights = np.array([1.0, 0, 30, 3, 10, 2, 4, 0, 50])
    points = np.arange(9)[:, None] / 10
    sampler = ContourSampler(3, random_state=seed).fit(points, sample_weight=weights)
    np.testing.assert_array_equal(sampler.points_[:, 0], [0.8, 0.2, 0.4, 0.6, 0.3, 0.5, 0.0])
    np.testing.assert_array_equal(sampler.contour_sizes_, [3, 4])
    np.testing.assert_allclose(sampler.contour_probabilities_, [0.9, 0.1])
    counts = np.bincount(np.rint(sampler.resample(20_000)[:, 0] * 10).astype(int))
    due = 20_000 * np.select([weights > 5, weights > 0], [0.3, 0.025])
    assert not counts[due == 0].any()
    assert stats.chisquare(counts[due > 0], due[due > 0]).pvalue > 1e-4


@pytest.mark.parametrize("method", ["resample", "sample"])
def test_draws_follow_the_density(method, seed):
    laws = stats.beta(8, 3), stats.beta(2, 12)
    points = np.random.default_rng(seed).random((100_000, 2))
    heights = laws[0].pdf(points[:, 0]) * laws[1].pdf(points[:, 1])
    sampler = ContourSampler(random_state=seed).fit(points, sample_weight=heights)
    for column, law in zip(getattr(sampler, method)(20_000).T, laws, strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.03


def test_even_weights_leave_few_cells(seed):
    assert ContourSampler().fit(np.random.default_rng(seed).random((5000, 4))).n_cells_ < 8


def test_repeated_points_on_a_wall_leave_the_density_positive_and_finite():
    sampler = ContourSampler().fit(np.tile([1.0, 0.0], (100, 1)))
    log_density = sampler.score_samples([[1, 0], [0.2, 0.9]])
    assert np.isfinite(log_density).all()
    assert log_density[0] > 0 > log_density[1]


def test_it_adapts_to_two_peaks_as_a_proposal(seed):
    f = skmc.datasets.make_double_gaussian(3)
    fitted = skmc.AdaptiveImportanceSampling(ContourSampler(), design="iid", random_state=seed)
    result = fitted.fit(f).integrate(2**14)
    plain = skmc.MonteCarlo(random_state=seed).fit_integrate(f, 2**14)
    assert_right(result, f.exact, plain.std_error / 4)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="contour_size"):
        ContourSampler(0).fit([[0.5]])
    with pytest.raises(NotFittedError):
        ContourSampler().resample()
