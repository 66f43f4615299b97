import numpy as np
import pytest
from scipy import stats

import skmc
from skmc import ImportanceRegion, Integrand, ReliabilityWarning, datasets
from tests.helpers import assert_log_right, assert_right

LINE = (-np.inf, np.inf)


def log_peak(centre, width):
    return lambda x: stats.norm.logpdf(x, centre, width).sum(axis=1)


def narrow_peak(dim=3, centre=0.37):
    return Integrand(log_peak(centre, 1e-3), [(0, 1)] * dim, log=True)


def test_the_box_shrinks_until_it_just_holds_a_peak(seed):
    method = ImportanceRegion(n_adapt=2**16, max_stages=20, random_state=seed).fit(narrow_peak())
    reach = np.abs(method.region_ - 0.37) / 1e-3
    assert method.converged_
    assert ((reach > 2) & (reach < 6)).all()
    assert method.history_["log_volume"].iloc[0] == 0
    assert method.history_["movement"].dropna().iloc[-1] < 0.1
    assert_right(method.result_, 1, 0.01)


def test_dropping_the_empty_half_gives_the_variance_of_wus_example_4(seed):
    f = datasets.make_quarter_circle(2)
    method = ImportanceRegion(design="iid", padding=0, outside_share=0.01, random_state=seed)
    result = method.fit(f).integrate(2**16)
    np.testing.assert_allclose(method.region_, [[0, 1]], atol=0.07)
    # It is 0.797 on [0, 1] and 11.46 on [0, 2].
    assert result.std_error**2 * 2**16 == pytest.approx(0.797, abs=0.4)
    assert_right(result, np.pi, 0.002)


def test_the_normal_orthant_is_within_one_percent(seed):
    f = datasets.make_normal_orthant()
    assert_right(ImportanceRegion(random_state=seed).fit_integrate(f, 2**18), f.exact, 0.0025)


def test_a_peak_far_out_on_the_plane_is_found(seed):
    f = Integrand(lambda x: log_peak([40, -15], 0.2)(x) + 1e8, [LINE] * 2, log=True)
    method = ImportanceRegion(random_state=seed)
    assert_log_right(method.fit_integrate(f, 2**15), 1e8, 1e-3)
    np.testing.assert_allclose(method.region_, [[39.3, 40.7], [-15.7, -14.3]], atol=0.5)


def test_the_region_is_in_user_coordinates_where_it_can_be(seed):
    domain = [stats.expon(), (2, 0), (0, lambda x: x[:, 1]), stats.multivariate_normal([0, 0])]
    f = Integrand(lambda x: 1.0 * (x[:, 0] > 2), domain)
    region = ImportanceRegion(n_adapt=2**14, random_state=seed).fit(f).region_
    assert 1.5 < region[0, 0] < 2.05
    np.testing.assert_array_equal(region.ravel()[1:], [np.inf, 0, 2] + [np.nan] * 6)


def test_a_box_that_is_too_small_is_unbiased_unless_truncated(seed):
    f = Integrand(log_peak(0.5, 0.05), [(0, 1)] * 2, log=True)
    options = {"n_resamples": 30, "padding": 0, "n_adapt": 2**13, "random_state": seed}
    assert_right(ImportanceRegion(**options).fit_integrate(f, 2**16), 1, 0.005)
    method = ImportanceRegion(truncate=True, **options)
    with pytest.warns(ReliabilityWarning, match="Truncation cut off"):
        result = method.fit_integrate(f, 2**16)
    inside = np.diff(stats.norm.cdf(method.region_, 0.5, 0.05)).prod()
    assert inside < 0.995
    assert result.value == pytest.approx(inside, rel=1e-3)
    cut, error = result.diagnostics["mass_cut_off"], result.diagnostics["mass_cut_off_error"]
    assert abs(cut - (1 - inside)) < 4 * error < 0.2 * cut


@pytest.mark.parametrize("upper", [1, 3])
def test_truncation_that_loses_nothing_is_reliable(upper, seed):
    f = datasets.make_quarter_circle(upper)
    result = ImportanceRegion(truncate=True, random_state=seed).fit_integrate(f, 2**13)
    assert_right(result, np.pi, 1e-3)
    assert result.diagnostics["mass_cut_off"] == 0


