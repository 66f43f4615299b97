import numpy as np
import pytest
from scipy import stats

from skmc.proposals import ContourBox


@pytest.fixture
def box(seed):
    points = np.random.default_rng(seed).uniform([0.3, 0, 0.7], [0.4, 0.2, 0.72], (3000, 3))
    return ContourBox(outside_share=0.3, random_state=seed).fit(points)


def is_inside(proposal, points):
    low, high = proposal.box_.T
    return ((points >= low) & (points <= high)).all(axis=1)


def test_the_box_is_the_padded_range_of_the_draws(box):
    low, width = np.array([0.3, 0, 0.7]), np.array([0.1, 0.2, 0.02])
    pad = 0.25 * width / np.sqrt(12)
    due = np.column_stack([np.maximum(low - pad, 0), low + width + pad])
    assert (np.abs(box.box_ - due) < 0.03 * width[:, None]).all()


def test_the_inside_is_flat_and_the_outside_has_its_share(box):
    points = box.sample(40_000)
    inside = is_inside(box, points)
    assert inside.mean() == pytest.approx(0.7, abs=0.01)
    height = np.log(0.7 / np.diff(box.box_).prod())
    np.testing.assert_allclose(box.score_samples(points[inside]), height)
    assert (box.score_samples(points[~inside]) < height).all()


def test_the_density_is_the_jacobian_of_the_map(box, seed):
    u = np.random.default_rng(seed).uniform(0.001, 0.999, (300, 3))
    steps = [box.transform(u + h) - box.transform(u - h) for h in 1e-8 * np.eye(3)]
    log_stretch = np.linalg.slogdet(np.stack(steps, axis=1) / 2e-8)[1]
    np.testing.assert_allclose(box.score_samples(box.transform(u)), -log_stretch, atol=1e-4)
    np.testing.assert_allclose(box.inverse_transform(box.transform(u)), u, atol=1e-9)


def test_the_density_is_continuous_at_a_face_and_positive_at_the_corners(box):
    across = np.tile(box.box_.mean(axis=1), (2, 1))
    across[:, 0] = box.box_[0, 1] + np.array([-1e-10, 1e-10])
    assert np.ptp(box.score_samples(across)) < 1e-5
    assert np.isfinite(box.score_samples([[0, 0, 0], [1, 1, 1]])).all()


def test_outside_draws_are_the_outside_of_the_whole_density(box, seed):
    points, log_density = box._draw_outside(10_000, np.random.default_rng(seed))
    assert not is_inside(box, points).any()
    np.testing.assert_allclose(log_density, box.score_samples(points) - np.log(0.3), atol=1e-6)
    whole = box.sample(30_000)
    assert stats.ks_2samp(points, whole[~is_inside(box, whole)]).pvalue.min() > 1e-4


def test_a_single_point_gets_a_box_as_wide_as_the_gaps_between_points(seed):
    points = np.random.default_rng(seed).random((10_000, 2))
    points[0] = 0.5
    box = ContourBox().fit(points, sample_weight=np.arange(10_000) == 0).box_
    np.testing.assert_allclose(box, [[0.49, 0.51]] * 2)


@pytest.mark.parametrize(
    "options", [{"contour_size": 0}, {"n_resamples": 1}, {"padding": -1}, {"outside_share": 0}]
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ContourBox(**options).fit([[0.5]])
