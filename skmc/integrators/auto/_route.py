"""A route from design to estimate: the design, a taper of the cube's faces, and a proposal.

A fitted proposal errs most in its tails, where no point had been. The taper crowds points towards
the faces of the cube, which the proposal maps to those tails, and weights them down to match. Its
weight has mean one, so it serves as a control variate: where the proposal is right, the taper adds
no error. A strong taper makes the integrand periodic, which is what a lattice needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skmc._jit import kernel
from skmc._typing import Array
from skmc._weights import finite_or_zero
from skmc.designs import Design, Lattice, Sobol
from skmc.estimation import Tally
from skmc.integrators import _pipe
from skmc.problem import Evaluator, Scaled
from skmc.proposals._base import Mixture
from skmc.proposals._protocol import push, space_of

_MIN_POINTS_FOR_SLOPE = 64


@kernel
def _taper(u: Array, reach: Array, weight: Array) -> None:
    """Map u to a/(a + b), with a = u⁴/(u³ + reach³) and b the same of 1 - u, in place."""
    for i in range(u.shape[0]):
        product = 1.0
        for j in range(len(reach)):
            low, high, cube = u[i, j], 1 - u[i, j], reach[j] ** 3
            low_cubed, high_cubed = low**3, high**3
            a, b = low_cubed * (high_cubed + cube), high_cubed * (low_cubed + cube)
            inverse = 1 / (a * low + b * high)
            slope = (low_cubed + 4 * cube) * high * (high_cubed + cube)
            slope += (high_cubed + 4 * cube) * low * (low_cubed + cube)
            product *= slope * low_cubed * high_cubed * inverse * inverse
            u[i, j] = min(max(a * low * inverse, 1e-300), 1 - 2.0**-53)
        weight[i] = max(product, 1e-300)


class Route(NamedTuple):
    """``reach`` says how far in from the faces the taper acts, on each of the first axes."""

    proposal: Any = None
    reach: Array | None = None
    is_lattice: bool = False

    def design(self, n_replicates: int) -> Design:
        if self.is_lattice:
            return Lattice(tent=self.reach is None, n_replicates=n_replicates)
        return Sobol(n_replicates)

    def _tapered(self, u: Array) -> tuple[Array, Array]:
        weight = np.ones(len(u))
        if self.reach is None:
            return u, weight
        if not isinstance(self.proposal, Mixture):
            _taper(u, self.reach, weight)
            return u, weight
        shares = self.proposal.weights_
        component, u = self.proposal._choose(u)
        _taper(u, self.reach, weight)
        first = np.clip(u[:, 0], 2.0**-42, 1 - 2.0**-42)
        u[:, 0] = (np.cumsum(shares) - shares)[component] + shares[component] * first
        return u, weight

    def run(
        self,
        evaluator: Evaluator,
        n: int,
        n_replicates: int,
        rng: np.random.Generator,
        keep: Callable[[_pipe.Batch, Scaled, Array], None],
    ) -> Tally:
        """Tally at most n points; ``keep`` sees each batch, its values and its taper weights."""
        design = self.design(n_replicates)
        layout = design.layout(n, evaluator.dim)
        tally, control = Tally(layout), _Control()
        for block in design.generate(layout, evaluator.dim, rng):
            u, weight = self._tapered(block)
            points, log_q = (
                (u, np.zeros(len(u))) if self.proposal is None else push(self.proposal, u)
            )
            if self.reach is not None:
                log_q = log_q - np.log(weight)
            for batch in _pipe.evaluate(evaluator, points, space_of(self.proposal), log_q):
                values, own, weight = batch.weighted(), *np.split(weight, [len(batch.points)])
                at_edge = batch.at_edge
                keep(batch, values, own)
                if self.reach is None:
                    tally.add(values, at_edge)
                else:
                    for part in control(values, own, at_edge):
                        tally.add(*part)
            if evaluator.progress.enabled and (running := tally.so_far()):
                evaluator.progress.show(running)
        for part in control.flush():
            tally.add(*part)
        return tally


class _Control:
    """Subtracts a multiple of the taper's weight less one; the first points fix the multiple."""

    def __init__(self) -> None:
        self._held: list[tuple[Scaled, Array, Array | None]] = []
        self._slope: Scaled | None = None

    def __call__(self, values: Scaled, weight: Array, at_edge: Array | None) -> list[Any]:
        self._held.append((values, weight, at_edge))
        is_ready = sum(len(held[1]) for held in self._held) >= _MIN_POINTS_FOR_SLOPE
        return self.flush() if is_ready or self._slope is not None else []

    def flush(self) -> list[Any]:
        held, self._held = self._held, []
        if held and self._slope is None:
            values = Scaled.concatenate([part[0] for part in held])
            weight = np.concatenate([part[1] for part in held])
            centred = weight - weight.mean()
            slope = centred @ values.mantissa / max(centred @ centred, 1e-300)
            self._slope = Scaled(slope, values.log_scale)
        return [
            (self._residual(values, weight), at_edge, values) for values, weight, at_edge in held
        ]

    def _residual(self, values: Scaled, weight: Array) -> Scaled:
        assert self._slope is not None
        log_scale = np.maximum(values.log_scale, self._slope.log_scale)
        slope = self._slope.mantissa * np.exp(self._slope.log_scale - finite_or_zero(log_scale))
        return Scaled(values.at_scale(log_scale) - np.outer(weight - 1, slope), log_scale)
