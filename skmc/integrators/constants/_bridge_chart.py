"""The coordinates in which a bridge is built, and a density's values in them."""

from typing import Any, Literal

import numpy as np
from scipy import special, stats

from skmc._typing import Array, Space
from skmc.problem import Domain, Placed

_STANDARD = stats.norm()


class Chart:
    """Maps between a domain's user coordinates and those of a space.

    The space "unbounded" is that of normal scores, except that a coordinate which already ranges
    over the whole line is left as it is: a normal density on the line then stays normal.
    """

    def __init__(self, domain: Domain, space: Space | Literal["unbounded"]) -> None:
        self._space: Space = "normal" if space == "unbounded" else space
        self._domain, self._free = domain, []
        limits = [limit for entry in domain.entries if isinstance(entry, tuple) for limit in entry]
        if space == "unbounded" and not any(map(callable, limits)):
            line = (-np.inf, np.inf)
            self._free = [j for j, entry in self._entries_by_column() if entry == line]
            if self._free:
                self._domain = Domain([_STANDARD if e == line else e for e in domain.entries])

    def _entries_by_column(self) -> list[tuple[int, Any]]:
        widths = [getattr(entry, "dim", 1) for entry in self._domain.entries]
        return list(zip(np.cumsum([0, *widths]).tolist(), self._domain.entries, strict=False))

    def place(self, points: Array) -> Placed:
        """Return user coordinates, with the log of the domain's measure in this space."""
        if not self._free:
            return self._domain.place(points, self._space)
        centred = points.copy()
        centred[:, self._free] = 0.0
        placed = self._domain.place(centred, self._space)
        placed.x[:, self._free] = points[:, self._free]
        log_peak = -len(self._free) * np.log(2 * np.pi) / 2
        return placed._replace(log_measure=placed.log_measure - log_peak)

    def locate(self, x: Array, rng: np.random.Generator) -> Array:
        """Return points of this space. A discrete value goes to a random point of its cell."""
        points = np.array(self._domain.locate(x, self._space))
        for j, law in self._entries_by_column():
            if self._space != "user" and hasattr(law, "pmf"):
                mass, share = law.pmf(x[:, j]), rng.uniform(1e-9, 1 - 1e-9, len(x))
                below = law.cdf(x[:, j]) - share * mass
                above = law.sf(x[:, j]) + share * mass
                depth = special.ndtri(np.maximum(np.minimum(below, above), 1e-305))
                scores = np.where(below < above, depth, -depth)
                points[:, j] = scores if self._space == "normal" else special.ndtr(scores)
        return points
