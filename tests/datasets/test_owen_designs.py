import pickle
from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

from skmc.datasets import make_parity, make_reciprocal_sum, make_vee


def test_a_rotated_pair_integrates_the_vee_exactly(seed):
    f = pickle.loads(pickle.dumps(make_vee()))
    x = np.random.default_rng(seed).random((10, 1))
    np.testing.assert_allclose((f(x) + f((x + 0.5) % 1)) / 2, f.exact)


def test_parity_is_balanced_over_the_orthants():
    f = pickle.loads(pickle.dumps(make_parity(5)))
    x = np.array(list(product((0.25, 0.75), repeat=5)))
    np.testing.assert_array_equal(f(x), np.sign(x - 0.5).prod(axis=1))
    assert f(x).mean() == f.exact


@pytest.mark.parametrize("power", [0.5, 1, 3])
def test_reciprocal_sum_agrees_with_quadrature(power):
    f = pickle.loads(pickle.dumps(make_reciprocal_sum(2, power=power)))
    reference = integrate.cubature(lambda u: 4 * u.prod(axis=1) * f(u**2), [0, 0], [1, 1])
    assert f.exact == pytest.approx(reference.estimate, rel=1e-10)


def test_reciprocal_sum_in_a_thousand_dimensions(seed):
    f = make_reciprocal_sum()
    values = f(np.random.default_rng(seed).random((2000, 1000)))
    assert abs(values.mean() - f.exact) < 4 * stats.sem(values) < 0.01


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="dim"):
        make_parity(0)
    with pytest.raises(ValueError, match="power"):
        make_reciprocal_sum(power=0)
