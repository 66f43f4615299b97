import numpy as np
import pytest
from scipy import stats

from skmc.proposals import WarpedNormal
from skmc.testing import check_proposal


def skewed(rng):
    points = rng.gamma(3, size=(8000, 3))
    return points, stats.gamma.logpdf(points, 3).sum(axis=1)


def ring(rng):
    radius, angle = rng.normal(5, 0.5, 8000), rng.uniform(0, 2 * np.pi, 8000)
    points = np.column_stack([np.cos(angle), np.sin(angle)]) * radius[:, None]
    return points, stats.norm.logpdf(radius, 5, 0.5) - np.log(2 * np.pi * radius)


def banana(rng):
    root = rng.normal(size=8000)
    bent = rng.normal(root**2, 0.1)
    return np.column_stack([bent, root]), stats.norm.logpdf(root) + stats.norm.logpdf(
        bent, root**2, 0.1
    )


def funnel(rng):
    neck = rng.normal(size=(8000, 1))
    rest = rng.normal(0, np.exp(neck / 2), (8000, 4))
    log_density = stats.norm.logpdf(neck[:, 0]) + stats.norm.logpdf(rest, 0, np.exp(neck / 2)).sum(
        1
    )
    return np.hstack([neck, rest]), log_density


@pytest.mark.parametrize(
    ("shape", "law"), [("linear", skewed), ("radial", ring), ("curved", banana), ("curved", funnel)]
)
def test_each_shape_learns_its_law(shape, law, seed):
    rng = np.random.default_rng(seed)
    fit, (fresh, truth) = WarpedNormal(shape).fit(law(rng)[0]), law(rng)
    assert np.mean(truth - fit.score_samples(fresh)) < 0.06


@pytest.mark.parametrize("shape", ["radial", "curved"])
def test_the_other_shapes_keep_the_contract(shape, seed):
    check_proposal(WarpedNormal(shape), random_state=seed)


@pytest.mark.parametrize("dim", [3, 7])
def test_the_polar_map_gives_standard_normals(dim, seed):
    points = WarpedNormal("radial")._stand(np.eye(dim)).sample(20_000, seed)
    np.testing.assert_allclose(np.cov(points.T), np.eye(dim), atol=0.05)
    assert min(stats.kstest(column, "norm").pvalue for column in points.T) > 1e-5
