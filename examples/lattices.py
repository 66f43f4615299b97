"""Hörmann and Leydold's (2007) comparison: lattices with and without a periodizing proposal.

As in the paper, each repeat draws the problem's parameters afresh. The figures are relative root
mean squared errors. A budget covers everything: the replicates that give the stated error, and the
pilots that pick the proposal's scale.

    python examples/lattices.py [--seeds 20] [--dims 4 8 12] [--plot lattices.png]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd

import skmc
from skmc.datasets import make_asian_option, make_covariance, make_exponential_quadratic
from skmc.designs import Lattice
from skmc.proposals import HalfGamma, SineTransform, WidenedNormal


def draw_problems(dim, rng):
    """Return each example, with the widened proposal that suits its variables."""
    a, b = rng.uniform(0.5, 2, dim), rng.uniform(0.2, 0.4, dim)
    strike, volatility = rng.uniform(98, 102), rng.uniform(0.2, 0.4)
    return [
        (make_covariance(dim, correlation=rng.uniform(0.8, 0.9)), WidenedNormal()),
        (make_exponential_quadratic(dim, a=a, b=b, c=rng.uniform(0.5, 2)), HalfGamma()),
        (make_asian_option(dim, strike=strike, volatility=volatility), WidenedNormal()),
    ]


def methods(widened):
    return {
        "plain": skmc.MonteCarlo("iid"),
        "sobol": skmc.MonteCarlo("sobol"),
        "lattice": skmc.MonteCarlo(Lattice(tent=False)),
        "tent": skmc.MonteCarlo(Lattice(tent=True)),
        "widened": skmc.ImportanceSampling(widened, design="lattice"),
        "sine": skmc.ImportanceSampling(SineTransform(), design="lattice"),
    }


def run(dims, sizes, n_seeds):
    rng, rows = np.random.default_rng(0), []
    for dim, _ in product(dims, range(n_seeds)):
        for (f, widened), n in product(draw_problems(dim, rng), sizes):
            for name, method in methods(widened).items():
                result = method.set_params(random_state=rng).fit_integrate(f, n)
                low, high = result.interval(0.95)
                error, covered = result.value / f.exact - 1, low <= f.exact <= high
                rows.append((f.name, dim, n, name, error**2, covered, result.reliable))
    columns = ["problem", "dim", "n", "method", "squared_error", "covered", "reliable"]
    return pd.DataFrame(rows, columns=columns)


def plot(errors, path):
    import matplotlib.pyplot as plt

    problems, dims = (errors.index.unique(level) for level in ("problem", "dim"))
    size = (3.6 * len(dims), 2.8 * len(problems))
    figure, axes = plt.subplots(
        len(problems), len(dims), figsize=size, sharey="row", squeeze=False, layout="constrained"
    )
    for ax, (problem, dim) in zip(axes.flat, product(problems, dims), strict=True):
        errors.xs((problem, dim)).plot(ax=ax, loglog=True, marker=".", legend=ax is axes[0, 0])
        ax.set_xscale("log", base=2)
        ax.set(title=f"{problem}, d = {dim}", ylabel="relative RMSE")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20, help="repeats of each problem")
    parser.add_argument("--dims", type=int, nargs="+", default=[4, 8, 12])
    parser.add_argument("--log-sizes", type=int, nargs="+", default=[12, 14, 16])
    parser.add_argument("--plot", help="a file for the figure; needs matplotlib")
    options = parser.parse_args()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skmc.ReliabilityWarning)
        runs = run(options.dims, [2**k for k in options.log_sizes], options.seeds)

    means = runs.pivot_table("squared_error", ["problem", "dim", "n"], "method")
    errors = np.sqrt(means)[list(methods(None))]
    print(errors.to_string(float_format="{:.1e}".format))
    largest = errors.xs(runs["n"].max(), level="n")
    gains = {
        f"{other}/{name}": largest[other] / largest[name]
        for name, other in product(["widened", "sine"], ["lattice", "sobol"])
    }
    print(f"\nRatios of errors at n = {runs['n'].max()}")
    print(pd.DataFrame(gains).to_string(float_format="{:.3g}".format))
    print("\nShare of results that are reliable, and coverage of their 95% intervals")
    shares = {
        "reliable": runs.groupby("method")["reliable"].mean(),
        "coverage": runs[runs["reliable"]].groupby("method")["covered"].mean(),
    }
    print(pd.DataFrame(shares).T[errors.columns].to_string(float_format="{:.3f}".format))
    if options.plot:
        plot(errors, options.plot)


if __name__ == "__main__":
    main()
