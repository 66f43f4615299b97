import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import skmc
from skmc.problem import Domain
from skmc.proposals import PiecewiseConstant, PiecewiseLinear

pytestmark = pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
numbers = st.floats(-100, 100).map(lambda x: round(x, 3))
sizes = st.floats(-3, 3).map(lambda x: 10**x)
seeds = st.integers(0, 2**32)
methods = st.sampled_from(
    [skmc.MonteCarlo("sobol"), skmc.Vegas(), skmc.AutoIntegrator(), skmc.Miser()]
)
SQUARE = [(0, 1)] * 2


def peak(x):
    return np.exp(-8 * np.abs(x - 0.3).sum(axis=1))


def close(first, second, *errors):
    return abs(first - second) <= 12 * np.hypot.reduce(errors) + 1e-12 * abs(first)


@quick
@given(numbers, numbers, seeds)
def test_estimates_on_common_points_are_linear(a, b, seed):
    fit = skmc.Vegas(n_adapt=2**11, random_state=seed).fit(peak, SQUARE)
    first, second, both = fit.predict(
        [peak, lambda x: x[:, 0], lambda x: a * peak(x) + b * x[:, 0]], 2**10
    )
    assert both == pytest.approx(a * first + b * second, abs=1e-10)


@quick
@given(methods, numbers, sizes, seeds)
def test_scaling_and_reversing_the_limits(method, low, width, seed):
    options = {"n": 2**12, "method": method, "random_state": seed}
    unit = skmc.integrate(peak, SQUARE, **options)
    forward, backward = (
        skmc.integrate(lambda x: peak((x - [low, 0]) / [width, 1]), [limits, (0, 1)], **options)
        for limits in ((low, low + width), (low + width, low))
    )
    assert close(
        forward.value,
        width * unit.value,
        forward.std_error,
        width * unit.std_error,
        1e-10 * forward.value,
    )
    assert (backward.value, backward.std_error) == pytest.approx(
        (-forward.value, forward.std_error)
    )


@quick
@given(methods, st.floats(-1e6, 1e6), seeds)
def test_shifting_a_log_integrand_shifts_the_log_value(method, shift, seed):
    plain, shifted = (
        skmc.integrate(
            lambda x, c: np.log(peak(x)) + c,
            SQUARE,
            args=(c,),
            log=True,
            n=2**12,
            method=method,
            random_state=seed,
        )
        for c in (0.0, shift)
    )
    assert close(
        shifted.log_value - shift, plain.log_value, plain.log_std_error, shifted.log_std_error
    )
    assert shifted.log_std_error < 0.05


@quick
@given(numbers, sizes, st.lists(st.floats(-4, 4), min_size=7, max_size=7))
def test_a_domains_map_has_its_inverse(centre, width, scores):
    laws = [stats.gamma(2, centre, width), stats.norm(centre, width)]
    limits = [(centre, centre + width), (-np.inf, centre), (-np.inf, np.inf), (centre, np.inf)]
    domain, z = Domain([*laws, *limits, (0, lambda x: 1 + x[:, 1] ** 2)]), np.array([scores])
    np.testing.assert_allclose(domain.locate(domain.place(z, "normal").x, "normal"), z, atol=1e-5)


@quick
@given(st.sampled_from([PiecewiseLinear, PiecewiseConstant]), st.floats(0, 300), seeds)
def test_a_separable_map_has_its_inverse(cls, sharpness, seed):
    points, u = np.random.default_rng(seed).random((2, 500, 2))
    fit = cls().fit(points, sample_weight=np.exp(-sharpness * ((points - 0.6) ** 2).sum(axis=1)))
    np.testing.assert_allclose(fit.inverse_transform(fit.transform(u)), u, atol=1e-9)
