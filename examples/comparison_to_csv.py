"""Compare methods on three of Genz's families, and export the tables for a spreadsheet."""

import argparse
from pathlib import Path

import skmc
from skmc import datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", default=Path("comparison"))
parser.add_argument("--repeats", type=int, default=10)
options = parser.parse_args()

comparison = skmc.MethodComparison(
    {
        "plain": skmc.MonteCarlo(),
        "sobol": skmc.MonteCarlo("sobol"),
        "vegas": skmc.Vegas(),
        "default": skmc.AutoIntegrator(),
    },
    sample_sizes=[2**12, 2**15],
    n_repeats=options.repeats,
    random_state=0,
).fit([datasets.make_product_peak(6), datasets.make_kinked_peak(6), datasets.make_oscillatory(6)])

options.folder.mkdir(parents=True, exist_ok=True)
comparison.results_.to_csv(options.folder / "runs.csv", index=False)
comparison.summary_.to_csv(options.folder / "summary.csv", index=False)
errors = comparison.summary_.pivot(index=["integrand", "n"], columns="method", values="rel_rmse")
print(errors.to_string(float_format="%.1e"))
print(f"Best: {comparison.best_method_}. Tables are in {options.folder}.")
