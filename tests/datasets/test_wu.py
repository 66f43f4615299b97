import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from skmc import datasets


def cubature(f, low, high):
    result = integrate.cubature(f, np.full(f.dim, low), np.full(f.dim, high), rtol=1e-9)
    return result.estimate


@pytest.mark.parametrize(
    ("f", "low", "high"),
    [
        (datasets.make_quarter_circle(), 0, 1),
        (datasets.make_quarter_circle(2), 0, 2),
        (datasets.make_skewed_mixture(), -9, 11),
        (datasets.make_skewed_mixture(mean=True), -9, 11),
        (datasets.make_inverse_power(), 1, 10),
        (datasets.make_inverse_power(2, upper=np.inf), 1, np.inf),
        (datasets.make_normal_orthant(1), 0, 10),
        (datasets.make_normal_orthant(3), 0, 7),
        (datasets.make_exponential_product(), 0, 1),
        (datasets.make_peak_on_pedestal(2), 0, 1),
    ],
    ids=repr,
)
def test_exact_value_agrees_with_quadrature(f, low, high):
    f = pickle.loads(pickle.dumps(f))
    np.testing.assert_allclose(cubature(f, low, high), f.exact, rtol=1e-8)


def test_skewed_mixture_is_the_stated_density(seed):
    x = np.random.default_rng(seed).normal(1, 2, (20, 2))
    first = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]).pdf(x)
    second = stats.multivariate_normal([2.1, 2.1]).pdf(x)
    np.testing.assert_allclose(datasets.make_skewed_mixture()(x), 0.25 * first + 0.75 * second)


@pytest.mark.parametrize("dim", [2, 6, 12])
def test_orthant_mass_agrees_with_sampling_along_rays(dim, seed):
    # Along each ray through the simplex the integral is a gamma function.
    root = np.diag(np.arange(dim)) + 1.0
    rays = np.random.default_rng(seed).dirichlet(np.ones(dim), 100_000)
    normal = stats.multivariate_normal(cov=np.linalg.inv(root @ root))
    radial = stats.chi(dim).pdf(1) * np.exp(0.5)
    terms = normal.pdf(np.zeros(dim)) / radial / np.linalg.norm(rays @ root, axis=1) ** dim
    terms /= np.prod(np.arange(1.0, dim))
    f = datasets.make_normal_orthant(dim)
    assert abs(f.exact - terms.mean()) < 4 * stats.sem(terms) < 0.02 * f.exact
    np.testing.assert_allclose(f(rays[:9]), normal.pdf(rays[:9]))


def test_orthant_mass_is_the_published_one():
    assert datasets.make_normal_orthant().exact == pytest.approx(1.66625e-5, rel=1e-5)


@pytest.mark.parametrize(("dim", "exact"), [(25, 103.825295), (30, 3.24454046)])
def test_exponential_product_in_many_dimensions(dim, exact):
    f = datasets.make_exponential_product(dim)
    assert f.exact == pytest.approx(exact, rel=1e-8)
    assert f(np.full(dim, 0.5)) == pytest.approx([np.exp(8.5) / 8 / 2 ** (dim - 20)])


def test_peak_on_pedestal_is_the_stated_mixture(seed):
    x = np.random.default_rng(seed).beta(5, 5, (20, 5))
    narrow, broad = (stats.beta(a, a).pdf(x).prod(axis=1) for a in (20, 2))
    np.testing.assert_allclose(datasets.make_peak_on_pedestal()(x), 0.9 * narrow + 0.1 * broad)


@pytest.mark.parametrize("dim", [1, 20, 100, 1000])
def test_keister_agrees_with_its_radial_integral(dim):
    f = pickle.loads(pickle.dumps(datasets.make_keister(dim)))
    radius = stats.chi(dim, scale=f.domain.entries[0].std())
    r, weights = np.polynomial.legendre.leggauss(300)
    r = 20 * (r + 1)
    radial = 20 * weights @ (f(np.outer(r, np.ones(dim)) / np.sqrt(dim)) * radius.pdf(r))
    assert f.exact == pytest.approx(radial, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("quarter_circle", {"upper": 0.5}),
        ("skewed_mixture", {"mean": 1}),
        ("inverse_power", {"power": 1}),
        ("inverse_power", {"upper": 1}),
        ("normal_orthant", {"dim": 13}),
        ("normal_orthant", {"upper": 3}),
        ("exponential_product", {"dim": 3}),
        ("peak_on_pedestal", {"dim": 0}),
        ("keister", {"dim": None}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        getattr(datasets, f"make_{name}")(**options)
