"""What the methods that integrate over boxes share: ``partition_``, and draws from the boxes."""

from typing import Any

import numpy as np
import pandas as pd

from skmc._random import open_uniform
from skmc._typing import Array
from skmc._weights import log_abs, normalize, resample
from skmc.integrators import _pipe
from skmc.integrators._base import Integrator
from skmc.integrators.partition._partition import Boxes
from skmc.problem import Evaluator

_DEFENSIVE_SHARE = 0.1


class PartitionIntegrator(Integrator):
    """A subclass sets ``_boxes``, and says what it knows about each."""

    _boxes: Boxes

    def _figures(self) -> dict[str, Any]:
        """Return the method's own columns of ``partition_``."""
        raise NotImplementedError

    def _log_masses(self) -> Array:
        """Return the log of a rough integral of |f| over each box, up to a constant."""
        raise NotImplementedError

    @property
    def partition_(self) -> pd.DataFrame:
        """The boxes in the unit cube, a row each: corners, volume and the method's figures."""
        self._check_fitted()
        return self._boxes.to_frame(**self._figures())

    def _weighted_draws(
        self, evaluator: Evaluator, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        boxes = self._boxes
        defence = (boxes.volume + 1 / boxes.n_boxes) / 2
        shares = (1 - _DEFENSIVE_SHARE) * normalize(self._log_masses()) + _DEFENSIVE_SHARE * defence
        index = resample(shares, n, rng)
        points = boxes.place(open_uniform(rng, (n, boxes.dim)), index)
        log_density = (log_abs(shares / shares.sum()) - boxes.log_volume)[index]
        return _pipe.weighted_points(_pipe.evaluate(evaluator, points, "unit", log_density))
