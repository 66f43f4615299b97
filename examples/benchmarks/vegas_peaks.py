"""Vegas and split Vegas on Owen and Zhou's double Gaussian, where products lose a peak."""

import argparse
import warnings

import numpy as np

import skmc


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2**16, 2**18, 1_500_000])
    parser.add_argument("--methods", nargs="+", default=["Vegas", "SplitVegas"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", skmc.ReliabilityWarning)
    f = skmc.datasets.make_double_gaussian(dim=9)
    print("method             n     RMSE  lost a peak  flagged  reliable, interval misses")
    for name in options.methods:
        for n in options.sizes:
            methods = [getattr(skmc, name)(random_state=seed) for seed in range(options.seeds)]
            results = [method.fit_integrate(f, n) for method in methods]
            errors = np.array([result.value for result in results]) - f.exact
            reliable = np.array([result.reliable for result in results])
            low, high = np.array([result.interval(0.95) for result in results]).T
            misses = reliable & ((f.exact < low) | (high < f.exact))
            print(
                f"{name:10} {n:9} {np.sqrt(np.mean(errors**2)):8.1e} {np.sum(errors < -0.25):12} "
                f"{np.sum(~reliable):8} {misses.sum():26}",
                flush=True,
            )


if __name__ == "__main__":
    main()
