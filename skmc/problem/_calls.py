"""Calling the user's function on chunks of points, here or in joblib's workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skmc._typing import Array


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


class Caller:
    """Runs a `Call` on chunks."""

    def __init__(self, call: Call, n_jobs: int | None) -> None:
        self.call = call

    def __call__(self, chunks: list[Array]) -> list[Array]:
        return [self.call(chunk) for chunk in chunks]

    def close(self) -> None:
        pass
