"""Rerun the examples of Wu's thesis (2003), beside the figures printed there.

Each method gets the number of points that the thesis reports, where it reports one. As there, the
search for the region is not counted. The thesis's figures come from one run or an average of many;
here the first run is shown, with the error and the coverage of all runs.

    python examples/wu_examples.py [--seeds 3] [--only 11]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import skmc
from skmc import datasets
from skmc.proposals import MomentMatching

N_SEARCH = 2**17


def in_region(f, n, **options):
    """Return a function from a seed to the result of n points on a region found beforehand."""

    def run(seed):
        method = skmc.ImportanceRegion(n_adapt=N_SEARCH, random_state=seed, **options)
        return method.fit(f).integrate(n)

    return run


def mean_by_moment_matching(seed):
    """Example 3: 33,000 independent points in all, a third of them for matching the moments."""
    method = skmc.AdaptiveImportanceSampling(
        MomentMatching(space="user", mean_init=[0, 0], tol=0.005),
        design="iid",
        update="cumulative",
        tempering=0,
        n_stages=110,
        n_adapt=11_000,
        random_state=seed,
    ).fit(datasets.make_skewed_mixture())
    return method.expectation(lambda x: x[:, 0], 33_000 - method.n_evals_)


def mean_in_region(seed):
    """Example 7: the same mean, from 30,000 points."""
    method = skmc.ImportanceRegion(n_adapt=N_SEARCH, random_state=seed)
    return method.fit(datasets.make_skewed_mixture()).expectation(lambda x: x[:, 0], 30_000)


def examples():
    """Yield each example's name, exact value, printed value and way to run it."""
    yield "3: mean, moment matching", 1.575, 1.5837, mean_by_moment_matching
    f = datasets.make_inverse_power()
    yield "5: x^-5", f.exact, np.nan, in_region(f, 2**15)
    f = datasets.make_normal_orthant()
    yield "6: orthant, unbounded", f.exact, 1.663e-5, in_region(f, 10**6)
    f = datasets.make_normal_orthant(upper=10)
    yield "6: orthant, from [0, 10]^6", f.exact, 1.663e-5, in_region(f, 10**6)
    yield "7: mean, region", 1.575, 1.5803, mean_in_region
    products = [(8, 30, 10**5, 3.252), (9, 4, 20_000, 0.5754), (10, 25, 10**5, 104.22)]
    for number, dim, n, printed in products:
        f = datasets.make_exponential_product(dim)
        yield f"{number}: product, d = {dim}", f.exact, printed, in_region(f, n)
    f = datasets.make_peak_on_pedestal()
    yield "11: peak on a pedestal", f.exact, 0.9812, in_region(f, 500_000)
    f = datasets.make_keister(20)
    yield "Keister, d = 20", f.exact, -0.8451, in_region(f, 2**17)
    # The thesis's Genz integrands had random parameters that it does not give, so its values
    # (2.1107e8, 7.7750e-12 and 4.2725e-7) belong to other members of these families.
    for f in (
        datasets.make_product_peak(10, difficulty=50),
        datasets.make_corner_peak(10, difficulty=100),
        datasets.make_kinked_peak(10, difficulty=30),
    ):
        yield f"Genz {f.name}", f.exact, np.nan, in_region(f, 2**18)


def summarize(name, exact, printed, run, n_seeds):
    results = [run(seed) for seed in range(n_seeds)]
    errors = np.array([result.value / exact - 1 for result in results])
    low, high = np.transpose([result.interval() for result in results])
    return {
        "example": name,
        "exact": f"{exact:.6g}",
        "printed": "" if np.isnan(printed) else f"{printed:.5g}",
        "its error": "" if np.isnan(printed) else f"{abs(printed / exact - 1):.1e}",
        "first run": f"{results[0].value:.6g}",
        "rel. RMSE": f"{np.sqrt(np.mean(errors**2)):.1e}",
        "worst": f"{np.abs(errors).max():.1e}",
        "covered": int(((low <= exact) & (exact <= high)).sum()),
        "flagged": sum(not result.reliable for result in results),
    }


def show_truncation():
    """Examples 5 and 11 as the thesis runs them: independent points, in the box alone."""
    n = 2**18
    plain = skmc.MonteCarlo(random_state=0).fit_integrate(datasets.make_inverse_power(), n)
    print(f"\nExample 5, n times the variance on [1, 10]: {n * plain.std_error**2:.3f} (15/16)")
    for f, printed in (
        (datasets.make_inverse_power(), "[1, 4], with 13/48"),
        (datasets.make_peak_on_pedestal(), "[0.1, 0.9]^5"),
    ):
        method = skmc.ImportanceRegion(design="iid", truncate=True, random_state=0).fit(f)
        result = method.integrate(n)
        cut, error = (result.diagnostics[key] for key in ("mass_cut_off", "mass_cut_off_error"))
        print(
            f"Truncated {f.name}: {result}\n"
            f"  box {method.region_.round(2).tolist()}\n"
            f"  n times the variance {n * result.std_error**2:.3f}; printed: {printed}\n"
            f"  share cut off {cut:.2g} ± {error:.1g}"
        )
    inside = [np.diff(stats.beta(a, a).cdf([0.1, 0.9]))[0] ** 5 for a in (20, 2)]
    print(f"The printed box of Example 11 holds {0.9 * inside[0] + 0.1 * inside[1]:.5f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="runs of each example")
    parser.add_argument("--only", default="", help="run the examples whose names start like this")
    options = parser.parse_args()
    chosen = [example for example in examples() if example[0].startswith(options.only)]
    if not chosen or options.seeds < 1:
        parser.error("nothing to run")
    warnings.simplefilter("ignore", skmc.ReliabilityWarning)  # The table counts them.
    table = pd.DataFrame(summarize(*example, options.seeds) for example in chosen)
    print(f"Runs of each example: {options.seeds}\n{table.to_string(index=False)}")
    if not options.only:
        show_truncation()


if __name__ == "__main__":
    main()
