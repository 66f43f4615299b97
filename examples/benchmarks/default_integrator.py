"""skmc.integrate beside vegas, SciPy's Sobol points, QMCPy's lattices and cubature.

Every method gets 2**18 evaluations. Needs the "benchmarks" extra.

gain      the best peer's RMSE over skmc's, capped at 1000
covered   the share of 95% intervals that hold the truth
flagged   the share of results marked unreliable
silent    the share marked reliable, yet over five standard errors off
time      skmc's median time over that of vegas, in this run
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from suites import first_suite, second_suite
from threadpoolctl import threadpool_limits

import skmc

BUDGET = 2**18
SUITES = {"first": first_suite, "second": second_suite}


def in_cube(f):
    """Return the integrand as a function on the unit cube, for peers that know only boxes."""
    if f.domain.is_box:
        return f.func
    return lambda u: f.func(special.ndtri(np.clip(u, 1e-300, 1 - 2.0**-53)))


def with_vegas(f, seed, schedule=((10, 0.5), (10, 0.5))):
    """The first run adapts and is thrown away. A schedule lists iterations and budget shares."""
    import vegas

    rng = np.random.default_rng(seed)
    method = vegas.Integrator(f.dim * [(0, 1)], ran_array_generator=rng.random)
    batched = vegas.lbatchintegrand(lambda u: in_cube(f)(np.asarray(u)))
    runs = [method(batched, nitn=k, neval=int(BUDGET * share / k)) for k, share in schedule]
    return runs[-1].mean


def with_sobol(f, seed):
    rng = np.random.default_rng(seed)
    nets = (stats.qmc.Sobol(f.dim, rng=rng).random(BUDGET // 8) for _ in range(8))
    return np.mean([in_cube(f)(net).mean() for net in nets])


def with_lattice(f, seed):
    import qmcpy

    shifts = qmcpy.Lattice(f.dim, replications=8, seed=seed)(BUDGET // 8)
    return np.mean([in_cube(f)(2 * np.minimum(u, 1 - u)).mean() for u in shifts])


def with_cubature(f, seed):
    from cubature import cubature

    box = np.zeros(f.dim), np.ones(f.dim)
    options = {"abserr": 0, "relerr": 1e-14, "maxEval": BUDGET, "vectorized": True}
    return cubature(in_cube(f), f.dim, 1, *box, **options)[0][0]


def relative_rmse(values, f):
    return max(np.sqrt(np.mean((np.array(values) / f.exact - 1) ** 2)), 1e-16)


def peer_errors(f, seeds):
    peers = {
        "vegas": with_vegas,
        "vegas, few iterations": partial(with_vegas, schedule=((5, 0.4), (3, 0.6))),
        "Sobol": with_sobol,
        "lattice": with_lattice,
    }
    errors = {name: relative_rmse([run(f, s) for s in seeds], f) for name, run in peers.items()}
    if f.dim <= 14:
        errors["cubature"] = relative_rmse([with_cubature(f, 0)], f)
    return pd.Series(errors).dropna()


def timed(run, seeds):
    outcomes, seconds = [], []
    for seed in seeds:
        start = time.perf_counter()
        outcomes.append(run(seed))
        seconds.append(time.perf_counter() - start)
    return outcomes, np.median(seconds)


def measure(f, seeds, peer_seeds):
    results, seconds = timed(lambda seed: skmc.integrate(f, n=BUDGET, random_state=seed), seeds)
    runs = pd.concat([result.to_frame() for result in results])
    peers, rounding = peer_errors(f, peer_seeds), 1e-12 * abs(f.exact)
    rmse, is_off = (
        relative_rmse(runs.value, f),
        abs(runs.value - f.exact) > 5 * runs.std_error + rounding,
    )
    return {
        "d": f.dim,
        "choice": pd.Series([result.diagnostics["choice"] for result in results]).mode()[0],
        "rel_rmse": rmse,
        "best_peer": peers.idxmin(),
        "gain": min(peers.min() / rmse, 1000),
        "covered": ((runs.low - rounding <= f.exact) & (f.exact <= runs.high + rounding)).mean(),
        "flagged": (~runs.reliable).mean(),
        "silent": (runs.reliable & is_off).mean(),
        "time": seconds / timed(partial(with_vegas, f), range(3))[1],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=20)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        seeds = range(options.seeds), range(options.peer_seeds)
        rows = {f.name: measure(f, *seeds) for f in SUITES[options.suite]()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="%.3g"))
    print(f"gain {stats.gmean(table.gain):.3g}, worst {table.gain.min():.3g}", end=", ")
    print(
        *(f"{name} {table[name].mean():.3g}," for name in ("covered", "flagged", "silent")), end=" "
    )
    print(f"time {stats.gmean(table.time):.3g}")
