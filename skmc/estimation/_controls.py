"""Control variates: functions of known integral whose errors are regressed out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skmc._typing import Array
from skmc.designs import Layout
from skmc.problem import Scaled

_MAX_BUFFERED_VALUES = 2**22
_MIN_POINTS_PER_CONTROL = 10


class Controlled(NamedTuple):
    """A block of weighted values, with controls of mean zero, one a column."""

    values: Scaled
    controls: Array
    at_edge: Array | None


def _coefficients(values: Array, controls: Array) -> Array:
    if len(values) < _MIN_POINTS_PER_CONTROL * controls.shape[1]:
        return np.zeros((controls.shape[1], values.shape[1]))
    centred = controls - controls.mean(axis=0)
    gram = centred.T @ centred
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))[:, None]
    cross = centred.T @ (values - values.mean(axis=0))
    return np.linalg.lstsq(gram / size / size.T, cross / size, rcond=1e-12)[0] / size


def subtract_controls(
    blocks: Iterable[Controlled], layout: Layout
) -> Iterator[tuple[Scaled, Array | None, Scaled]]:
    """Yield the arguments of `Tally.add` for each block, with the controls regressed out.

    The coefficients come from the first blocks, so that memory does not grow with n.
    """
    blocks = iter(blocks)
    buffered: list[Controlled] = []
    room = _MAX_BUFFERED_VALUES
    while room > 0 and (block := next(blocks, None)) is not None:
        buffered.append(block)
        room -= block.values.mantissa.size + block.controls.size
    values = Scaled.concatenate([block.values for block in buffered])
    slopes = _coefficients(values.mantissa, np.concatenate([b.controls for b in buffered]))
    for source in (buffered, blocks):
        for block in source:
            log_scale = np.maximum(values.log_scale, block.values.log_scale)
            fitted = Scaled(block.controls @ slopes, values.log_scale).at_scale(log_scale)
            residual = Scaled.of(block.values.at_scale(log_scale) - fitted, log_scale)
            yield residual, block.at_edge, block.values
