"""A cautionary tale: one tilted normal keeps one failure region out of two.

The event max(x0, x1) >= 6 for two standard normals is Exercise 10.8 of Owen (2013), Monte Carlo
theory, methods and examples. A normal of fixed covariance climbs between the two regions, tips
towards one by chance, and settles in it. Its estimate is half the truth with a small standard
error, and nothing in its own sample shows the loss. A second climb finds the other region, and the
result is flagged. A normal that may widen, or a mixture, holds both.
"""

import warnings

import numpy as np

import skmc
from skmc.proposals import ExponentialFamily, StudentMixture

N = 100_000
event = skmc.datasets.make_any_exceedance()
methods = {
    "one tilted normal": skmc.CrossEntropy(ExponentialFamily(), random_state=0),
    "a normal that widens": skmc.CrossEntropy(random_state=0),
    "a mixture": skmc.CrossEntropy(StudentMixture(), random_state=0),
}

print(f"The probability is {event.exact:.4e}.\n")
print(f"{'':24}{'estimate / truth':>20}{'draws with x0 >= 6':>22}{'reliable':>10}")
messages = []
for name, method in methods.items():
    with warnings.catch_warnings():
        # The warning is the result's message, which is printed below.
        warnings.simplefilter("ignore", skmc.ReliabilityWarning)
        result = method.fit_integrate(event, N)
    ratio = f"{result.value / event.exact:.4f} ± {result.std_error / event.exact:.4f}"
    share = np.mean(method.sample(2000)[:, 0] >= 6)
    print(f"{name:24}{ratio:>20}{share:>22.0%}{result.reliable!s:>10}")
    if not result.reliable:
        messages.append(f"\n{name}: {result.message}")
print(*messages)
