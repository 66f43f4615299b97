"""The probability that a steel column fails under its loads.

A slightly bent column of I section, 7.5 m long, carries a dead load and two variable ones. It fails
when the stress from compression and bending exceeds the yield stress. The limit state and the nine
distributions are those of the steel column test function, as the R package gek documents it
(https://rdrr.io/cran/gek/man/steel.html). Units are newtons and millimetres.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import skmc

LENGTH = 7500.0


def lognormal(mean, deviation):
    variance = np.log1p((deviation / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def gumbel(mean, deviation):
    scale = deviation * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean, deviation):
    shape = optimize.brentq(
        lambda k: stats.weibull_min.std(k) / stats.weibull_min.mean(k) - deviation / mean, 1, 500
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def inputs(breadth, thickness, height):
    return {
        "yield stress": lognormal(400, 35),
        "dead load": stats.norm(500e3, 50e3),
        "variable load 1": gumbel(600e3, 90e3),
        "variable load 2": gumbel(600e3, 90e3),
        "flange breadth": lognormal(breadth, 3),
        "flange thickness": lognormal(thickness, 2),
        "profile height": lognormal(height, 5),
        "initial deflection": stats.norm(30, 10),
        "Young's modulus": weibull(210e3, 4.2e3),
    }


def stress(x):
    """Return the largest stress, from all inputs but the yield stress. Buckling makes it inf."""
    dead, first, second, breadth, thickness, height, deflection, modulus = x.T
    load, flange = dead + first + second, breadth * thickness
    buckling_load = np.pi**2 * modulus * flange * height**2 / (2 * LENGTH**2)
    bending = deflection * buckling_load / (flange * height * (buckling_load - load))
    return np.where(load < buckling_load, load * (1 / (2 * flange) + bending), np.inf)


def utilization(x):
    return stress(x[:, 1:]) / x[:, 0]


laws = inputs(breadth=300, thickness=20, height=300)
failure = skmc.Event(utilization, list(laws.values()), threshold=1)
method = skmc.CrossEntropy(random_state=0)
result = method.fit_integrate(failure, 50_000)
low, high = result.interval(0.95)
print(f"Failure probability {result.value:.3e}, 95% interval [{low:.3e}, {high:.3e}]")
print(f"Reliability index {stats.norm.isf(result.value):.3f}; reliable: {result.reliable}")
plain = 1 / (result.value * result.log_std_error**2)
print(f"{result.n_evals} evaluations; plain Monte Carlo would need {plain:.0e} for this error.")

# A check by another route: given the stress, the chance of a lower yield stress is known.
strength, *others = laws.values()
smoothed = skmc.Integrand(lambda x: strength.logcdf(stress(x)), others, log=True)
check = skmc.integrate(smoothed, n=2**16, random_state=0)
print(f"With the yield stress integrated out: {check.value:.3e} ± {check.std_error:.0e}\n")

print("What a column that fails looks like:")
table = pd.DataFrame({name: law.stats() for name, law in laws.items()}, ["mean", "variance"]).T
table["mean at failure"] = method.sample(4000).mean(axis=0)
table["shift in deviations"] = (table["mean at failure"] - table["mean"]) / table["variance"] ** 0.5
print(table.drop(columns="variance").round(2), end="\n\n")

print("Other flanges, from the same proposal with no refit:")
for thickness in (19, 21, 22):
    design = skmc.Event(utilization, list(inputs(300, thickness, 300).values()), threshold=1)
    print(f"{thickness} mm: {method.integrate(20_000, integrand=design)}")
