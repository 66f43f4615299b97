import subprocess
import sys

import pandas as pd
import pytest

import skmc
from skmc.exceptions import FileFormatError
from skmc.testing._suite import bump
from tests.roster import INTEGRATORS

N = 2**13
RESUMABLE = [
    cls
    for cls in INTEGRATORS
    if "checkpoint" in cls().get_params() and cls is not skmc.MarkovChainImportanceSampling
]


class Mortal:
    def __init__(self, life=float("inf"), factor=1):
        self.life, self.factor, self.n_calls = life, factor, 0

    def __call__(self, x):
        self.n_calls += len(x)
        if self.n_calls > self.life:
            raise KeyboardInterrupt
        return self.factor * bump(x)


def run(cls, f, path, n=N, **options):
    method = cls(checkpoint=path, **{"random_state": 0} | options)
    method.fit_integrate(skmc.Integrand(f, [(0, 1)] * 2), n)
    return method


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.mark.filterwarnings("ignore::skmc.ReliabilityWarning")
@pytest.mark.parametrize("cls", RESUMABLE)
def test_an_interrupted_run_ends_as_an_unbroken_one(cls, path):
    unbroken = run(cls, whole := Mortal(), None)
    with pytest.raises(KeyboardInterrupt):
        run(cls, Mortal(life=whole.n_calls - 1), path)
    resumed = run(cls, rest := Mortal(), path)
    assert rest.n_calls < whole.n_calls - 7
    assert resumed.result_.value == unbroken.result_.value
    pd.testing.assert_frame_equal(resumed.history_, unbroken.history_, check_exact=True)


def test_a_killed_process_resumes_from_a_torn_file(path):
    script = f"""
import os, signal, skmc
from skmc.testing._suite import bump
calls = []
def f(x):
    calls.append(len(x))
    if sum(calls) > 3000:
        os.kill(os.getpid(), signal.SIGTERM)
    return bump(x)
skmc.integrate(f, [(0, 1)] * 2, n={N}, method=skmc.Vegas(checkpoint={str(path)!r}, random_state=0))
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode != 0
    path.write_bytes(path.read_bytes()[:-5])
    resumed = run(skmc.Vegas, rest := Mortal(), path)
    assert rest.n_calls < N - 1000
    assert resumed.result_.value == run(skmc.Vegas, Mortal(), None).result_.value
    run(skmc.Vegas, again := Mortal(), path)
    assert again.n_calls <= 7


def test_an_unseeded_run_takes_its_seed_from_the_file(path):
    first, second = (run(skmc.Vegas, Mortal(), path, random_state=None) for _ in range(2))
    assert first.result_.value == second.result_.value


@pytest.mark.parametrize(
    ("f", "options"),
    [(Mortal(), {"n": 2 * N}), (Mortal(), {"random_state": 1}), (Mortal(factor=2), {})],
)
def test_another_run_is_refused_and_the_file_is_kept(path, f, options):
    run(skmc.Vegas, Mortal(), path)
    before = path.read_bytes()
    with pytest.raises(FileFormatError, match="another run"):
        run(skmc.Vegas, f, path, **options)
    assert path.read_bytes() == before


def test_a_foreign_file_is_never_written_to(path):
    path.write_text("my notes\n")
    with pytest.raises(FileFormatError, match="not an skmc checkpoint"):
        run(skmc.Vegas, Mortal(), path)
    assert path.read_text() == "my notes\n"
