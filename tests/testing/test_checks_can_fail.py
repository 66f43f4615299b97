import numpy as np
import pytest

import skmc
from skmc.designs import Independent
from skmc.proposals import PiecewiseLinear
from skmc.testing import check_design, check_integrator, check_proposal


class Biased(skmc.MonteCarlo):
    def _estimate(self, evaluator, n, rng):
        estimate = super()._estimate(evaluator, n, rng)
        estimate.mean += 1.5 * estimate.std_error
        return estimate


class TooSure(skmc.MonteCarlo):
    def _estimate(self, evaluator, n, rng):
        estimate = super()._estimate(evaluator, n, rng)
        estimate.std_error /= 3
        return estimate


class Unnormalized(PiecewiseLinear):
    def _log_density(self, points):
        return super()._log_density(points) + np.log(1.05)


class Mismatched(PiecewiseLinear):
    def _push(self, u):
        return super()._push(u**1.2)


class Lopsided(Independent):
    def generate(self, layout, dim, rng):
        return (block**1.3 for block in super().generate(layout, dim, rng))


@pytest.mark.parametrize(
    ("check", "subject", "only", "text"),
    [
        (check_integrator, Biased(), "calibration", "biased"),
        (check_integrator, TooSure(), "calibration", "too small"),
        (check_proposal, Unnormalized(), "normalized", "integrates to 1.05"),
        (check_proposal, Mismatched(), "sampler_matches_density", "moments of transform"),
        (check_design, Lopsided(), "calibration", "biased"),
    ],
)
def test_a_fault_is_caught(check, subject, only, text, seed):
    with pytest.raises(AssertionError, match=f"{only}: .*{text}"):
        check(subject, only=[only], random_state=seed)


def test_a_check_can_be_skipped_by_its_right_name():
    check_design(Lopsided(), only=["calibration", "seeds"], skip={"calibration": "lopsided"})
    with pytest.raises(ValueError, match="check's name"):
        check_design("iid", skip=["calibraton"])
