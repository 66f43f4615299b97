import pytest

import skmc
from skmc import datasets

PROBLEMS = [getattr(datasets, name)() for name in datasets.__all__]


@pytest.mark.parametrize("f", [f for f in PROBLEMS if isinstance(f, skmc.Integrand)], ids=repr)
def test_a_related_function_takes_the_points_alone(f):
    """A plain function given to ``predict`` would also receive the fitted integrand's ``args``."""
    assert f.args == ()
