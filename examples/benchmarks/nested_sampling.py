"""NestedSampling beside dynesty, at the same number of evaluations.

dynesty runs with its defaults, and skmc then gets the mean number of evaluations that it used:
once all for the nested run, and once shared with importance sampling. Errors are in the log
evidence, and times are processor seconds. With --high-dim, skmc alone integrates a standard normal
under a uniform prior on [-10, 10]^30.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import skmc

PROBLEMS = {
    "regression": (skmc.datasets.make_diabetes_regression, special.ndtri),
    "egg_box": (skmc.datasets.make_egg_box, lambda u: 10 * np.pi * u),
    "shells": (skmc.datasets.make_gaussian_shells, lambda u: 12 * u - 6),
}


def run_dynesty(f, transform, n_live, seed):
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: f.func(x[None], *f.args)[0],
        transform,
        f.dim,
        nlive=n_live,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    value, error = sampler.results.logz[-1], sampler.results.logzerr[-1]
    return value, error, sampler.ncall, True, abs(value - np.log(f.exact)) <= 1.96 * error


def figures(result, f):
    low, high = result.log_interval()
    covered = low <= np.log(f.exact) <= high
    return result.log_value, result.log_std_error, result.n_evals, result.reliable, covered


def run_nested(f, n, seed):
    result = skmc.NestedSampling(n_adapt=n, random_state=seed).fit(f).result_
    return figures(result, f)


def run_refined(f, n, seed):
    result = skmc.NestedSampling(random_state=seed).fit_integrate(f, n)
    return figures(result, f)


def summarize(run, n_seeds, f, *args):
    start = time.process_time()
    runs = np.array([run(f, *args, seed) for seed in range(n_seeds)])
    value, error, n_evals, reliable, covered = runs.T
    miss = value - np.log(f.exact)
    return {
        "runs": n_seeds,
        "n_evals": int(n_evals.mean()),
        "bias": miss.mean(),
        "rmse": np.sqrt((miss**2).mean()),
        "stated": error.mean(),
        "covered": covered.mean(),
        "flagged": 1 - reliable.mean(),
        "seconds": (time.process_time() - start) / n_seeds,
    }


def beside_dynesty(name, options):
    make, transform = PROBLEMS[name]
    f = make()
    peer = summarize(run_dynesty, options.dynesty_seeds, f, transform, options.n_live)
    rows = {"dynesty": peer}
    for label, run in {"nested": run_nested, "refined": run_refined}.items():
        rows[label] = summarize(run, options.seeds, f, peer["n_evals"])
    table = pd.DataFrame(rows).T
    return table.assign(time_ratio=table["seconds"] / peer["seconds"])


def in_thirty_dimensions(n_seeds):
    f = skmc.Integrand(
        lambda x: -0.5 * (x**2).sum(axis=1) - 15 * np.log(2 * np.pi),
        [stats.uniform(-10, 20)] * 30,
        log=True,
        exact=20.0**-30,
    )
    runs = {"nested": run_nested, "refined": run_refined}
    return pd.DataFrame({k: summarize(run, n_seeds, f, 2**18) for k, run in runs.items()}).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--dynesty-seeds", type=int, default=2)
    parser.add_argument("--n-live", type=int, default=300, help="dynesty's live points")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--high-dim", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    run_refined(skmc.datasets.make_gaussian_shells(6), 2**12, 0)  # compiles the kernels
    if options.high_dim:
        table = in_thirty_dimensions(options.seeds)
    else:
        table = pd.concat({name: beside_dynesty(name, options) for name in options.problems})
    print(table.astype({"runs": int, "n_evals": int}).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
