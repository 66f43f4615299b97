import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skmc
from skmc import Integrand, ReliabilityWarning, Vegas
from skmc.proposals import PiecewiseConstant, StudentMixture
from tests.helpers import assert_right


def bump(x, centre=0.3, width=0.04):
    return (
        np.exp(-(((x - centre) / width) ** 2).sum(axis=1) / 2)
        / (width * np.sqrt(2 * np.pi)) ** x.shape[1]
    )


BUMP = Integrand(bump, [(0, 1)] * 4)


def test_a_product_is_integrated_almost_exactly(seed):
    f = skmc.datasets.make_product_peak(10, difficulty=50, random_state=seed)
    assert_right(Vegas(random_state=seed).fit_integrate(f, 2**16), f.exact, 6e-4)


def test_adaptive_strata_beat_equal_ones_on_diagonal_peaks(seed):
    f = skmc.datasets.make_double_gaussian(dim=4)
    adaptive, equal = (Vegas(beta=b, random_state=seed).fit_integrate(f, 2**16) for b in (0.75, 0))
    assert_right(adaptive, f.exact, 3e-3)
    assert_right(equal, f.exact, 1e-2)
    assert adaptive.std_error < 0.85 * equal.std_error


def test_strata_grow_with_n_beyond_the_fit(seed):
    f = Integrand(lambda x: np.cos(5 * x.prod(axis=1)), [(0, 1)] * 2)
    method = Vegas(PiecewiseConstant(alpha=0), n_adapt=2**10, random_state=seed).fit(f)
    assert method.integrate(2**16).std_error < method.integrate(2**10).std_error / 40


@pytest.mark.parametrize("dim", [1, 2])
def test_intervals_cover_a_step(dim, seed):
    f = Integrand(lambda x: np.where(x[:, 0] < 0.3137, 1.0, 3.0), [(0, 1)] * dim)
    method = Vegas(n_adapt=2**10, random_state=seed).fit(f)
    low, high = np.array([method.integrate(500 + 14 * k).interval() for k in range(100)]).T
    assert np.mean((low <= 2.3726) & (high >= 2.3726)) >= 0.88


def test_default_pooling_has_fixed_weights_and_reports_chi_squared(seed):
    method = Vegas(n_stages=9, n_adapt=2**16, random_state=seed).fit(BUMP)
    kept = method.history_.iloc[3:]
    assert_allclose(method.score(), np.average(kept.value, weights=np.sqrt(kept.index + 1)))
    centre = np.average(kept.value, weights=kept.std_error**-2)
    statistic = (((kept.value - centre) / kept.std_error) ** 2).sum()
    assert_allclose(method.result_.diagnostics["chi2_per_dof"], statistic / 5)
    assert_allclose(method.result_.diagnostics["Q"], stats.chi2.sf(statistic, 5))
    assert_right(method.result_, 1.0, 1e-2)


def test_inverse_variance_pooling_is_the_classic_formula(seed):
    method = Vegas(pooling="inverse_variance", n_adapt=2**15, random_state=seed).fit(BUMP)
    precision = method.history_.std_error**-2
    assert_allclose(method.result_.value, np.average(method.history_.value, weights=precision))
    assert_allclose(method.result_.std_error, precision.sum() ** -0.5)


def test_warm_starts_begin_adapted(seed):
    cold = Vegas(n_adapt=2**15, random_state=seed).fit(BUMP)
    edges, first_error = cold.proposal_.edges_.copy(), cold.history_.std_error[0]
    given = Vegas(cold.proposal_, n_adapt=2**15, random_state=seed).fit(BUMP)
    assert_array_equal(cold.proposal_.edges_, edges)
    assert given.history_.std_error[0] < first_error / 10
    cold.set_params(warm_start=True, proposal=PiecewiseConstant(256)).fit(BUMP)
    assert cold.history_.std_error[0] < first_error / 10
    assert cold.proposal_.edges_.shape == (4, 257)


def test_the_grid_serves_other_integrators_and_integrands(seed):
    method = Vegas(n_adapt=2**15, random_state=seed).fit(BUMP)
    shifted = Integrand(lambda x: bump(x, 0.31), BUMP.domain)
    assert_right(method.integrate(2**15, integrand=shifted), 1.0, 5e-3)
    reused = skmc.ImportanceSampling(method.proposal_, random_state=seed)
    assert_right(reused.fit_integrate(shifted, 2**15), 1.0, 5e-3)


def test_peaks_lead_to_a_bump_that_no_point_would_hit(seed):
    f = Integrand(lambda x: bump(x, 0.37, 1e-4), [(0, 1)] * 3, peaks=[[0.37] * 3])
    assert_right(Vegas(random_state=seed).fit_integrate(f, 2**16), 1.0, 3e-3)


def test_adapting_stops_when_it_gains_nothing(seed):
    f = Integrand(lambda x: 2 + np.prod(2 * x - 1, axis=1), [(0, 1)] * 2)
    options = {"proposal": PiecewiseConstant(alpha=0), "beta": 0, "random_state": seed}
    free, fixed = Vegas(**options), Vegas(n_stages=12, **options)
    for method in (free, fixed):
        assert method.fit_integrate(f, 2**19).n_evals >= 2**19 - 1
    assert free.n_evals_ < 0.8 * fixed.n_evals_


def two_bumps(x):
    return bump(x, 0.25, 0.04) + bump(x, 0.75, 0.04)


@pytest.mark.parametrize("outputs", [two_bumps, lambda x: two_bumps(x)[:, None] * [1, 1j]])
def test_a_peak_that_was_seen_and_lost_is_flagged(outputs, seed):
    domain = [(0, 1)] * 6
    narrow = Vegas(n_adapt=2**15, random_state=seed).fit(lambda x: bump(x, 0.25, 0.04), domain)

    class Forgetful(Vegas):
        """It sees both peaks in its first stage, and is then put on one of them."""

        def _refine(self, stages, n_stages_left):
            self._grids = [narrow.proposal_.edges_]

    method = Forgetful(n_stages=6, n_adapt=2**18, beta=0, random_state=seed).fit(outputs, domain)
    assert not method.result_.reliable
    with pytest.warns(ReliabilityWarning, match="Adapting saw mass"):
        result = method.integrate(2**14)
    assert_allclose(np.abs(result.value), 1.0, atol=0.02)
    with pytest.warns(ReliabilityWarning, match="Adapting saw mass"):
        method.predict([lambda x: 3 * two_bumps(x)], 2**14)
    assert_right(method.integrate(2**14, integrand=narrow.integrand_), 1.0, 1e-2)


@pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
def test_the_double_gaussian_is_right_or_flagged_on_a_small_budget(seed):
    f = skmc.datasets.make_double_gaussian(dim=9)
    for k in range(5):
        result = Vegas(random_state=10 * seed + k).fit_integrate(f, 2**16)
        assert not result.reliable or abs(result.value - f.exact) < 5 * result.std_error


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"beta": 2}, ValueError),
        ({"n_stages": 0}, ValueError),
        ({"pooling": "mean"}, ValueError),
        ({"proposal": StudentMixture()}, TypeError),
    ],
)
def test_bad_parameters_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        Vegas(**options).fit(BUMP)
