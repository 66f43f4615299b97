"""How often GBAS and DKLR miss by more than epsilon, and whether GBAS follows its gamma law.

The exit status is 1 if a miss rate is significantly above delta, or the law is rejected. GBAS has
the smallest k that the guarantee allows, so its rate scatters round a figure just below delta.
"""

import argparse
import sys
import time

import numpy as np
import pandas as pd
from scipy import stats

import skmc

SIGNIFICANCE = 0.001
ENVELOPE = {"envelope": stats.norm(), "bound": 1.5 * np.sqrt(2 * np.pi)}
PROBLEMS = {
    "Huber, accept/reject": (skmc.datasets.make_rejection_trial(), {}),
    "Huber, envelope": (skmc.datasets.make_exponential_power(), ENVELOPE),
    "ball, d = 3": (
        skmc.Integrand(lambda x: (x**2).sum(axis=1) < 1, [(-1, 1)] * 3, exact=4 * np.pi / 3),
        {},
    ),
    "x**9": (skmc.Integrand(lambda x: x[:, 0] ** 9, (0, 1), exact=0.1), {}),
}


def measure(method, problem, n_seeds):
    # Each call of integrate has a random stream of its own.
    method.fit(problem)
    start = time.process_time()
    results = [method.integrate() for _ in range(n_seeds)]
    seconds = (time.process_time() - start) / n_seeds
    ratios = np.array([result.value for result in results]) / problem.exact
    misses = int(np.sum(np.abs(ratios - 1) > method.epsilon))
    row = {
        "miss_rate": misses / n_seeds,
        "p_too_many": stats.binom.sf(misses - 1, n_seeds, method.delta),
        "rel_rmse": np.sqrt(np.mean((ratios - 1) ** 2)),
        "n_evals": np.mean([result.n_evals for result in results]),
        "ms": 1e3 * seconds,
    }
    if isinstance(method, skmc.GBAS):
        law = stats.gamma(method.k_)
        row |= {
            "k": method.k_,
            "p_gamma_law": stats.kstest((method.k_ - 1) / ratios, law.cdf).pvalue,
        }
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--epsilon", type=float, default=0.1)
    parser.add_argument("--delta", type=float, default=0.05)
    arguments = parser.parse_args()
    rows = {}
    for cls in (skmc.GBAS, skmc.DKLR):
        for seed, (name, (problem, options)) in enumerate(PROBLEMS.items()):
            method = cls(arguments.epsilon, arguments.delta, random_state=seed, **options)
            rows[cls.__name__, name] = measure(method, problem, arguments.seeds)
    table = pd.DataFrame(rows).T
    print(table.to_string(float_format="{:.5g}".format, na_rep=""))
    return int((table[["p_too_many", "p_gamma_law"]] < SIGNIFICANCE).any(axis=None))


if __name__ == "__main__":
    sys.exit(main())
