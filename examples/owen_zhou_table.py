"""Table 1 of Owen and Zhou (1999): five methods on the double Gaussian in nine dimensions.

Each method has 1.5 million evaluations. The paper prints one run of each, and pools its 15 stages.
Here the adaptive samplers spend half on 15 stages and half on fresh points, and runs are repeated.
"""

import argparse

import pandas as pd

import skmc
from skmc.proposals import BetaMixture

N = 1_500_000
METHODS = {
    "MC": skmc.MonteCarlo(),
    "VEGAS": skmc.Vegas(n_stages=15, beta=0, n_adapt=N // 2),
    "MISER": skmc.Miser(),
    "ADB": skmc.AdaptiveCubature(),
    "MPB": skmc.AdaptiveImportanceSampling(BetaMixture(), design="iid", n_stages=15),
}
PRINTED = {
    "printed error": [0.20, -0.4996, -0.017, -0.060, 0.0008],
    "printed estimate of it": [0.21, 0.0005, 0.015, 0.265, 0.0007],
}
ROWS = {
    "bias": "mean error",
    "rmse": "RMS error",
    "std_error": "mean estimate of it",
    "flagged": "share of runs flagged",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    comparison = skmc.MethodComparison(
        METHODS, sample_sizes=[N], n_repeats=parser.parse_args().seeds, random_state=0
    ).fit(skmc.datasets.make_double_gaussian(dim=9))
    found = comparison.summary_.set_index("method")[list(ROWS)].rename(columns=ROWS)
    table = pd.DataFrame(PRINTED, index=list(METHODS)).join(found).T
    print(table.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
