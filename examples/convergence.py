"""Draw the README's picture: error against evaluations, for the default and three classics."""

import argparse

import skmc
from skmc import datasets
from skmc.plotting import ComparisonDisplay

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", default="convergence.png")
parser.add_argument("--repeats", type=int, default=10)
options = parser.parse_args()

methods = {
    "skmc.integrate": skmc.AutoIntegrator(),
    "Vegas": skmc.Vegas(),
    "Sobol points": skmc.MonteCarlo("sobol"),
    "plain Monte Carlo": skmc.MonteCarlo(),
}
integrands = [
    datasets.make_kinked_peak(8),
    datasets.make_double_gaussian(9),
    datasets.make_diabetes_regression(),
]
comparison = skmc.MethodComparison(
    methods,
    sample_sizes=[2**k for k in (12, 14, 16, 18, 20)],
    n_repeats=options.repeats,
    random_state=0,
).fit(integrands)
display = ComparisonDisplay.from_estimator(comparison)
for panel, f in zip(display.axes_, integrands, strict=True):
    panel.set_title(f"{f.name.replace('_', ' ')}, d = {f.dim}")
display.figure_.savefig(options.file, dpi=90)