def test_intervals_cover_the_pedestal(seed):
    pedestal = datasets.make_peak_on_pedestal(3)
    f = Integrand(lambda x: pedestal(np.clip(x, 0, 1)), [(-1, 2)] * 3)
    method = ImportanceRegion(n_adapt=2**14, random_state=seed).fit(f)
    assert np.diff(method.region_).prod() < 1.5
    low, high = np.transpose([method.integrate(2**13).interval() for _ in range(100)])
    assert ((low < 1) & (high > 1)).sum() >= 87
    assert np.median(high - low) < 0.1


def test_hints_find_a_peak_that_no_point_would_hit_and_wrong_ones_do_no_harm(seed):
    def needle(x):
        return np.exp(log_peak(0.37, 1e-5)(x))

    hinted = Integrand(needle, [(0, 1)] * 3, peaks=[[0.9, 0.1, 0.0], [0.37002] * 3])
    assert_right(ImportanceRegion(random_state=seed).fit_integrate(hinted, 2**15), 1, 0.01)
    misled = Integrand(log_peak(0.37, 0.02), [(0, 1)] * 3, log=True, peaks=[0.9] * 3)
    assert_right(ImportanceRegion(random_state=seed).fit_integrate(misled, 2**15), 1, 0.01)


def test_a_peak_that_the_box_leaves_behind_is_flagged(seed):
    # The broad peak is the lower by far, but from a distance it looks the higher.
    def two_peaks(x):
        return np.logaddexp(log_peak(0.2, 2e-3)(x), log_peak(0.8, 3e-3)(x) - 40)

    f = Integrand(two_peaks, [(0, 1)] * 4, log=True)
    with pytest.warns(ReliabilityWarning, match="separate peak"):
        ImportanceRegion(contour_size=10, max_stages=20, random_state=seed).fit_integrate(f, 2**16)


def test_a_peak_that_fills_little_of_its_box_is_flagged(seed):
    method = ImportanceRegion(max_stages=1, contour_size=10**6, n_adapt=64, random_state=seed)
    f = Integrand(lambda x: 1e-9 + (x[:, 0] < 2**-7), [(0, 1)] * 2)
    with pytest.warns(ReliabilityWarning, match="carry the integral"):
        method.set_params(padding=100).fit_integrate(f, 2**13)


def test_a_warm_start_begins_in_the_old_box_and_can_leave_it(seed):
    method = ImportanceRegion(n_adapt=2**15, warm_start=True, random_state=seed)
    log_volume = np.log(np.diff(method.fit(narrow_peak(2)).region_)).sum()
    method.fit(narrow_peak(2, centre=0.38))
    assert method.history_["log_volume"].iloc[0] == pytest.approx(log_volume)
    assert_right(method.result_, 1, 0.005)


def test_the_fitted_box_serves_as_a_proposal(seed):
    f = narrow_peak(2)
    proposal = ImportanceRegion(n_adapt=2**14, random_state=seed).fit(f).proposal_
    fixed = skmc.ImportanceSampling(proposal, random_state=seed)
    assert_right(fixed.fit_integrate(f, 2**13), 1, 0.005)


@pytest.mark.parametrize("cross_fit", [False, True])
def test_control_variates_lower_the_error(cross_fit, seed):
    f, control = datasets.make_inverse_power(5), datasets.make_inverse_power(5.2)
    method = ImportanceRegion(design="iid", random_state=seed)
    plain = method.fit_integrate(f, 2**14)
    method.set_params(control_variates=control, cross_fit=cross_fit)
    assert_right(method.fit_integrate(f, 2**14), f.exact, plain.std_error / f.exact / 10)


@pytest.mark.parametrize(
    "options",
    [
        {"contour_size": 0},
        {"n_resamples": 1.5},
        {"padding": -1},
        {"max_stages": 0},
        {"outside_share": 1},
        {"truncate": "yes"},
        {"control_variates": datasets.make_quarter_circle(), "truncate": True},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ImportanceRegion(**options).fit(datasets.make_quarter_circle())
