import numpy as np
import pytest
from scipy import stats

from skmc.proposals import PiecewiseLinear


def test_it_learns_a_marginal_and_leaves_a_flat_axis_flat(seed):
    points, law = np.random.default_rng(seed).random((20_000, 2)), stats.beta(3, 8)
    fit = PiecewiseLinear().fit(points, sample_weight=law.pdf(points[:, 0]))
    bulk = law.ppf(np.linspace(0.05, 0.95, 19))
    np.testing.assert_allclose(
        np.interp(bulk, fit.knots_[0], fit.densities_[0]), law.pdf(bulk), rtol=0.15
    )
    np.testing.assert_allclose(fit.densities_[1], 1)
    np.testing.assert_allclose(np.trapezoid(fit.densities_, fit.knots_), 1)


def test_the_density_is_the_inverse_slope_of_the_map(seed):
    fit = PiecewiseLinear().fit(np.random.default_rng(seed).beta(2, 9, (2000, 1)))
    u = np.linspace(0.001, 0.999, 200)[:, None]
    slope = (fit.transform(u + 1e-8) - fit.transform(u - 1e-8))[:, 0] / 2e-8
    np.testing.assert_allclose(np.exp(-fit.score_samples(fit.transform(u))), slope, rtol=1e-4)


def test_points_outside_the_cube():
    with pytest.raises(ValueError, match="unit cube"):
        PiecewiseLinear().fit([[0.5], [1.5]])
    assert PiecewiseLinear().fit([[0.4], [0.6]]).score_samples([[1.5]]) == -np.inf
