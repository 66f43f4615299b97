import numpy as np
import pytest

from skmc import datasets


@pytest.mark.parametrize(
    "f",
    [datasets.make_egg_box(), datasets.make_gaussian_shells(), datasets.make_gaussian_shells(1)],
    ids=repr,
)
def test_exact_agrees_with_a_grid(f):
    size = 1000 if f.dim == 2 else 10**5
    axes = [law.ppf((np.arange(size) + 0.5) / size) for law in f.domain.entries]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, f.dim)
    assert np.exp(f(grid)).mean() == pytest.approx(f.exact, rel=1e-8)


def test_shells_in_three_dimensions_have_the_area_of_two_spheres():
    exact = 2 * 4 * np.pi * (2**2 + 0.01**2) / 12**3
    assert datasets.make_gaussian_shells(3, width=0.01).exact == pytest.approx(exact, rel=1e-10)
