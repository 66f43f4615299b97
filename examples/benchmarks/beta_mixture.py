"""Beta mixtures on Owen and Zhou's double Gaussian: d = 9, 15 stages of 1e5 independent points.

The paper's one run errs by 0.0008. A peak counts as kept if the final proposal sends at least a
quarter of its points to that peak's side. Times are for one run, on one core, after compilation.
"""

import argparse
import time

import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import skmc
from skmc.proposals import BetaMixture

STAGES = {"design": "iid", "n_stages": 15, "n_adapt": 1_500_000}
METHODS = {
    "em": skmc.AdaptiveImportanceSampling(BetaMixture(), **STAGES),
    "least_squares": skmc.AdaptiveImportanceSampling(BetaMixture("least_squares"), **STAGES),
    "as_published": skmc.AdaptiveImportanceSampling(
        BetaMixture("least_squares", skirt=0), update="cumulative", tempering=0, **STAGES
    ),
}


def run(method, integrand, seed):
    start = time.process_time()
    fitted = clone(method).set_params(random_state=seed).fit(integrand)
    seconds = time.process_time() - start
    upper = np.mean(fitted.proposal_.sample(4096, random_state=seed).mean(axis=1) > 0.5)
    low, high = fitted.result_.interval()
    return {
        "error": fitted.result_.value - integrand.exact,
        "std_error": fitted.result_.std_error,
        "covered": low <= integrand.exact <= high,
        "flagged": not fitted.result_.reliable,
        "kept_both": 0.25 < upper < 0.75,
        "components": fitted.proposal_.n_components_,
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    integrand, rows = skmc.datasets.make_double_gaussian(dim=9), {}
    for name in options.methods:
        print(f"Running {name}.", flush=True)
        clone(METHODS[name]).set_params(n_stages=2, n_adapt=2000, random_state=0).fit(integrand)
        runs = pd.DataFrame(run(METHODS[name], integrand, seed) for seed in range(options.seeds))
        rows[name] = {
            "rmse": np.sqrt(np.mean(runs.error**2)),
            "std_error": runs.std_error.mean(),
            **runs[["covered", "flagged", "kept_both"]].sum(),
            "components": runs.components.median(),
            "most_seconds": runs.seconds.max(),
        }
    print(f"Counts are out of {options.seeds} runs.")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
