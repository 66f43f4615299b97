import numpy as np
import pytest
from scipy import special, stats

from skmc import ImportanceSampling, MonteCarlo
from skmc.datasets import make_covariance, make_exponential_quadratic, make_half_parabola
from skmc.designs import Lattice
from skmc.proposals import (
    HalfGamma,
    SineTransform,
    WidenedLogistic,
    WidenedNormal,
    WidenedStudent,
)
from tests.helpers import assert_right

U = np.array([1e-12, 1e-4, 0.1, 0.5, 0.8, 1 - 1e-6])[:, None]


@pytest.mark.parametrize(
    ("proposal", "law"),
    [
        (WidenedNormal(2.0), stats.norm(0, 2)),
        (WidenedLogistic(0.7), stats.logistic(0, 0.7)),
        (WidenedStudent(1.5, df=3), stats.t(3, 0, 1.5)),
    ],
)
def test_widened_densities_are_scipys(proposal, law):
    points = proposal.fit(U).transform(U)
    assert points == pytest.approx(law.ppf(U), rel=1e-8, abs=1e-12)
    assert proposal.score_samples(points) == pytest.approx(law.logpdf(points[:, 0]))
    assert proposal.inverse_transform(points) == pytest.approx(U, rel=1e-8, abs=0)


def test_half_gamma_draws_gammas_on_an_exponential_domain():
    proposal, law = HalfGamma(3.0).fit(U), stats.gamma(0.5, scale=3)
    z = proposal.transform(U)
    x = -special.log_ndtr(-z[:, 0])
    assert x == pytest.approx(law.ppf(U[:, 0]), rel=1e-9, abs=0)
    log_weight = stats.norm.logpdf(z[:, 0]) - proposal.score_samples(z)
    assert log_weight == pytest.approx(-x - law.logpdf(x))


def test_the_sine_transform_keeps_its_digits_near_a_face():
    proposal = SineTransform().fit(U)
    x = proposal.transform(U)
    assert x[2:] == pytest.approx(U[2:] - np.sin(2 * np.pi * U[2:]) / (2 * np.pi), abs=2e-16)
    assert x[0] == pytest.approx(2 * np.pi**2 / 3 * 1e-36, rel=1e-14, abs=0)
    assert proposal.inverse_transform(x[:-1]) == pytest.approx(U[:-1], rel=1e-14, abs=0)
    weights = np.exp(-proposal.score_samples(x[:-1]))
    assert weights == pytest.approx(2 * np.sin(np.pi * U[:-1, 0]) ** 2, rel=1e-12, abs=0)


def test_fit_on_points_finds_the_likeliest_scale(seed):
    points = np.random.default_rng(seed).normal(0, 2.5, (4000, 2))
    assert WidenedNormal().fit(points).scale_ == pytest.approx(np.mean(points**2) ** 0.5, abs=2e-3)


@pytest.mark.parametrize(
    ("integrand", "proposal"),
    [
        (make_covariance(4), WidenedNormal()),
        (make_covariance(4), WidenedLogistic()),
        (make_covariance(4), SineTransform()),
        (make_exponential_quadratic(4), HalfGamma()),
        (make_exponential_quadratic(4), SineTransform()),
    ],
    ids=repr,
)
def test_a_periodized_lattice_is_far_ahead_of_a_plain_one(integrand, proposal, seed):
    method = ImportanceSampling(proposal, design="lattice", random_state=seed)
    result = method.fit_integrate(integrand, 2**16)
    plain = MonteCarlo(Lattice(tent=False), random_state=seed).fit_integrate(integrand, 2**16)
    assert_right(result, integrand.exact, plain.std_error / integrand.exact / 30)
    assert 0.8 * 2**16 <= result.n_evals <= 2**16
    assert method.design_.tent is False


def test_the_best_scale_depends_on_the_design(seed):
    lattice, independent = (
        ImportanceSampling(WidenedNormal(), design=design, random_state=seed).fit(make_covariance())
        for design in ("lattice", "iid")
    )
    assert 1.1 < independent.proposal_.scale_ < 1.5 < 1.8 < lattice.proposal_.scale_
    assert len(lattice.history_) == 7
    assert lattice.history_["scale"].iloc[-1] == lattice.proposal_.scale_
    assert_right(lattice.result_, 0.85, 2e-3)


def test_a_given_or_fitted_scale_needs_no_pilots(seed):
    f = make_half_parabola()
    fitted = ImportanceSampling(WidenedStudent(), design="lattice", n_adapt=2000, random_state=seed)
    assert fitted.fit(f).n_evals_ <= 2000
    for proposal, scale in ((WidenedNormal(2), 2), (fitted.proposal_, fitted.proposal_.scale_)):
        method = ImportanceSampling(proposal, design="lattice", random_state=seed)
        assert_right(method.fit_integrate(f, 2**12), f.exact, 1e-6)
        assert (method.n_evals_, method.proposal_.scale_) == (0, scale)


@pytest.mark.parametrize("design", ["sobol", "grid", "lhs", "orthogonal_array", "antithetic"])
def test_pilots_work_with_any_design_and_budget(design, seed):
    f = make_half_parabola()
    method = ImportanceSampling(WidenedNormal(), design=design, random_state=seed)
    for n in (1000, 5000):
        assert_right(result := method.fit_integrate(f, n), f.exact, 0.06)
        assert 0.8 * n <= result.n_evals <= n


def test_a_tolerance_does_not_spend_its_cap_on_pilots(seed):
    method = ImportanceSampling(WidenedNormal(), design="lattice", random_state=seed)
    assert_right(method.fit_integrate(make_covariance(3), rtol=1e-6), 0.85, 1e-6)
    assert method.n_evals_ <= 2**15


@pytest.mark.parametrize("proposal", [WidenedNormal(0), HalfGamma("auto"), WidenedStudent(df=0.5)])
def test_refusals(proposal):
    with pytest.raises(ValueError, match=r"scale|df"):
        ImportanceSampling(proposal).fit(make_half_parabola())
