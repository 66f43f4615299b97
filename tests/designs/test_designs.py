"""What holds for every design, with each of its options."""

import numpy as np
import pytest
from scipy.stats import qmc

from skmc import Integrand, MonteCarlo, ReliabilityWarning
from skmc.designs import (
    Antithetic,
    Grid,
    Independent,
    LatinHypercube,
    Lattice,
    OrthogonalArray,
    ScipyEngine,
    Sobol,
)
from skmc.designs._names import SHORT_NAMES, as_design
from tests.helpers import assert_right

# Each with the relative error that it must reach on exp(x + y + z) with 2**13 points.
DESIGNS = [
    (Independent(), 7e-3),
    (Sobol(), 2e-4),
    (Lattice(), 2e-5),
    (Lattice(tent=False), 2e-3),
    (Lattice("korobov"), 2e-5),
    (Lattice("embedded"), 2e-5),
    (Grid(), 6e-4),
    (Grid(antithetic=True), 4e-5),
    (Grid(axes=[0, 2]), 4e-3),
    (LatinHypercube(), 3e-3),
    (OrthogonalArray(), 6e-4),
    (OrthogonalArray(3, latin=False), 2e-3),
    (Antithetic(), 3e-3),
    (Antithetic("sobol"), 2e-4),
    (Antithetic("grid", maps="reflect_each"), 8e-4),
    (Antithetic(maps="rotate", n_rotations=5), 7e-3),
    (ScipyEngine(), 7e-4),
    (ScipyEngine(qmc.Sobol), 2e-4),
    (ScipyEngine(qmc.LatinHypercube), 4e-3),
]
every_design = pytest.mark.parametrize("design", [d for d, _ in DESIGNS], ids=repr)
EXPONENTIAL = Integrand(lambda x: np.exp(x.sum(axis=1)), [(0, 1)] * 3, exact=(np.e - 1) ** 3)


@pytest.mark.parametrize(("design", "bound"), DESIGNS, ids=repr)
def test_accurate_and_honest(design, bound, seed):
    result = MonteCarlo(design, random_state=seed).fit_integrate(EXPONENTIAL, 2**13)
    assert_right(result, EXPONENTIAL.exact, bound)


@every_design
def test_most_of_a_budget_is_used(design):
    for dim in (3, 5, 6):
        least = design.min_points(dim)
        for n in [*range(1000, 4000, 37), 10**5, 10**7 + 1, 2**63 - 1]:
            if n >= least:
                layout = design.layout(n, dim)
                assert 0.8 * n <= layout.n_points <= n, (dim, n, layout)
                assert layout.n_units >= 2


@pytest.mark.parametrize("name", sorted(set(SHORT_NAMES) - {"orthogonal_array"}))
@pytest.mark.parametrize("dim", [1, 2, 4, 7, 13, 500])
def test_most_of_a_budget_is_used_in_any_dimension(name, dim):
    for n in range(1000, 9000, 131):
        assert 0.8 * n <= as_design(name).layout(n, dim).n_points <= n


@every_design
def test_the_least_budgets_give_points_inside_the_cube(design, seed):
    least = design.min_points(3)
    for n in (least, least + 1, 2 * least + 1, 5 * least):
        points = design.sample(n, 3, seed)
        assert points.shape == (design.layout(n, 3).n_points, 3)
        assert len(points) <= n
        assert ((points > 0) & (points < 1)).all()
    with pytest.raises(ValueError, match=f"at least {least}"):
        design.sample(least - 1, 3)


@pytest.mark.parametrize("name", SHORT_NAMES)
def test_blocks_stay_small_under_a_huge_budget(name, seed):
    design = as_design(name)
    size = 2**63 - 1 if name in ("iid", "grid", "antithetic") else 2**20
    block = next(design.generate(design.layout(size, 8), 8, np.random.default_rng(seed)))
    assert block.size <= 2**17
    assert design.layout(2**63 - 1, 8).unit_size <= 2**30


@pytest.mark.parametrize(
    ("design", "dim"),
    [("grid", 1), ("lhs", 1), ("lattice", 1), ("lattice", 3), (Antithetic("lattice"), 2)],
    ids=repr,
)
def test_units_that_agree_by_accident_at_a_jump_are_not_believed(design, dim, seed):
    """Each threshold is so near a cell's edge that nearly all units put no point beyond it."""
    layout = as_design(design).layout(2**12, dim)
    cells = layout.n_strata * getattr(layout, "inner", layout).unit_size
    threshold = (cells // 3 + 0.02) / cells

    def f(x):
        return (x[:, -1] < threshold) + 1e-3 * x.sum(axis=1)

    method = MonteCarlo(design, random_state=seed).fit(f, [(0, 1)] * dim)
    for _ in range(5):
        assert_right(method.integrate(2**12), threshold + 5e-4 * dim, 6e-3, n_errors=3)


@pytest.mark.parametrize(
    "design",
    [
        LatinHypercube(centered=True),
        OrthogonalArray(centered=True),
        Antithetic(LatinHypercube(centered=True)),
    ],
    ids=repr,
)
def test_centred_points_are_flagged_as_biased(design, seed):
    with pytest.warns(ReliabilityWarning, match="midpoint"):
        result = MonteCarlo(design, random_state=seed).fit_integrate(EXPONENTIAL, 2**12)
    assert result.value == pytest.approx(EXPONENTIAL.exact, rel=0.01)


@pytest.mark.parametrize(
    ("design", "dim", "message"),
    [
        ("sobel", 2, "design must be one of"),
        (Sobol, 2, "design must be one of"),
        (qmc.MultivariateNormalQMC([0, 0]), 2, "design must be one of"),
        (Sobol(1), 2, "n_replicates"),
        (Sobol(), 10**5, "limit"),
        (Lattice("fibonacci"), 2, "rule"),
        (Lattice(tent="yes"), 2, "tent"),
        (Lattice(weights=[1, 2, 3]), 2, "weights"),
        (Lattice(weights=0), 2, "weights"),
        (Lattice(), 10**6, "limit"),
        (Grid(10), 30, "limit"),
        (Grid([2, 3]), 3, "levels"),
        (Grid(0), 3, "levels"),
        (Grid(axes=[3]), 3, "axes"),
        (Grid(axes=[2, -1]), 3, "twice"),
        (Grid(axes=[]), 3, "axes"),
        (LatinHypercube(centered=1), 2, "centered"),
        (OrthogonalArray(base=6), 2, "prime"),
        (OrthogonalArray(base=3), 5, "base"),
        (OrthogonalArray(1), 5, "strength"),
        (OrthogonalArray(), 500, "limit"),
        (OrthogonalArray(6), 30, "limit"),
        (Antithetic(maps="mirror"), 2, "maps"),
        (Antithetic(maps=[]), 2, "maps"),
        (Antithetic(maps="reflect_each"), 40, "limit"),
        (Antithetic(n_rotations=3), 2, "n_rotations"),
        (Antithetic(maps=np.flip, axes=[0]), 2, "axes"),
        (qmc.Halton(3), 2, "d=3"),
        (ScipyEngine("halton"), 2, "engine"),
    ],
)
def test_refusals(design, dim, message):
    with pytest.raises(ValueError, match=message):
        as_design(design).min_points(dim)
