"""Accuracy and speed of Miser, Divonne and AdaptiveCubature.

Miser is timed beside plain Monte Carlo, and beside GSL's Miser where libgsl is installed.
AdaptiveCubature is compared with the `cubature` package, where that is installed.
"""

import argparse
import ctypes
import ctypes.util
import importlib.util
import time
import warnings

import numpy as np

import skmc
from skmc import datasets

N = 2**18


def best_times(runs, repeats=15):
    """Return the least processor time of each function; they take turns, after a warm-up."""
    times = np.empty((repeats + 1, len(runs)))
    for row in times:
        for index, run in enumerate(runs):
            start = time.process_time()
            run()
            row[index] = time.process_time() - start
    return times[1:].min(axis=0)


def accuracy(label, method, f, n, seeds, note=""):
    results = [skmc.integrate(f, n=n, method=method, random_state=seed) for seed in range(seeds)]
    rmse = np.sqrt(np.mean([(result.value / f.exact - 1) ** 2 for result in results]))
    intervals = [result.interval() for result in results if result.reliable]
    covered = sum(low <= f.exact <= high for low, high in intervals)
    print(
        f"  {label:44} relative RMSE {rmse:.1e}, {covered} of {len(intervals)} reliable "
        f"intervals cover, {seeds - len(intervals)} flagged{note}"
    )


def gsl_miser(library, dim):
    """Return a run of GSL's Miser on a compiled integrand that costs next to nothing."""
    import numba

    gsl, pointer, size = ctypes.CDLL(library), ctypes.c_void_p, ctypes.c_size_t
    signature = numba.float64(numba.types.CPointer(numba.float64), numba.uintp, numba.types.voidptr)
    compiled = numba.cfunc(signature)(lambda x, d, _: x[0] * x[2] ** 2 / (1 + x[1] + x[3]))
    gsl.gsl_rng_alloc.restype = gsl.gsl_monte_miser_alloc.restype = pointer
    rng = pointer(gsl.gsl_rng_alloc(pointer.in_dll(gsl, "gsl_rng_mt19937")))
    state = pointer(gsl.gsl_monte_miser_alloc(size(dim)))
    low, high = ((ctypes.c_double * dim)(*[limit] * dim) for limit in (0, 1))
    value, error = (ctypes.c_double * 1)(), (ctypes.c_double * 1)()

    def run():
        function = (size * 3)(compiled.address, dim, 0)
        gsl.gsl_monte_miser_integrate(
            function, low, high, size(dim), size(N), rng, state, value, error
        )

    return run


def miser(seeds, library):
    print("Miser; in brackets, the relative RMSE of GSL 2.7 over 40 seeds")
    wu = datasets.make_exponential_product(4)
    for label, f, n, peer in [
        ("Wu's Example 9, n = 2^18", wu, N, 7.9e-4),
        ("double Gaussian, d = 4, n = 2^18", datasets.make_double_gaussian(4), N, 4.2e-3),
        ("double Gaussian, d = 9, n = 1.5e6", datasets.make_double_gaussian(9), 1_500_000, 3.9e-2),
    ]:
        accuracy(label, skmc.Miser(), f, n, seeds, f" [{peer:.1e}]")
    accuracy("Wu's Example 9, n = 2^18, Sobol points", skmc.Miser("sobol"), wu, N, seeds)
    block = np.random.default_rng(0).random((2048, 4))
    runs = [
        lambda: [wu.func(block) for _ in range(N // len(block))],
        lambda: skmc.Miser(random_state=0).fit_integrate(wu, N),
        lambda: skmc.MonteCarlo(random_state=0).fit_integrate(wu, N),
    ]
    own, ours, plain, *peer = best_times(runs + ([gsl_miser(library, 4)] if library else [])) / N
    print(
        f"  ns a point beyond the integrand, d = 4: Miser {(ours - own) * 1e9:.0f}, plain Monte "
        f"Carlo {(plain - own) * 1e9:.0f}" + "".join(f", GSL's Miser {t * 1e9:.0f}" for t in peer)
    )


def divonne(seeds):
    print("Divonne, n = 2^18")
    centre, width = np.array([0.37, 0.6, 0.21, 0.8]), 0.003
    bump = skmc.Integrand(
        lambda x: np.exp(-(((x - centre) / width) ** 2).sum(axis=1)) / (np.pi * width**2) ** 2,
        [(0, 1)] * 4,
        exact=1.0,
    )
    wu = datasets.make_exponential_product(4)
    accuracy("Wu's Example 9", skmc.Divonne(), wu, N, seeds)
    accuracy("Wu's Example 9, independent points", skmc.Divonne("iid"), wu, N, seeds)
    accuracy("bump of width 0.003, d = 4", skmc.Divonne(), bump, N, seeds)
    accuracy("the same bump by plain Monte Carlo", skmc.MonteCarlo(), bump, N, seeds)


def cubature():
    print("AdaptiveCubature on Genz's oscillatory integrand, d = 8, n = 2^18")
    rng = np.random.default_rng(4)
    coefficients, shifts = rng.random(8), rng.random(8)
    f = datasets.make_oscillatory(
        8, coefficients=9 * coefficients / coefficients.sum(), shifts=shifts
    )
    runs = {"skmc": lambda: skmc.AdaptiveCubature().fit_integrate(f, N).value}
    if importlib.util.find_spec("cubature"):
        from cubature import cubature as peer

        options = {"abserr": 0, "relerr": 1e-14, "maxEval": N, "vectorized": True}
        runs["cubature"] = lambda: peer(f.func, 8, 1, np.zeros(8), np.ones(8), **options)[0][0]
    for (name, run), seconds in zip(runs.items(), best_times(list(runs.values())), strict=True):
        print(f"  {name:9} relative error {abs(run() / f.exact - 1):.1e} in {seconds * 1e3:.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", choices=["miser", "divonne", "cubature"])
    parser.add_argument("--gsl", default=ctypes.util.find_library("gsl"), help="path of libgsl")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", skmc.ReliabilityWarning)
    if arguments.only in (None, "miser"):
        miser(arguments.seeds, arguments.gsl)
    if arguments.only in (None, "divonne"):
        divonne(arguments.seeds)
    if arguments.only in (None, "cubature"):
        cubature()
