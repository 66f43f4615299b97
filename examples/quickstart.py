"""Find both peaks of a 9-dimensional integrand, on which Vegas gets lost.

The integrand is two narrow normal bumps on the diagonal of the unit cube. Vegas's density is a
product, so to cover both it must also cover 510 empty corners. A mixture has no such trouble.
"""

import numpy as np

import skmc
from skmc.proposals import BetaMixture


def two_peaks(x):
    bumps = sum(np.exp(-((x - centre) ** 2).sum(axis=1) / 0.1**2) for centre in (1 / 3, 2 / 3))
    return bumps / 2 / (0.1 * np.sqrt(np.pi)) ** 9


f = skmc.Integrand(two_peaks, [(0, 1)] * 9, exact=0.9999891)

print("Fitting a mixture of betas. The first run also compiles its kernels.", flush=True)
betas = skmc.AdaptiveImportanceSampling(
    BetaMixture(), n_stages=10, n_adapt=2**15, random_state=0
).fit(f)
print(betas.history_[["n_evals", "value", "std_error", "power"]].round(4), end="\n\n")
print(f"From fresh points: {betas.integrate(2**16)}")
print(f"Exact value:       {f.exact}\n")

centres = betas.sample(2000).mean(axis=1)
for side in (centres < 0.5, centres >= 0.5):
    print(f"A peak near {centres[side].mean():.2f} on every axis holds {side.mean():.0%}.")

print("\nComparing methods, each with 65,536 evaluations a run.", flush=True)
methods = {
    "plain Monte Carlo": skmc.MonteCarlo(),
    "classic Vegas": skmc.Vegas(beta=0),
    "Vegas": skmc.Vegas(),
    "beta mixture": skmc.AdaptiveImportanceSampling(BetaMixture()),
}
comparison = skmc.MethodComparison(methods, sample_sizes=[2**16], n_repeats=3, random_state=0)
table = comparison.fit(f).summary_.set_index("method")
print(table[["mean", "rmse", "std_error", "flagged"]].round(4))
