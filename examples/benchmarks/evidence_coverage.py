"""How well each method finds the evidence of a conjugate regression on the diabetes data.

The "bridge-draws" row has 4000 independent posterior draws, and "bridge-chains" has four chains of
1000 with an autocorrelation of 0.9. The others have only the likelihood and the prior.

bias, rmse, stated   of the log evidence; the last is the root mean square of the stated errors
covered              the share of 95% intervals that hold the truth
flagged              the share of results marked unreliable
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

import skmc

REGRESSION = skmc.datasets.make_diabetes_regression()
BUDGET = 2**16


def from_chains(correlation, rng):
    posterior = REGRESSION.posterior
    shocks = rng.standard_normal((4, 1000, REGRESSION.dim))
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    scores = signal.lfilter([1], [1, -correlation], shocks, axis=1)
    draws = posterior.mean + scores @ np.linalg.cholesky(posterior.cov).T
    return skmc.BridgeSampling(random_state=rng).fit(REGRESSION, draws=draws).result_


def from_nothing(name, rng, n=BUDGET, **options):
    return getattr(skmc, name)(random_state=rng, **options).fit_integrate(REGRESSION, n)


METHODS = {
    "bridge-draws": partial(from_chains, 0.0),
    "bridge-chains": partial(from_chains, 0.9),
    "bridge": partial(from_nothing, "BridgeSampling"),
    "path": partial(from_nothing, "PathSampling"),
    "path-continuous": partial(from_nothing, "PathSampling", rule="continuous"),
    # A nested run cannot reach this peak within the others' budget, and says so.
    "nested": partial(from_nothing, "NestedSampling", n=4 * BUDGET),
    "default": partial(from_nothing, "AutoIntegrator"),
}


def measure(method, n_seeds):
    truth, start = np.log(REGRESSION.exact), time.process_time()
    results = [method(np.random.default_rng(seed)) for seed in range(n_seeds)]
    errors = np.array([result.log_value - truth for result in results])
    low, high = np.array([result.log_interval() for result in results]).T
    return {
        "n_evals": round(np.mean([result.n_evals for result in results])),
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "stated": np.sqrt(np.mean([result.log_std_error**2 for result in results])),
        "covered": np.mean((low <= truth) & (truth <= high)),
        "flagged": np.mean([not result.reliable for result in results]),
        "seconds": (time.process_time() - start) / n_seeds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", skmc.ReliabilityWarning)
    with threadpool_limits(1):
        rows = {name: measure(METHODS[name], options.seeds) for name in options.methods}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.2g}".format))
