"""The default integrator's RMSE over that of plain scrambled Sobol points, on smooth integrands.

Also the time that an easy integral takes with a tolerance, once everything is compiled.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import skmc


def smooth_integrands(dim):
    slopes = 1 / np.arange(1, dim + 1)
    even = np.full(dim, 2 / np.sqrt(dim))
    waves = np.prod((np.exp(1j * even) - 1) / (1j * even) * np.exp(-0.5j * even)) * np.exp(0.7j)
    cube, normal = [(0, 1)] * dim, [stats.norm()] * dim
    return [
        skmc.Integrand(
            lambda x: np.exp(x @ slopes),
            cube,
            name="exponential",
            exact=np.prod(np.expm1(slopes) / slopes),
        ),
        skmc.Integrand(
            lambda x: np.cos(0.7 + (x - 0.5) @ even), cube, name="wave", exact=waves.real
        ),
        skmc.Integrand(lambda x: (x * x).sum(axis=1), cube, name="squares", exact=dim / 3),
        skmc.Integrand(
            lambda z: stats.norm.cdf(1 + z @ slopes),
            normal,
            name="probit",
            exact=stats.norm.cdf((1 + slopes @ slopes) ** -0.5),
        ),
    ]


def error_ratios(dim, n, seeds):
    methods = {"default": skmc.AutoIntegrator(), "sobol": skmc.MonteCarlo("sobol")}
    comparison = skmc.MethodComparison(methods, sample_sizes=[n], n_repeats=seeds, random_state=0)
    summary = comparison.fit(smooth_integrands(dim)).summary_.set_index(["method", "integrand"])
    assert not summary["n_failed"].any(), comparison.results_["message"].unique()
    errors = summary["rel_rmse"].clip(lower=1e-14)
    return errors["default"] / errors["sobol"]


def milliseconds_to_tolerance():
    seconds = []
    for seed in range(11):
        start = time.perf_counter()
        skmc.integrate(lambda x: np.exp(x.sum(axis=1)), [(0, 1)] * 4, rtol=1e-3, random_state=seed)
        seconds.append(time.perf_counter() - start)
    return 1000 * np.median(seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--dims", type=int, nargs="+", default=[1, 2, 5, 20, 100, 1000])
    parser.add_argument("--log-sizes", type=int, nargs="+", default=[10, 14])
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        cells = [(dim, k) for k in options.log_sizes for dim in options.dims]
        table = pd.DataFrame(
            {cell: error_ratios(cell[0], 2 ** cell[1], options.seeds) for cell in cells}
        ).T
        print(table.rename_axis(["d", "log2 n"]).to_string(float_format="%.2g"))
        print(f"worst ratio {table.max(axis=None):.2f}")
        print(f"rtol=1e-3 on exp(sum(x)), d = 4: {milliseconds_to_tolerance():.0f} ms")
