"""Time and accuracy of skmc's Vegas beside the vegas package, in one run on one core.

The package is used as its tutorial advises: ten iterations to adapt, which are discarded, and ten
to estimate. Install it with ``pip install ".[benchmarks]"``.
"""

import argparse
import time

import gvar
import numpy as np
import vegas
from threadpoolctl import threadpool_limits

import skmc


def run_skmc(integrand, n, seed):
    return skmc.Vegas(random_state=seed, progress=False).fit_integrate(integrand, n).value


def run_peer(integrand, n, seed):
    gvar.ranseed(seed + 1)
    f = vegas.lbatchintegrand(lambda x: integrand.func(x, *integrand.args))
    integrator = vegas.Integrator([[0, 1]] * integrand.dim)
    integrator(f, nitn=10, neval=n // 20)
    return integrator(f, nitn=10, neval=n // 20).mean


def compare_times(n, repeats):
    """Alternate the two, so that a change in the machine's load falls on both."""
    cheap = skmc.Integrand(lambda x: x[:, 0] + x[:, 7], [(0, 1)] * 8)
    runs = (run_skmc, run_peer)
    for run in runs:
        run(cheap, 2**16, 0)
    seconds = np.empty((repeats, 2))
    for seed, column in np.ndindex(seconds.shape):
        start = time.process_time()
        runs[column](cheap, n, seed)
        seconds[seed, column] = time.process_time() - start
    ours, theirs = np.median(seconds, axis=0) / n * 1e9
    print(f"x0 + x7 on [0, 1]^8, n = {n}, median of {repeats}")
    print(f"  ns a point: skmc {ours:.0f}, vegas {theirs:.0f}, ratio {ours / theirs:.2f}")


def compare_errors(n, seeds):
    rng = np.random.default_rng(1)
    c = rng.random(10)
    peak = skmc.datasets.make_product_peak(10, coefficients=50 * c / c.sum(), shifts=rng.random(10))
    values = [[run(peak, n, seed) for seed in range(seeds)] for run in (run_skmc, run_peer)]
    ours, theirs = np.sqrt(np.mean((np.array(values) / peak.exact - 1) ** 2, axis=1))
    print(f"Genz's product peak, d = 10, n = {n}, {seeds} seeds")
    print(f"  relative RMSE: skmc {ours:.2e}, vegas {theirs:.2e}, ratio {ours / theirs:.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="runs for each RMSE")
    parser.add_argument("--repeats", type=int, default=9, help="runs for each time")
    options = parser.parse_args()
    with threadpool_limits(1):
        compare_times(2**22, options.repeats)
        compare_errors(2**18, options.seeds)


if __name__ == "__main__":
    main()
