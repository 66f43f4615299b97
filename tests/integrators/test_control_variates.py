from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats

from skmc import ImportanceSampling, Integrand, MonteCarlo, ReliabilityWarning, Vegas
from skmc.designs import LatinHypercube, Layout
from skmc.estimation import _controls
from skmc.exceptions import IntegrandError
from skmc.problem import Scaled
from tests.helpers import assert_log_right, assert_right

SQUARE = [(0, 1)] * 2
F = Integrand(lambda x: np.exp(x.sum(axis=1)), SQUARE, exact=(np.e - 1) ** 2)
LIKE_F = (lambda x: np.prod(1 + x + 0.85 * x * x, axis=1), (1.5 + 0.85 / 3) ** 2)
DESIGNS = ["iid", "antithetic", "grid", "lhs", "orthogonal_array", "sobol", "lattice", "halton"]


def run(f, design="iid", controls=None, seed=0, n=2**12, **options):
    options |= {"control_variates": controls, "random_state": seed}
    method = Vegas(**options) if design == "vegas" else MonteCarlo(design, **options)
    return method.fit_integrate(f, n)


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("design", [*DESIGNS, "vegas"])
def test_a_close_control_cuts_the_error_at_no_cost_in_evaluations(design, cross_fit, seed):
    plain, result = run(F, design, None, seed), run(F, design, LIKE_F, seed, cross_fit=cross_fit)
    assert_right(result, F.exact, plain.std_error / F.exact / 4)
    assert 0.8 * 2**12 <= result.n_evals <= 2**12
    assert result.diagnostics["variance_reduction"] > 16


@pytest.mark.parametrize(
    ("design", "removed", "left"),
    [
        ("antithetic", lambda x: x[:, 0] - 0.5, lambda x: (x[:, 1] - 0.5) ** 2 - 1 / 12),
        ("lhs", lambda x: x[:, 0] - 0.5, lambda x: (x - 0.5).prod(axis=1)),
        ("grid", lambda x: np.sign(x[:, 0] - 0.5), lambda x: x[:, 1] - 0.5),
        ("sobol", lambda x: np.sign(x[:, 0] - 0.5), lambda x: x.prod(axis=1) - 0.25),
        ("lattice", lambda x: np.cos(np.pi * x[:, 0]), lambda x: x.prod(axis=1) - 0.25),
    ],
)
def test_the_coefficient_is_the_one_for_what_the_design_leaves(design, removed, left, seed):
    """Single points would give a coefficient near -1, and double the error; the right one is 1."""
    f = Integrand(lambda x: 1 - removed(x) + left(x) + 1e-4 * np.exp(x.prod(axis=1)), SQUARE)
    result = run(f, design, (lambda x: removed(x) + left(x), 0), seed, n=2**13)
    plain = run(f, design, None, seed, n=2**13)
    assert_right(result, 1 + 1e-4 * 1.3179021514544038, plain.std_error / 30)


@pytest.mark.parametrize("design", ["antithetic", "sobol"])
def test_a_control_that_the_design_integrates_exactly_changes_nothing(design, seed):
    exact = (lambda x: np.sign(x[:, 0] - 0.5) / 3 + 0.1, 0.1)
    assert run(F, design, exact, seed).value == run(F, design, None, seed).value


def test_the_regression_is_ordinary_least_squares(seed):
    seen = []

    def powers(x):
        seen.append(x)
        return x**2

    result = run(F, "iid", (powers, [1 / 3] * 2), seed, n=200)
    x = np.concatenate(seen)
    terms = np.column_stack([np.ones(200), x**2 - 1 / 3])
    fit, squares, *_ = np.linalg.lstsq(terms, F(x))
    assert result.value == pytest.approx(fit[0], rel=1e-13)
    variance = squares[0] / 197 * np.linalg.inv(terms.T @ terms)[0, 0]
    assert result.std_error**2 == pytest.approx(variance, rel=1e-3)


