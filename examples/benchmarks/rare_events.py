"""Error and honesty of the methods for rare events, and the convergence of the chain sampler.

Coverage is that of the 95% intervals among the results that are not flagged.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import skmc
from skmc import datasets
from skmc.proposals import ExponentialFamily, StudentMixture

EVENTS = {
    "min(x0, x1) > 6": datasets.make_joint_exceedance(),
    "max(x0, x1) > 6": datasets.make_any_exceedance(),
    "half-space, d = 10": datasets.make_linear_exceedance(),
    "|x0| > 4.5, d = 10": datasets.make_two_sided_exceedance(),
    "x0 > 9": datasets.make_linear_exceedance(1, threshold=9),
    "Poisson tail": datasets.make_poisson_tail(),
    "bridge network": datasets.make_bridge_network(),
    "max(x) > 5, d = 10": datasets.make_any_exceedance(10, threshold=5),
}
METHODS = {
    "default": skmc.CrossEntropy(),
    "tilt": skmc.CrossEntropy(ExponentialFamily()),
    "mixture": skmc.CrossEntropy(StudentMixture()),
    "auto": skmc.AutoIntegrator(),
}


def measure(method, problem, n, n_seeds):
    start = time.process_time()
    results = [method.set_params(random_state=s).fit_integrate(problem, n) for s in range(n_seeds)]
    seconds = (time.process_time() - start) / n_seeds
    errors = np.array([result.value for result in results]) / problem.exact - 1
    intervals = [result.interval() for result in results if result.reliable]
    covers = [low <= problem.exact <= high for low, high in intervals]
    return {
        "rel_rmse": np.sqrt(np.mean(errors**2)),
        "flagged": 1 - len(covers) / n_seeds,
        "coverage": np.mean(covers) if covers else np.nan,
        "seconds": seconds,
    }


def show(rows):
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format, na_rep=""), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--n", type=int, default=100_000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default", "tilt"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", skmc.ReliabilityWarning)
    show(
        {
            (name, label): measure(METHODS[name], event, arguments.n, arguments.seeds)
            for name in arguments.methods
            for label, event in EVENTS.items()
        }
    )

    shield, sampler = datasets.make_shielding_chain(), skmc.MarkovChainImportanceSampling
    print(f"A shield of 50 layers, passed with probability {shield.exact:.4g}:")
    sizes = (5_000, 10_000, 20_000)
    show({f"{n} paths": measure(sampler(), shield, n, arguments.seeds) for n in sizes})
    history = sampler(n_paths=500, random_state=0).fit(shield).history_
    history["rel_error"] = np.abs(history["value"] / shield.exact - 1)
    print("Stages of 500 paths:")
    show(history[["shift", "residual", "rel_error"]].T)


if __name__ == "__main__":
    main()
