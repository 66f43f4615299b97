"""Calling the user's function on chunks of points, here or in joblib's workers.

Workers get points and return values; all randomness stays in this process, so where a chunk runs
changes nothing. That is decided by the clock: a batch goes out only if it costs more than sending.
"""

import os
import pickle
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from skmc._typing import Array
from skmc._validation import check_n_jobs

MAX_CHUNKS = 8
_WORTH_SENDING = 0.06  # seconds; joblib polls for results every 10 ms
_COSTLY_POINT = 5e-4
_POINTS_TO_JUDGE = 100

#: In a worker: the latest functions that it was sent, so that their arrays travel only once.
_received: dict[bytes, "Call"] = {}
_MAX_RECEIVED = 4


class Call:
    """The user's function, shielded: it gets a copy of the points, and its output is copied."""

    def __init__(self, func: Callable[..., Any], args: tuple[Any, ...], vectorized: bool) -> None:
        self.func, self.args, self.vectorized = func, args, vectorized

    def __call__(self, x: Array) -> Array:
        x = np.array(x, order="C")
        # The evaluator deals with NaN and inf; NumPy's warnings would be about points we chose.
        with np.errstate(all="ignore"):
            if self.vectorized:
                return np.array(self.func(x, *self.args))
            return np.array([np.array(self.func(point, *self.args)) for point in x])

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return cloudpickle.dumps((self.func, self.args, self.vectorized))
        except Exception as error:
            raise TypeError(
                f"The integrand cannot be sent to worker processes: {error}. Leave n_jobs out, or "
                'run under joblib.parallel_config(backend="threading").'
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_call, (self._pickled,)


def _unpickle_call(pickled: bytes) -> Call:
    return Call(*cloudpickle.loads(pickled))


def _work(token: bytes, call: Call | None, chunks: list[Array]) -> tuple[list[Array], float] | None:
    """Return the outputs and the seconds, or None if this worker still needs the function."""
    if call is not None:
        for stale in list(_received)[:-_MAX_RECEIVED]:
            _received.pop(stale, None)
        _received[token] = call
    elif (call := _received.get(token)) is None:
        return None
    start = time.perf_counter()
    return [call(chunk) for chunk in chunks], time.perf_counter() - start


class Caller:
    """Runs a `Call` on chunks, and returns their outputs in order."""

    def __init__(self, call: Call, n_jobs: int | None) -> None:
        self.call, self._n_jobs = call, check_n_jobs(n_jobs)
        self._n_workers = effective_n_jobs(self._n_jobs)
        self._token: bytes | None = None
        self._seconds_per_point, self._n_timed = np.inf, 0

    def __call__(self, chunks: list[Array]) -> list[Array]:
        if self._n_workers == 1:
            return [self.call(chunk) for chunk in chunks]
        outputs: list[Array] = []
        while left := chunks[len(outputs) :]:
            if self._is_worth_sending(left):
                return outputs + self._send(left)
            start = time.perf_counter()
            outputs.append(self.call(left[0]))
            self._note(len(left[0]), time.perf_counter() - start)
        return outputs

    def _note(self, n: int, seconds: float) -> None:
        # The least cost so far, since a first call may have compiled something.
        self._seconds_per_point = min(self._seconds_per_point, seconds / n)
        self._n_timed += n

    def _is_worth_sending(self, chunks: list[Array]) -> bool:
        cost = self._seconds_per_point
        is_known = self._n_timed >= _POINTS_TO_JUDGE or _COSTLY_POINT < cost < np.inf
        can_share = len(chunks) > 1 or self._may_cut
        return is_known and can_share and cost * sum(map(len, chunks)) > _WORTH_SENDING

    @property
    def _may_cut(self) -> bool:
        """BLAS may round a row by where it stands in its chunk, so chunks are cut only in need."""
        return not self.call.vectorized or self._n_workers > MAX_CHUNKS

    def _send(self, chunks: list[Array]) -> list[Array]:
        count = -(-self._n_workers // len(chunks)) if self._may_cut else 1
        pieces = [np.array_split(chunk, min(count, len(chunk))) for chunk in chunks]
        flat = [piece for group in pieces for piece in group]
        tasks = [
            [flat[k] for k in rows]
            for rows in np.array_split(range(len(flat)), min(self._n_workers, len(flat)))
        ]
        is_new = self._token is None
        self._token = self._token or os.urandom(16)
        done = self._run(tasks, self.call if is_new else None)
        if unserved := [task for task, result in zip(tasks, done, strict=True) if result is None]:
            retried = iter(self._run(unserved, self.call))
            done = [result or next(retried) for result in done]
        self._note(sum(map(len, flat)), sum(seconds for _, seconds in done))
        outputs = iter([output for task_outputs, _ in done for output in task_outputs])
        return [_rejoin([next(outputs) for _ in group]) for group in pieces]

    def _run(self, tasks: list[list[Array]], call: Call | None) -> list[Any]:
        parallel = Parallel(self._n_jobs, batch_size=1, pre_dispatch="all", max_nbytes=None)
        try:
            return parallel(delayed(_work)(self._token, call, task) for task in tasks)
        except pickle.PicklingError:
            pickle.dumps(call)  # joblib's error hides the reason, which this one gives.
            raise

    def close(self) -> None:
        """Let go of the function, which worker threads keep in this process."""
        if self._token is not None:
            _received.pop(self._token, None)


def _rejoin(outputs: list[Array]) -> Array:
    return outputs[0] if len(outputs) == 1 else np.concatenate([np.atleast_1d(o) for o in outputs])
