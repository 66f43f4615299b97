import numpy as np
import pytest
from scipy import stats

import skmc
from skmc.proposals import MomentMatching
from tests.helpers import assert_right

MEAN, COVARIANCE = np.array([3.0, -1.0]), np.array([[2.0, 0.9], [0.9, 0.5]])
NORMAL = skmc.Integrand(
    stats.multivariate_normal(MEAN, COVARIANCE).logpdf, [(-np.inf, np.inf)] * 2, log=True
)


def test_fit_has_the_weighted_moments_and_is_that_t(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.multivariate_normal(MEAN, COVARIANCE, 200), rng.random(200)
    fitted = MomentMatching(df=5).fit(points, sample_weight=weights)
    covariance = np.cov(points.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(fitted.mean_, np.average(points, axis=0, weights=weights))
    np.testing.assert_allclose(fitted.covariance_, covariance, rtol=1e-7)
    law = stats.multivariate_t(fitted.mean_, covariance * 3 / 5, df=5)
    np.testing.assert_allclose(fitted.score_samples(points), law.logpdf(points), atol=1e-5)


def test_the_given_start_draws_the_first_stage(seed):
    start = MomentMatching(np.inf, mean_init=MEAN, covariance_init=COVARIANCE, space="user")
    method = skmc.AdaptiveImportanceSampling(start, n_stages=1, n_adapt=256, random_state=seed)
    assert_right(method.fit(NORMAL).result_, 1.0, 1e-12)


def adapt(seed, n_stages, update, tol=None):
    return skmc.AdaptiveImportanceSampling(
        MomentMatching(tol=tol, mean_init=MEAN + 1, covariance_init=4 * np.eye(2), space="user"),
        design="iid",
        n_stages=n_stages,
        n_adapt=100 * n_stages,
        update=update,
        tempering=0,
        random_state=seed,
    ).fit(NORMAL)


def test_cumulative_update_goes_on_improving_with_small_stages(seed):
    def squared_miss(update):
        means = [adapt(10 * seed + k, 20, update).proposal_.mean_ for k in range(8)]
        return np.mean((means - MEAN) ** 2)

    assert squared_miss("cumulative") < squared_miss("recent") / 3


def test_stopping_rule_saves_the_rest_of_the_budget(seed):
    method = adapt(seed, 200, "cumulative", tol=0.01)
    assert 300 <= method.n_evals_ < 10_000
    assert method.proposal_.change_ < 0.01
    np.testing.assert_allclose(method.proposal_.mean_, MEAN, atol=0.25)
    assert_right(method.integrate(2**12), 1.0, 0.01)


def test_a_stopping_rule_that_is_not_met_is_flagged(seed):
    assert "moments still moved" in adapt(seed, 5, "recent", tol=1e-6).result_.message


@pytest.mark.parametrize(
    "options",
    [
        {"df": 2},
        {"tol": 0},
        {"space": "unit"},
        {"mean_init": [1]},
        {"covariance_init": [[1, 2], [2, 1]]},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        skmc.AdaptiveImportanceSampling(MomentMatching(**options)).fit(NORMAL)
