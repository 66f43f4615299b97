import pickle
from fractions import Fraction
from itertools import product
from math import factorial, prod

import numpy as np
import pytest

from skmc import datasets

FAMILIES = [
    "oscillatory",
    "product_peak",
    "corner_peak",
    "gaussian_peak",
    "kinked_peak",
    "discontinuous",
]


def maker(family):
    return getattr(datasets, f"make_{family}")


def gauss_legendre(f, breaks):
    """Integrate over the unit cube with each axis cut at its break, where a kink or jump is."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    nodes, weights = (nodes + 1) / 2, weights / 2
    axes = [np.r_[w * nodes, w + (1 - w) * nodes] for w in breaks]
    sizes = [np.r_[w * weights, (1 - w) * weights] for w in breaks]
    x = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(breaks))
    return f(x) @ np.prod(np.meshgrid(*sizes), axis=0).ravel()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_exact_value_agrees_with_quadrature(family, dim, seed):
    breaks = np.random.default_rng(seed).uniform(0.1, 0.9, dim)
    options = {} if family == "corner_peak" else {"shifts": breaks}
    f = pickle.loads(pickle.dumps(maker(family)(dim, random_state=seed, **options)))
    assert (f.name, f.dim) == (family, dim)
    assert f.exact == pytest.approx(gauss_legendre(f, breaks), rel=1e-9)


@pytest.mark.parametrize(
    ("family", "value"),
    [
        ("oscillatory", np.cos(np.pi + 1.4)),
        ("product_peak", 1 / ((1 / 4 + 0.16) * (1 / 16 + 0.04))),
        ("corner_peak", 2.4**-3),
        ("gaussian_peak", np.exp(-(0.8**2) - 0.8**2)),
        ("kinked_peak", np.exp(-1.6)),
        ("discontinuous", np.exp(1.4)),
    ],
)
def test_value_at_a_point(family, value):
    options = {} if family == "corner_peak" else {"shifts": 0.5}
    assert maker(family)(2, coefficients=[2, 4], **options)([0.1, 0.3]) == pytest.approx([value])


@pytest.mark.parametrize("scale", [Fraction(1, 1000), Fraction(1, 2), 500])
def test_corner_peak_keeps_its_digits_where_the_closed_form_cancels(scale):
    c = [scale * Fraction(j) for j in range(1, 11)]
    corners = product((0, 1), repeat=10)
    total = sum((-1) ** sum(v) / (1 + np.dot(v, c)) for v in corners)
    f = datasets.make_corner_peak(10, coefficients=np.array(c, dtype=float))
    assert f.exact == pytest.approx(float(total / (factorial(10) * prod(c))), rel=1e-12, abs=0)


def test_difficulty_is_the_sum_of_the_coefficients():
    f = datasets.make_corner_peak(5, difficulty=3)
    assert f(np.ones(5)) == pytest.approx([4.0**-6])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_default_member_is_fixed_and_seeds_give_others(family):
    make = maker(family)
    assert make().exact == make().exact != make(random_state=1).exact
    assert "difficulty : float" in make.__doc__


@pytest.mark.parametrize(
    "options",
    [
        {"dim": 0},
        {"difficulty": -1},
        {"coefficients": [1, 2]},
        {"coefficients": 0},
        {"coefficients": "hard"},
        {"coefficients": 1, "difficulty": 1},
        {"shifts": 1.5},
        {"shifts": np.nan},
        {"random_state": "a"},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        datasets.make_gaussian_peak(**options)
