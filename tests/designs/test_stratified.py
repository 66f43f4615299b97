"""Exact balance and rates of grids, Latin hypercubes, orthogonal arrays and antithetic groups."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from skmc import Integrand, MonteCarlo
from skmc.datasets import make_vee
from skmc.designs import Antithetic, Grid, LatinHypercube, OrthogonalArray
from skmc.designs._orthogonal_array import field_tables


def cell_counts(points, levels):
    cells = np.ravel_multi_index((points * levels).astype(int).T, levels)
    return np.bincount(cells, minlength=np.prod(levels))


def unit_means(design, f, size, dim, seed, count=400):
    layout = replace(design.layout(size * design.n_replicates, dim), n_units=count)
    assert layout.unit_size == size
    points = np.concatenate(list(design.generate(layout, dim, np.random.default_rng(seed))))
    return f(points).reshape(count, size).mean(axis=1)


@pytest.mark.parametrize("antithetic", [False, True])
def test_a_grid_fills_its_cells_equally_and_in_order(antithetic, seed):
    points = Grid([7, 30], axes=[2, 0], antithetic=antithetic).sample(210 * 101, 3, seed)
    per_cell = 100 if antithetic else 101
    cells = (points[:, 2] * 7).astype(int) * 30 + (points[:, 0] * 30).astype(int)
    assert (cells == np.repeat(np.arange(210), per_cell)).all()
    if antithetic:
        centres = (points[::2] + points[1::2]) / 2 * [30, 1, 7]
        assert centres % 1 == pytest.approx(0.5)


@pytest.mark.parametrize(("n", "dim"), [(2 * 6**3, 3), (1000, 5), (5000, 40)])
def test_a_grid_picks_levels_that_leave_two_points_in_a_cell(n, dim, seed):
    levels = Grid().layout(n, dim).levels
    assert max(levels) <= 3 * min(levels) + 3
    assert (cell_counts(Grid().sample(n, dim, seed), levels) == 2).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("antithetic", "gain"), [(False, 2), (True, 4)])
def test_a_grids_variance_falls_at_its_rate(dim, antithetic, gain, seed):
    rng, sizes, variances = np.random.default_rng(seed), [], []
    for level in {1: (4, 1024), 2: (3, 48), 3: (3, 15)}[dim]:
        design = Grid(level, antithetic=antithetic)
        sizes.append(design.min_points(dim))
        runs = [np.exp(design.sample(sizes[-1], dim, rng).sum(axis=1)).mean() for _ in range(120)]
        variances.append(np.mean((np.array(runs) - (np.e - 1) ** dim) ** 2))
    slope = np.log(variances[1] / variances[0]) / np.log(sizes[1] / sizes[0])
    assert slope == pytest.approx(-1 - gain / dim, abs=0.15)


def test_a_grids_stated_variance_is_the_mean_squared_gradient(seed):
    f = Integrand(lambda x: 3 * x[:, 0] + x[:, 1] ** 2, [(0, 1)] * 2)
    result = MonteCarlo(Grid(100), random_state=seed).fit_integrate(f, 20_000)
    assert result.std_error**2 == pytest.approx((9 + 4 / 3) / 12 / 100**2 / 20_000, rel=0.06)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("size", "dim"), [(5, 40), (20_000, 2)])
def test_a_latin_hypercube_has_a_point_in_every_interval(centered, size, dim, seed):
    points = LatinHypercube(centered=centered, n_replicates=3).sample(3 * size, dim, seed) * size
    cells = np.sort(points.reshape(3, size, dim).astype(int), axis=1)
    assert (cells == np.arange(size)[:, None]).all()
    assert np.allclose(points % 1, 0.5) == centered


def test_a_latin_hypercube_leaves_no_additive_part(seed):
    def f(x):
        return 5 * np.exp(x).sum(axis=1) + 12 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5)

    # The additive part has a variance of 18, and the interaction has 1.
    means = unit_means(LatinHypercube(), f, 256, 3, seed)
    assert 256 * means.var() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("order", [2, 3, 4, 8, 9, 13, 16, 25, 27])
def test_the_tables_are_those_of_a_field(order):
    sums, products = field_tables(order)
    a, b, c = np.indices((order,) * 3)
    assert (products[a, sums[b, c]] == sums[products[a, b], products[a, c]]).all()
    assert (np.sort(products[1:], axis=1) == np.arange(order)).all()
    assert (np.sort(sums, axis=1) == np.arange(order)).all()


@pytest.mark.parametrize("latin", [False, True])
@pytest.mark.parametrize(
    ("base", "strength"),
    [(2, 2), (3, 3), (4, 2), (4, 3), (4, 4), (5, 4), (7, 2), (8, 2), (8, 3), (9, 2), (9, 3)],
)
def test_every_t_columns_of_an_array_are_a_full_grid(base, strength, latin, seed):
    size, dim = base**strength, base + 1
    design = OrthogonalArray(strength, base=base, latin=latin, n_replicates=2)
    for points in design.sample(2 * size, dim, seed).reshape(2, size, dim):
        for axes in combinations(range(dim), strength):
            assert (cell_counts(points[:, axes], (base,) * strength) == 1).all()
        if latin:
            assert all((cell_counts(points[:, [j]], (size,)) == 1).all() for j in range(dim))


@pytest.mark.parametrize(("latin", "cells"), [(False, 4), (True, 16)])
def test_a_centred_array_lies_on_the_centres(latin, cells, seed):
    points = OrthogonalArray(base=4, latin=latin, centered=True).sample(16 * 12, 5, seed)
    assert (np.unique(points) == (np.arange(cells) + 0.5) / cells).all()


@pytest.mark.parametrize(("strength", "base", "left"), [(2, 25, 2.08), (3, 9, 1.42)])
def test_an_array_leaves_interactions_beyond_its_strength(strength, base, left, seed):
    """An interaction of t + 1 coordinates is left with the factor (b / (b - 1))^t."""

    def f(x):
        # The products of 1, 2, 3 and 4 coordinates each have a variance of 1.
        return np.cumprod((x - 0.5) * 12**0.5, axis=1).sum(axis=1)

    means = unit_means(OrthogonalArray(strength), f, base**strength, 4, seed, count=1000)
    assert base**strength * means.var() == pytest.approx(left, rel=0.25)


def test_reflections(seed):
    u, v = Antithetic(axes=[1]).sample(64, 2, seed).reshape(32, 2, 2).transpose(1, 0, 2)
    assert v == pytest.approx(np.column_stack([u[:, 0], 1 - u[:, 1]]))
    groups = Antithetic(maps="reflect_each").sample(64, 3, seed).reshape(8, 8, 3)
    assert all((cell_counts(group, (2, 2, 2)) == 1).all() for group in groups)
    assert np.ptp(np.abs(groups - 0.5), axis=1) == pytest.approx(0)


def test_a_rotation_is_exact_where_a_reflection_is_useless(seed):
    vee = make_vee()
    rotated, reflected = (
        MonteCarlo(Antithetic(maps=maps), random_state=seed).fit_integrate(vee, 2000)
        for maps in ("rotate", "reflect")
    )
    assert rotated.value == pytest.approx(vee.exact, abs=1e-14)
    assert reflected.std_error == pytest.approx((1 / 48 / 1000) ** 0.5, rel=0.1)


def test_the_users_own_maps(seed):
    design = Antithetic("lhs", maps=[lambda u: u[:, ::-1]])
    points = design.sample(640, 2, seed)
    assert (points[::2] == points[1::2, ::-1]).all()
    assert (cell_counts(points[:40:2, :1], (20,)) == 1).all()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.square, "uniform"),
        (lambda u: u[:, [0, 0]], "uniform"),
        (np.negative, "unit cube"),
        (lambda u: u[:, 0], "shape"),
    ],
)
def test_a_map_that_would_bias_the_estimate_is_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        Antithetic(maps=bad).sample(100, 2, 0)
