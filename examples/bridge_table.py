"""Owen's Table 10.2: what warping does for bridge sampling.

The ratio of the constants of x⁸ exp(-2x) and exp(-x²/2) is estimated from 2000 draws of the first
and 1000 of the second (Owen, 2013, "Monte Carlo theory, methods and examples", §10.9). The table
gives the relative RMSE as printed there, with the true moments as the warp, and with warps fitted
to the draws. The coverage is that of the 95% intervals of the last.
"""

import argparse

import numpy as np
import pandas as pd

import skmc

PRINTED = {0: 0.1400, 1: 0.0094, 2: 0.0053, 3: 0.0018}
GAMMA, NORMAL = skmc.datasets.make_gamma_normal_pair()
RATIO = GAMMA.exact / NORMAL.exact
TRUE_MOMENTS = {"moments": GAMMA.posterior.stats(), "reference_moments": NORMAL.posterior.stats()}


def estimate(warp, seed, **moments):
    rng = np.random.default_rng(seed)
    bridge = skmc.BridgeSampling(warp, random_state=rng).fit(
        GAMMA,
        draws=GAMMA.posterior.rvs(2000, random_state=rng),
        reference=NORMAL,
        reference_draws=NORMAL.posterior.rvs(1000, random_state=rng),
        **moments,
    )
    return bridge.result_


def relative_rmse(results):
    return np.sqrt(np.mean([(result.value / RATIO - 1) ** 2 for result in results]))


def table(repeats):
    rows = {}
    for warp, printed in PRINTED.items():
        fitted = [estimate(warp, seed) for seed in range(repeats)]
        true = [estimate(warp, seed, **TRUE_MOMENTS) for seed in range(repeats)] if warp else fitted
        low, high = np.array([result.interval() for result in fitted]).T
        rows[warp] = {
            "printed": printed,
            "true moments": relative_rmse(true),
            "fitted": relative_rmse(fitted),
            "coverage": np.mean((low <= RATIO) & (high >= RATIO)),
            "flagged": np.mean([not result.reliable for result in fitted]),
        }
    return pd.DataFrame(rows).T.rename_axis("warp")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    print(table(parser.parse_args().repeats).to_string(float_format="{:.3g}".format))
