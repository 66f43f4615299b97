import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone

from skmc import ImportanceSampling, Integrand, MonteCarlo, ReliabilityWarning
from skmc.designs._names import SHORT_NAMES
from skmc.proposals import StudentMixture
from tests.helpers import assert_log_right, assert_right

TAIL = Integrand(lambda x: x[:, 0] > 5, stats.norm(), exact=special.ndtr(-5))


def test_plain_points_give_the_sample_mean_and_its_standard_error(seed):
    seen = []

    def f(x):
        seen.append(x[:, 0] * x[:, 1])
        return seen[-1]

    result = MonteCarlo(random_state=seed).fit_integrate(Integrand(f, [(0, 2), (1, 4)]), 20_000)
    values = 6 * np.concatenate(seen)
    assert result.n_evals == len(values) == 20_000
    assert result.value == pytest.approx(values.mean(), rel=1e-13)
    assert result.std_error == pytest.approx(stats.sem(values), rel=1e-12)


@pytest.mark.parametrize("design", SHORT_NAMES)
def test_every_design_on_a_mixed_domain_with_array_and_log_outputs(design, seed):
    domain = [(0, 1), stats.expon(), stats.binom(4, 0.5)]
    many = Integrand(lambda x: x * [1, 1e200, 1j], domain)
    method = MonteCarlo(design, random_state=seed)
    assert_right(method.fit_integrate(many, 2**12), np.array([0.5, 1e200, 2j]), 0.02)
    huge = Integrand(lambda x: 1e8 + x[:, 0] - x[:, 1], domain, log=True)
    assert_log_right(method.fit_integrate(huge, 2**12), 1e8 + np.log((np.e - 1) / 2), 0.02)


@pytest.mark.parametrize("design", SHORT_NAMES)
def test_every_design_on_a_singular_face(design, seed):
    f = Integrand(lambda x: np.log(x[:, 0]) * x[:, 0] ** -0.25, [(0, 1)] * 2)
    assert_right(MonteCarlo(design, random_state=seed).fit_integrate(f, 2**15), -16 / 9, 0.03)


@pytest.mark.parametrize("design", SHORT_NAMES)
def test_a_shifted_normal_finds_a_far_tail_with_every_design(design, seed):
    method = ImportanceSampling(stats.norm(5, 1), design=design, random_state=seed)
    assert_right(method.fit_integrate(TAIL, 2**13), TAIL.exact, 0.04)


def test_the_ideal_proposal_has_no_variance(seed):
    law = stats.multivariate_normal([1, -1], [[1, 0.5], [0.5, 2]])
    f = Integrand(lambda x: 7 * law.pdf(x), [(-np.inf, np.inf)] * 2)
    method = ImportanceSampling(law, design="iid", random_state=seed)
    assert_right(method.fit_integrate(f, 1000), 7, 1e-14)


def test_one_distribution_per_coordinate_discrete_ones_too(seed):
    f = Integrand(lambda x: (x[:, 0] >= 12) * x[:, 1], [stats.poisson(2), (0, 1)])
    method = ImportanceSampling([stats.poisson(12), stats.beta(2, 1)], random_state=seed)
    assert_right(method.fit_integrate(f, 2**13), stats.poisson(2).sf(11) / 2, 5e-3)


def test_without_a_proposal_it_is_monte_carlo(seed):
    f = Integrand(lambda x: x[:, 0] ** 2, (0, 3))
    first, second = (
        kind(design="lhs", random_state=seed).fit_integrate(f, 1000)
        for kind in (MonteCarlo, ImportanceSampling)
    )
    assert first.value == second.value


def test_a_fitted_proposal_survives_clone_and_is_not_changed(seed):
    points = np.random.default_rng(seed).normal(5.2, 0.4, (500, 1))
    proposal = StudentMixture(random_state=seed).fit(points)
    before = proposal.score_samples(points)
    result = clone(ImportanceSampling(proposal, random_state=seed)).fit_integrate(TAIL, 2**13)
    assert_right(result, TAIL.exact, 0.01)
    assert (proposal.score_samples(points) == before).all()


def test_a_users_own_proposal(seed):
    class Root:
        def transform(self, u):
            return np.sqrt(u)

        def score_samples(self, x):
            return np.log(2 * x).sum(axis=1)

    f = Integrand(lambda x: x.prod(axis=1), [(0, 2)] * 3)
    assert_right(ImportanceSampling(Root(), random_state=seed).fit_integrate(f, 1000), 8, 1e-14)


def test_draws_follow_the_integrand(seed):
    method = ImportanceSampling(stats.norm(5, 1), random_state=seed).fit(TAIL)
    mean = stats.truncnorm(5, np.inf).mean()
    assert method.sample(2000).mean() == pytest.approx(mean, abs=0.025)
    assert_right(method.expectation(lambda x: x[:, 0], 2**13), mean, 1e-3)


def test_a_proposal_that_leaves_out_part_of_the_domain_is_flagged(seed):
    f = Integrand(lambda x: np.ones(len(x)), (0, 2))
    with pytest.warns(ReliabilityWarning, match="leaves out"):
        ImportanceSampling(stats.uniform(0, 1), random_state=seed).fit_integrate(f, 1000)


def test_a_proposal_with_light_tails_is_flagged(seed):
    f = Integrand(lambda x: stats.cauchy.pdf(x[:, 0]), (-np.inf, np.inf))
    with pytest.warns(ReliabilityWarning):
        ImportanceSampling(stats.norm(0, 0.2), random_state=seed).fit_integrate(f, 2**14)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (StudentMixture(), "unfitted"),
        (StudentMixture, "instance"),
        (stats.norm, "unfrozen"),
        ([stats.norm()] * 2, "2 dimensions"),
        (stats.poisson(1), "discrete"),
        ([(0, 1)], "distributions"),
    ],
)
def test_refusals(proposal, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ImportanceSampling(proposal).fit(TAIL)
