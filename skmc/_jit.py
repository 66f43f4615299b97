"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, *, reorder: bool = False) -> Any:
    """Compile on first call, without the GIL, and cache on disk where a folder is writable.

    ``reorder=True`` lets sums be reassociated so that they vectorize. NaN and infinities keep
    their meaning, which a blanket ``fastmath`` would not.
    """
    if function is None:
        return partial(kernel, reorder=reorder)
    fastmath = {"reassoc", "contract"} if reorder else False
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        return jit(cache=True)(function)
    except RuntimeError:
        return jit()(function)
