"""No method is wrong and sure on a hard input, and the default one is right."""

import warnings

import numpy as np
import pytest

import skmc
from tests.hard_inputs import HARD
from tests.helpers import assert_log_right, assert_right
from tests.roster import INTEGRATORS, cases


@pytest.mark.parametrize(("cls", "name"), cases(INTEGRATORS, HARD))
def test_right_or_flagged(cls, name, seed):
    hard, is_default = HARD[name], cls is skmc.AutoIntegrator
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", skmc.ReliabilityWarning)
        try:
            result = skmc.integrate(hard.integrand, n=hard.n, method=cls(), random_state=seed)
        except ValueError as refusal:
            if is_default or hard.integrand.dim < 30:
                raise
            assert "at least" in str(refusal) or "at most" in str(refusal)
            return
    assert result.n_evals <= hard.n
    assert [str(w.message) for w in caught] == ([] if result.reliable else [result.message])
    if hard.value is None and hard.log_value is None:
        assert not result.reliable, result
    elif result.reliable or hard.easy or (is_default and hard.precision):
        precision = hard.precision if is_default and hard.precision else 0.1 if hard.easy else 1.0
        if hard.value is None:
            assert_log_right(result, hard.log_value, precision)
        else:
            assert np.all(np.isfinite(result.std_error))
            assert_right(result, hard.value, precision)