def test_cross_fitting_removes_the_bias_exactly():
    """The expectation is summed over all samples of eight from a law with four values."""
    x, chances = np.array([-1.0, 0.0, 0.5, 3.0]), np.array([0.4, 0.3, 0.2, 0.1])
    biases = {False: -chances @ np.exp(x), True: -chances @ np.exp(x)}
    for picks in map(list, combinations_with_replacement(range(4), 8)):
        chance = stats.multinomial.pmf(np.bincount(picks, minlength=4), 8, chances)
        for cross_fit in biases:
            tally = _controls.ControlledTally(Layout(8), cross_fit)
            tally.add(Scaled.of(np.exp(x[picks, None])), Scaled.of(x[picks, None] - chances @ x))
            estimate = tally.estimate(tail=False)
            biases[cross_fit] += chance * estimate.unscaled(estimate.mean)[0]
    assert abs(biases[False]) > 0.1
    assert abs(biases[True]) < 1e-13


@pytest.mark.parametrize("design", ["lhs", "sobol", "lattice"])
def test_intervals_cover_with_few_replicates_and_useless_controls(design, seed):
    useless = (lambda x: np.sin(7 * x + 2 * np.pi * x[:, ::-1]), [0, 0])
    method = MonteCarlo(design, control_variates=useless, random_state=seed).fit(F)
    low, high = np.array([method.integrate(512).interval() for _ in range(100)]).T
    assert np.mean((low < F.exact) & (F.exact < high)) >= 0.87


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("design", [LatinHypercube(n_replicates=3), "lattice", "sobol"], ids=str)
def test_more_controls_than_replicates(design, cross_fit, seed):
    i, j = np.indices((4, 4)).reshape(2, -1)
    monomials = (lambda x: x[:, :1] ** i * x[:, 1:] ** j, 1 / (i + 1) / (j + 1))
    result = run(F, design, monomials, seed, cross_fit=cross_fit)
    assert_right(result, F.exact, run(F, design, None, seed).std_error / F.exact / 4)


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("design", ["iid", "grid", "sobol", "vegas"])
def test_slopes_from_the_first_points_serve_the_rest(design, cross_fit, seed, monkeypatch):
    monkeypatch.setattr(_controls, "_MAX_BUFFERED_VALUES", 2**8)
    f = Integrand(lambda x: 3 * np.exp(4 * x[:, 0]) + 1e-3 * x[:, 1], SQUARE)
    control = (lambda x: 1e-200 * np.exp(4 * x[:, 0]), 1e-200 * np.expm1(4) / 4)
    result = run(f, design, control, seed, n=40_000, cross_fit=cross_fit)
    assert_right(result, 3 * np.expm1(4) / 4 + 5e-4, 1e-5)


@pytest.mark.parametrize("design", ["iid", "lattice", "vegas"])
def test_a_perfect_control_and_its_repeat(design, seed):
    result = run(F, design, [F, F], seed)
    assert_right(result, F.exact, 1e-13)


@pytest.mark.parametrize("design", ["iid", "vegas"])
def test_array_complex_and_log_outputs(design, seed):
    scales = np.array([1e200, 1j, 0])
    many = run(Integrand(lambda x: F(x)[:, None] * scales, SQUARE), design, LIKE_F, seed)
    assert_right(many, F.exact * scales, 3e-4)
    huge = Integrand(lambda x: x.sum(axis=1) + 1e8, SQUARE, log=True)
    control = Integrand(lambda x: np.log(LIKE_F[0](x)), SQUARE, log=True, exact=LIKE_F[1])
    assert_log_right(run(huge, design, control, seed), 1e8 + np.log(F.exact), 3e-4)
    wave = (lambda x: np.exp(1j * x[:, 0]), (np.exp(1j) - 1) / 1j)
    cosine = Integrand(lambda x: np.cos(x[:, 0] + 1), (0, 1))
    assert_right(run(cosine, design, wave, seed), np.sin(2) - np.sin(1), 1e-7)


