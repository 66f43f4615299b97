import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skmc
from skmc import AbsorbingChain
from skmc import MarkovChainImportanceSampling as Method
from skmc.datasets import make_shielding_chain
from skmc.testing import check_integrator
from tests.helpers import assert_right

SHIELD = make_shielding_chain()


@pytest.fixture
def random_chain(seed):
    """Transitions, scores of steps and of exits, and the values that they give."""
    rng, n = np.random.default_rng(seed), 12
    transitions = rng.random((n, n)) * (rng.random((n, n)) < 0.5) + np.eye(n, k=1) + np.eye(n)
    transitions *= 0.9 / transitions.sum(axis=1, keepdims=True)
    scores, exits = rng.random((n, n)), rng.random(n)
    mean_scores = (transitions * scores).sum(axis=1) + 0.1 * exits
    return transitions, scores, exits, np.linalg.solve(np.eye(n) - transitions, mean_scores)


@pytest.mark.parametrize("shift", ["auto", 1e-12])
def test_the_error_falls_exponentially(shift, seed):
    fit = Method(shift=shift, n_paths=1000, n_adapt=40_000, random_state=seed).fit(SHIELD)
    errors = np.abs(fit.history_["value"].to_numpy() / SHIELD.exact - 1)
    falling = errors[np.argmax(fit.history_["log_std_error"] < 0.1) :]
    assert np.all(falling < 3.0 ** -np.arange(len(falling)) + 1e-13)
    assert errors[-1] < 1e-13
    assert_right(fit.integrate(1000), SHIELD.exact, 1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_every_start_state(random_chain, form, seed):
    transitions, scores, exits, values = random_chain
    chain = AbsorbingChain(form(transitions), form(scores), exit_scores=exits)
    method = Method(random_state=seed)
    assert_right(method.fit_integrate(chain, 20_000), values, 1e-12)
    np.testing.assert_allclose(method.values_, values, rtol=1e-12)


def test_a_rough_guess_gives_no_bias_and_an_honest_error(random_chain, seed):
    transitions, scores, exits, values = random_chain
    chain = AbsorbingChain(transitions, scores, exit_scores=exits, start=[3, 7])
    fit = Method(n_adapt=50, n_paths=50, random_state=seed).fit(chain)
    results = [fit.integrate(4000) for _ in range(60)]
    errors = np.array([(r.value - values[[3, 7]]) / r.std_error for r in results])
    assert results[0].std_error.min() > 1e-4
    assert abs(errors.mean()) < 0.4
    assert 0.7 < errors.std() < 1.3


def test_a_linear_model_needs_fewer_paths_than_there_are_states(seed):
    """A walk that ends with a tenth's chance at each step, and scores its place on a circle."""
    n = 20_000
    transitions = 0.9 * (sparse.eye_array(n, k=50) + sparse.eye_array(n, k=50 - n))
    wave = np.exp(2j * np.pi * np.arange(n) / n)
    exact = 2 + (0.1 / (1 - 0.9 * wave[50])).real
    chain = AbsorbingChain(transitions, exit_scores=2 + wave.real, start=0)
    method = Method(np.c_[np.ones(n), wave.real, wave.imag], random_state=seed)
    assert_right(method.fit_integrate(chain, 8000), exact, 1e-8)
    assert method.coef_[0] == pytest.approx(2)


def test_states_that_cannot_score_are_exactly_zero(seed):
    transitions = [[0.5, 0.25, 0.0], [0.0, 0.9, 0.0], [0.1, 0.1, 0.1]]
    result = Method(random_state=seed).fit_integrate(
        AbsorbingChain(transitions, exit_scores=[1, 0, 0]), 5000
    )
    assert_right(result, np.array([0.5, 0, 0.5 / 9]), 1e-12)
    assert_right(Method(random_state=seed).fit_integrate(AbsorbingChain(transitions), 100), 0, 0)


def test_a_value_that_is_not_resolved_is_flagged(seed):
    for n in (60, 300):
        with pytest.warns(skmc.ReliabilityWarning, match="not resolved"):
            assert Method(random_state=seed).fit_integrate(SHIELD, n).n_evals == n


def test_a_larger_score_that_no_path_has_met_is_not_ignored(seed):
    """From the start, one route scores 1e-6 at once; the other scores 1e9 behind a shield."""
    exits = np.zeros(51)
    exits[[49, 50]] = 1e9, 1e-6
    transitions = np.pad(SHIELD.transitions.toarray(), (0, 1))
    transitions[0, 50] = 0.25
    ends = (1 - transitions.sum(axis=1)) * exits
    exact = np.linalg.solve(np.eye(51) - transitions, ends)[0]
    chain = AbsorbingChain(transitions, exit_scores=exits, start=0)
    with pytest.warns(skmc.ReliabilityWarning, match="not resolved"):
        Method(n_adapt=60, random_state=seed).fit_integrate(chain, 20_000)
    assert_right(Method(random_state=seed).fit_integrate(chain, 40_000), exact, 1e-10)


def test_common_members(seed):
    check_integrator(Method(), only=["scikit_learn"])
    with pytest.raises(NotFittedError):
        Method().integrate()
    fit = Method(n_adapt=10_000, random_state=seed).fit(SHIELD)
    assert fit.history_["n_evals"].sum() == fit.n_evals_ <= 10_000
    assert fit.score() == clone(fit).fit(SHIELD).score()
    assert pickle.loads(pickle.dumps(fit)).integrate(100).value == fit.integrate(100).value
    other = make_shielding_chain(absorption=0.21)
    value, error = fit.predict([other], 10_000, return_std=True)
    assert abs(value - other.exact) < 4 * error < 0.01 * other.exact
    assert_right(fit.integrate(rtol=1e-3, integrand=other), other.exact, 1e-3)
    assert_right(
        fit.set_params(warm_start=True, n_adapt=3000).fit(other).result_, other.exact, 1e-3
    )
    with pytest.raises(NotImplementedError, match="no density"):
        fit.sample(5)
    with pytest.raises(ValueError, match="10 states"):
        fit.integrate(integrand=make_shielding_chain(10))


def test_threads_do_not_change_the_result(random_chain, seed):
    chain = AbsorbingChain(*random_chain[:2], start=0)
    fits = [Method(n_adapt=40, n_jobs=jobs, random_state=seed).fit(chain) for jobs in (1, 2)]
    assert fits[0].integrate(20_000).value == fits[1].integrate(20_000).value


def test_method_comparison(seed):
    comparison = skmc.MethodComparison(
        {"chain": Method()}, sample_sizes=[20_000], n_repeats=2, random_state=seed
    )
    assert comparison.fit(SHIELD).summary_["rel_rmse"].item() < 1e-10


@pytest.mark.parametrize(
    ("transitions", "options", "text"),
    [
        ([[0.5, 0.5], [0.5, 0.5]], {}, "never absorbs from state 0"),
        ([[0.5, 0.1], [0.0, 1.0]], {}, "never absorbs from state 1"),
        (np.full((10, 10), 0.1), {}, "never absorbs"),
        ([[0.5, 0.6], [0.0, 0.0]], {}, "row 0 sums to 1.1"),
        ([[0.5, -0.1], [0.0, 0.0]], {}, "non-negative"),
        ([[np.nan]], {}, "finite"),
        ([[0.5, 0.1]], {}, "square"),
        ([[0.5]], {"scores": [[-1]]}, "scores must be finite"),
        ([[0.5]], {"scores": np.ones((2, 2))}, "shape of transitions"),
        ([[0.5]], {"exit_scores": [1, 2]}, "exit_scores"),
        ([[0.5]], {"start": 1}, "start"),
        ([[0.5]], {"start": 0.5}, "start"),
    ],
)
def test_chains_that_are_refused(transitions, options, text):
    with pytest.raises(ValueError, match=text):
        AbsorbingChain(transitions, **options)


@pytest.mark.parametrize(
    "option", [{"shift": 0}, {"n_paths": 10}, {"features": np.ones((3, 1))}, {"max_steps": 5}]
)
def test_options_that_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Method(**option, random_state=0).fit(SHIELD)


def test_an_integrand_is_refused():
    with pytest.raises(TypeError, match="AbsorbingChain"):
        Method().fit(skmc.datasets.make_joint_exceedance())
