"""What skmc itself costs: memory and time as n grows, parallel speed-up, and starting up.

Each figure is a ratio of two runs, or a time in a new process. Run it on a quiet machine.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

import skmc

GROWTH = """
import resource, time, skmc
f = skmc.Integrand(lambda x: abs(x[:, 0] - x[:, 3]), [(0, 1)] * 4)
skmc.integrate(f, method=skmc.{method}(), random_state=0)
start = time.perf_counter()
skmc.integrate(f, n={n}, method=skmc.{method}(), random_state=0)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""

START = """
import time
import cloudpickle, joblib, numba, numpy as np, pandas, scipy.stats
import sklearn.base, sklearn.model_selection
start = time.perf_counter()
import skmc
imported = time.perf_counter()
skmc.integrate(lambda x: np.exp(-(x**2).sum(axis=1)), [(-np.inf, np.inf)] * 4, random_state=0)
print(imported - start, time.perf_counter() - imported)
"""


def in_new_process(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return np.array(done.stdout.split(), dtype=float)


def growth():
    for method in ("AutoIntegrator", "MonteCarlo", "Vegas"):
        small, large = (in_new_process(GROWTH.format(method=method, n=n)) for n in (10**7, 10**8))
        print(
            "{}, n = 1e8 over 1e7: time {:.1f}, peak memory {:.2f}".format(method, *large / small)
        )


def costly(x):
    for _ in x:
        end = time.process_time() + 1e-3
        while time.process_time() < end:
            pass
    return cheap(x)


def cheap(x):
    return np.exp(-np.abs(x - 0.4).sum(axis=1))


def seconds(f, n, n_jobs):
    start = time.perf_counter()
    skmc.integrate(f, [(0, 1)] * 6, n=n, n_jobs=n_jobs, random_state=0)
    return time.perf_counter() - start


def parallel():
    seconds(costly, 2**10, 2), seconds(cheap, 2**18, 2)
    speed_up = seconds(costly, 2**14, 1) / seconds(costly, 2**14, 2)
    print(f"1 ms a point: two workers are {speed_up:.2f} times as fast as one")
    ratio = statistics.median(seconds(cheap, 2**20, 2) / seconds(cheap, 2**20, 1) for _ in range(7))
    print(f"a cheap integrand: n_jobs=2 takes {ratio:.2f} times as long as n_jobs=1")


def start():
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so let a checkout write it too.
        environment = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        first, *later = (in_new_process(START, **environment) for _ in range(6))
    importing, running = np.median(later, axis=0)
    print(f"import skmc, beyond its dependencies: {importing:.2f} s")
    print(f"first integral: {first[1]:.1f} s on a new machine, {running:.2f} s in later processes")


if __name__ == "__main__":
    parts = {"growth": growth, "parallel": parallel, "start": start}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
