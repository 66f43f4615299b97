import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.datasets import load_diabetes

from skmc.datasets import make_diabetes_regression, make_gamma_normal_pair


@pytest.mark.parametrize("noise", [0.5, 0.7, 1.5])
@pytest.mark.parametrize("features", [None, ["bmi", "age"]])
def test_the_evidence_is_the_marginal_density_of_the_data(features, noise, seed):
    f = make_diabetes_regression(features, prior_scale=2.0, noise=noise)
    data = load_diabetes(as_frame=True)
    X = stats.zscore(data.data[features or data.feature_names].to_numpy())
    y = stats.zscore(data.target.to_numpy())
    marginal = stats.multivariate_normal(cov=4 * X @ X.T + noise**2 * np.eye(len(y)))
    assert np.log(f.exact) == pytest.approx(marginal.logpdf(y), abs=1e-7)
    beta = f.posterior.rvs(3, random_state=seed)
    assert f(beta) == pytest.approx(stats.norm.logpdf(y, beta @ X.T, noise).sum(axis=1))


@pytest.mark.parametrize("features", [[], ["bmi", "bmi"], ["height"], "bmi"])
def test_bad_features_are_refused(features):
    with pytest.raises(ValueError, match="features must"):
        make_diabetes_regression(features)


def test_the_pair_has_owens_ratio():
    gamma, normal = make_gamma_normal_pair()
    assert gamma.exact / normal.exact == pytest.approx(31.416705)
    for f in (gamma, normal):
        area = integrate.quad(lambda x, f=f: np.exp(f([x])[0]), -10, 40, points=[0])[0]
        assert area == pytest.approx(f.exact)
        assert np.exp(f([2.0])[0]) / f.exact == pytest.approx(f.posterior.pdf(2.0))