def test_with_a_proposal_and_a_related_integrand_on_another_domain(seed):
    f = Integrand(lambda x: x[:, 0] ** 2 + 0.01 * np.cos(x[:, 0]), stats.norm())
    control = (lambda x: x[:, 0] ** 2, 1)
    method = ImportanceSampling(
        stats.norm(0, 2), design="iid", control_variates=control, random_state=seed
    )
    assert_right(method.fit_integrate(f, 2**12), 1 + 0.01 * np.exp(-0.5), 2e-4)
    wider = Integrand(lambda x: x[:, 0] ** 2, stats.norm(0, 1.1))
    assert_right(method.integrate(2**12, integrand=wider), 1.21, 5e-3)


@pytest.mark.parametrize("design", ["iid", "sobol", "vegas"])
def test_a_wrong_integral_is_flagged(design, seed):
    with pytest.warns(ReliabilityWarning, match="control variate's integral"):
        run(F, design, (LIKE_F[0], 1.2 * LIKE_F[1]), seed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_variates": np.sin}, "pair"),
        ({"control_variates": [LIKE_F, Integrand(np.sin, SQUARE)]}, r"variates\[1\] needs"),
        ({"control_variates": (np.sin, np.nan)}, "finite"),
        ({"control_variates": Integrand(np.sin, (0, 1), exact=1)}, "dimensions"),
        ({"control_variates": (np.sin, np.zeros(10**5))}, "limit"),
        ({"cross_fit": 5}, "cross_fit"),
    ],
)
@pytest.mark.parametrize("kind", [MonteCarlo, Vegas])
def test_refusals_come_before_any_evaluation(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options).fit(lambda x: pytest.fail("f was called"), SQUARE)


def test_a_faulty_control_is_named():
    with pytest.raises(ValueError, match=r"control_variates returns real values of shape \(2,\)"):
        run(F, "iid", (np.sin, 0.5))
    with pytest.raises(IntegrandError, match=r"In control_variates\[1\].*NaN"):
        run(F, "iid", [LIKE_F, (lambda x: np.sqrt(x[:, 0] - 0.5), 1)])


@pytest.mark.parametrize("cross_fit", [False, True])
def test_vegas_corrects_its_stages_too(cross_fit, seed):
    options = {"n_adapt": 2**13, "random_state": seed}
    plain = Vegas(**options).fit(F)
    method = Vegas(control_variates=LIKE_F, cross_fit=cross_fit, **options).fit(F)
    assert_right(method.result_, F.exact, plain.result_.std_error / F.exact / 4)
    assert method.n_evals_ <= 2**13
    assert np.array_equal(method.proposal_.edges_, plain.proposal_.edges_) != cross_fit


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
def test_vegas_covers_a_step_that_the_control_lays_bare(dim, cross_fit, seed):
    f = Integrand(lambda x: np.exp(x[:, 0]) + 0.05 * (x[:, 0] > 0.3137), [(0, 1)] * dim)
    control, exact = (lambda x: np.exp(x[:, 0]), np.e - 1), np.e - 1 + 0.05 * 0.6863
    method = Vegas(control_variates=control, cross_fit=cross_fit, n_adapt=2**10, random_state=seed)
    method.fit(f)
    low, high = np.array([method.integrate(500 + 14 * k).interval() for k in range(100)]).T
    assert np.mean((low <= exact) & (exact <= high)) >= 0.87


@pytest.mark.parametrize("n", [4, 7, 19, 101])
@pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
def test_cross_fitted_vegas_keeps_to_a_tiny_budget(n, seed):
    method = Vegas(control_variates=LIKE_F, cross_fit=True, n_adapt=n, random_state=seed).fit(F)
    result = method.integrate(n)
    assert max(method.n_evals_, result.n_evals) <= n
    assert abs(result.value - F.exact) < 2
