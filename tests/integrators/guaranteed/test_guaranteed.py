import numpy as np
import pytest
from scipy import stats

import skmc
from skmc import datasets
from skmc.exceptions import IntegrandError
from tests.helpers import assert_log_right, assert_right

pytestmark = pytest.mark.parametrize("cls", [skmc.GBAS, skmc.DKLR])
HEIGHT = 1.5 * np.sqrt(2 * np.pi)


def first(x):
    return x[:, 0]


def test_hubers_example_both_ways(cls, seed):
    curve, trial = datasets.make_exponential_power(), datasets.make_rejection_trial()
    weighted = cls(envelope=stats.norm(), bound=HEIGHT, random_state=seed).fit_integrate(curve)
    assert_right(weighted, 2.34150325, 0.03)
    assert weighted.diagnostics["guaranteed"]
    assert_right(cls(random_state=seed).fit_integrate(trial), 2.34150325 / HEIGHT, 0.03)


def test_the_bound_is_on_the_integrand_and_not_on_the_volume(cls, seed):
    square = skmc.Integrand(lambda x: x[:, 0] ** 2, [(0, 3), stats.poisson(2), (0, 10)])
    assert_right(cls(bound=9, random_state=seed).fit_integrate(square), 90, 0.03)


def test_an_envelope_serves_varying_limits(cls, seed):
    triangle = skmc.Integrand(lambda x: x[:, 1], [(0, 1), (0, first)])
    method = cls(envelope=[stats.uniform()] * 2, random_state=seed)
    assert_right(method.fit_integrate(triangle), 1 / 6, 0.03)


def test_a_fitted_envelope_guarantees_a_rare_event(cls, seed):
    tilt = skmc.proposals.ExponentialFamily().fit([[6.0]])
    event = skmc.Event(first, stats.norm(), 6)
    result = cls(envelope=tilt, log_bound=-18, random_state=seed).fit_integrate(event)
    assert_right(result, stats.norm.sf(6), 0.03)


@pytest.mark.parametrize("shift", [-5000, 1e8])
def test_log_bound(cls, shift, seed):
    f = skmc.Integrand(lambda x: shift - x[:, 0], (0, 1), log=True)
    result = cls(log_bound=shift, random_state=seed).fit_integrate(f)
    assert_log_right(result, shift + np.log(1 - np.exp(-1)), 0.03)


@pytest.mark.parametrize("cap", [2, 100, 1500, 2000])
def test_a_run_that_hits_the_cap_has_no_guarantee(cls, cap, seed):
    with pytest.warns(skmc.ReliabilityWarning, match="no guarantee"):
        result = cls(random_state=seed).fit_integrate(skmc.Integrand(first, (0, 1)), cap)
    assert result.n_evals == cap
    assert not result.diagnostics["guaranteed"]
    assert abs(result.value - 0.5) < 1.2 / np.sqrt(cap)


def test_an_envelope_that_leaves_part_out_has_no_guarantee(cls, seed):
    method = cls(envelope=stats.uniform(0, 0.5), random_state=seed)
    with pytest.warns(skmc.ReliabilityWarning, match="leaves out"):
        assert not method.fit_integrate(skmc.Integrand(first, (0, 1))).diagnostics["guaranteed"]


def test_little_is_spent_beyond_the_scheme(cls, seed):
    result = cls(0.1, random_state=seed).fit_integrate(skmc.Event(first, (0, 1), 0.98))
    counts = result.diagnostics
    needed = counts["n_trials"] + 2 * counts.get("n_pairs", 0) + counts.get("n_final", 0)
    assert needed <= result.n_evals <= 1.02 * needed


@pytest.mark.parametrize(
    ("func", "domain", "error", "text"),
    [
        (first, (0, 1.1), IntegrandError, "times its bound at x"),
        (first, (-0.1, 1), IntegrandError, "non-negative"),
        (first, (1, 0), IntegrandError, "reversed limits"),
        (lambda x: x, [(0, 1)] * 2, IntegrandError, "one real output"),
        (lambda x: 1j * x, (0, 1), IntegrandError, "complex"),
        (first, (0, np.inf), ValueError, "Give an envelope"),
        (first, [(0, 1), (0, first)], ValueError, "Give an envelope"),
    ],
)
def test_integrands_that_are_refused(cls, func, domain, error, text, seed):
    with pytest.raises(error, match=text):
        cls(random_state=seed).fit(func, domain)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"epsilon": 1}, "epsilon"),
        ({"delta": 0}, "delta"),
        ({"bound": -1}, "bound"),
        ({"bound": 1, "log_bound": 0}, "not both"),
        ({"envelope": skmc.proposals.ExponentialFamily()}, "unfitted"),
    ],
)
def test_options_that_are_refused(cls, options, text):
    with pytest.raises(ValueError, match=text):
        cls(**options).fit(first, (0, 1))


def test_tolerances_and_ratios_are_refused(cls, seed):
    fit = cls(random_state=seed).fit(first, (0, 1))
    with pytest.raises(ValueError, match="epsilon and delta"):
        fit.integrate(rtol=0.1)
    with pytest.raises(NotImplementedError, match="not a ratio"):
        fit.expectation(first)
