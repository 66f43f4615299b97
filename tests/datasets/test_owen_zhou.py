import pickle

import numpy as np
import pytest
from scipy import stats

from skmc.datasets import make_double_gaussian


@pytest.mark.parametrize(("dim", "width"), [(1, 0.5), (4, 0.2), (9, 0.1)])
def test_it_is_a_mixture_of_two_normal_densities(dim, width, seed):
    f = pickle.loads(pickle.dumps(make_double_gaussian(dim, width=width)))
    peaks = [stats.norm(centre, width / np.sqrt(2)) for centre in (1 / 3, 2 / 3)]
    x = np.random.default_rng(seed).random((20, dim))
    np.testing.assert_allclose(f(x), np.mean([p.pdf(x).prod(axis=1) for p in peaks], axis=0))
    assert f.exact == pytest.approx(np.mean([(p.cdf(1) - p.cdf(0)) ** dim for p in peaks]), 1e-12)


def test_the_default_is_the_published_example():
    f = make_double_gaussian()
    assert (f.dim, round(f.exact, 6)) == (9, 0.999989)


@pytest.mark.parametrize("options", [{"dim": 2.5}, {"width": 0}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_double_gaussian(**options)
