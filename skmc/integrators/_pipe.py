"""The pipe that most methods share: design, proposal, domain, integrand, estimate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skmc._typing import Array, Space
from skmc._weights import systematic_counts
from skmc.designs import Design, Independent, Layout
from skmc.estimation import Estimate, Tally, Watch
from skmc.estimation._controls import ControlledTally, side_by_side
from skmc.estimation._design_errors import Observer, observers
from skmc.estimation._watch import _RIPPLE, MIN_EFFECTIVE_SIZE
from skmc.problem import Evaluator, Magnitude, Placed, Scaled, Values
from skmc.proposals._base import Mixture
from skmc.proposals._beta_mixture import BetaMixture
from skmc.proposals._protocol import is_fitted, push, space_of

if TYPE_CHECKING:
    from skmc.integrators._control_variates import ControlVariates

_INFINITE_VARIANCE = 0.5


@dataclass
class Batch:
    """Evaluated points of a space, in which their log density is ``log_proposal``."""

    points: Array
    space: Space
    log_proposal: Array
    placed: Placed
    values: Values

    @property
    def log_weight(self) -> Array:
        """The log of what multiplies f at each point."""
        return self.placed.log_measure - self.log_proposal

    @property
    def at_edge(self) -> Array | None:
        first, second = self.placed.at_edge, self.values.at_edge
        return second if first is None else first if second is None else first | second

    def weighted(self) -> Scaled:
        """Return the values whose plain mean estimates the integral."""
        return self.values.weighted(self.log_weight, self.placed.sign)

    def log_size(self, magnitude: Magnitude) -> Array:
        """Return log|f| per point, with many outputs reduced to one size."""
        return magnitude(self.values, self.log_weight)


def evaluate(
    evaluator: Evaluator, points: Array, space: Space = "unit", log_proposal: Array | None = None
) -> Iterator[Batch]:
    """Evaluate at points of a space, in order, in batches whose values fit in memory."""
    log_proposal = np.zeros(len(points)) if log_proposal is None else log_proposal
    for rows in evaluator.slices(len(points)):
        placed = evaluator.domain.place(points[rows], space)
        values = evaluator(placed.x, placed.log_measure > -np.inf)
        yield Batch(points[rows], space, log_proposal[rows], placed, values)


def _fix_shares(u: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Give each component of a mixture its due number of points: deterministic mixture sampling."""
    counts = systematic_counts(weights, len(u), rng)
    component = rng.permutation(np.repeat(np.arange(len(weights)), counts))
    lower = np.cumsum(weights) - weights
    u[:, 0] = np.minimum(lower[component] + weights[component] * u[:, 0], 1 - 2.0**-53)
    return u


def draw(
    evaluator: Evaluator,
    design: Design,
    proposal: Any,
    layout: Layout,
    rng: np.random.Generator,
    *,
    fix_shares: bool = True,
) -> Iterator[Batch]:
    """Send a design's points through a proposal and the integrand.

    A proposal that is None or unfitted stands for the domain's own measure.
    """
    for u in design.generate(layout, evaluator.dim, rng):
        if proposal is None or not is_fitted(proposal):
            yield from evaluate(evaluator, u)
            continue
        if fix_shares and isinstance(design, Independent) and isinstance(proposal, Mixture):
            u = _fix_shares(u, proposal.weights_, rng)
        points, log_proposal = push(proposal, u)
        yield from evaluate(evaluator, points, space_of(proposal), log_proposal)


def component_controls(mixture: Mixture, batch: Batch) -> Array:
    """Return each component's density over the mixture's, less one (Owen and Zhou, 1999, §3.3)."""
    log_densities = mixture._component_log_densities(batch.points)
    # The ratios' weighted sum is constant, so one of them says nothing new.
    others = np.arange(len(log_densities)) != np.argmax(mixture.weights_)
    return np.expm1(log_densities[others] - batch.log_proposal).T


def _cross_fit_layout(design: Design, n: int, dim: int) -> Layout:
    """Each fold needs a unit in every stratum, and the other folds need two there."""
    layout = design.layout(n, dim)
    if layout.n_strata == 1 or layout.n_units > 2 or n // 2 < design.min_points(dim):
        return layout
    half = design.layout(n // 2, dim)
    return replace(half, n_units=n // (half.n_strata * half.unit_size))


def estimate(
    evaluator: Evaluator,
    design: Design,
    proposal: Any,
    n: int,
    rng: np.random.Generator,
    *,
    controls: Callable[[Batch], Array] | None = None,
    keep: Callable[[Batch], None] | None = None,
    tail: bool = True,
    known: "ControlVariates | None" = None,
    cross_fit: bool = False,
    layout: Layout | None = None,
) -> Estimate:
    """Estimate the integral from at most n fresh points, in constant memory.

    ``controls`` gives control variates of mean zero and of a size near one for a batch, ``known``
    are the user's, and ``keep`` sees each batch. A ``layout`` replaces the design's own for n.
    """
    dim, cross_fit = evaluator.dim, cross_fit and (controls is not None or known is not None)
    if layout is None:
        layout = _cross_fit_layout(design, n, dim) if cross_fit else design.layout(n, dim)
    # Fixed shares would tie the folds together.
    batches = draw(evaluator, design, proposal, layout, rng, fix_shares=not cross_fit)
    observing = observers(design, layout, dim)
    found, watch = add_up(
        evaluator, batches, layout, observing, known, cross_fit, tail, controls, keep
    )
    if isinstance(proposal, BetaMixture) and is_fitted(proposal) and not found.concerns:
        _check_finite_variance(found, watch)
    if caveat := design._caveat():
        found.concerns.append(caveat)
    return found


def add_up(
    evaluator: Evaluator,
    batches: Iterable[Batch],
    layout: Layout,
    observing: list[Observer],
    known: "ControlVariates | None",
    cross_fit: bool,
    tail: bool,
    controls: Callable[[Batch], Array] | None = None,
    keep: Callable[[Batch], None] | None = None,
) -> tuple[Estimate, Watch]:
    """Return the estimate from batches in a layout's order, and the watch on their values."""
    is_controlled = controls is not None or known is not None
    controlled, of_known = ControlledTally(layout, cross_fit), Tally(layout)
    tally = controlled.plain
    for batch in batches:
        if keep is not None:
            keep(batch)
        values, columns = batch.weighted(), []
        if controls is not None:
            own = controls(batch)
            columns.append(Scaled(own, np.zeros(own.shape[1])))
        if known is not None:
            of_known.add(weighted := known.weighted(batch, evaluator.domain))
            columns.append(known.centred(weighted))
        if any(len(column.log_scale) for column in columns):
            controlled.add(values, side_by_side(*columns), batch.at_edge)
        else:
            is_controlled = False
            tally.add(values, batch.at_edge)
        for observer in observing:
            observer.add(values, columns, batch.points)
        if evaluator.progress.enabled and (running := tally.so_far()):
            evaluator.progress.show(running)
    found = controlled.estimate(tail=tail) if is_controlled else tally.estimate(tail=tail)
    if known is not None:
        known.check(of_known.estimate(tail=False), found)
    for observer in observing:
        observer.amend(found, controlled.residual)
    return found, tally.watch


def _check_finite_variance(estimate: Estimate, watch: Watch) -> None:
    """Add a concern if a beta mixture leaves a single output a tail of infinite variance.

    Betas follow a singular point only as far in as the stages' points went, so the tail that shows
    is lighter than the one beyond. The runs that meet no extreme value are then low and sure, and
    the general verdict, which waits for an extreme value, passes just those.
    """
    seen = estimate.diagnostics
    if "log_largest_weight" not in seen or not seen["pareto_k"] > _INFINITE_VARIANCE:
        return
    # Both are in units of the mean size.
    largest = np.exp(seen["log_largest_weight"] - watch.log_scale[0]) / watch.mean_size[0]
    scatter = watch.n * (watch.n / watch.effective_size[0] - 1)
    if largest > _RIPPLE and MIN_EFFECTIVE_SIZE * largest**2 > scatter:
        estimate.concerns.append(
            f"The beta mixture leaves a heavy tail (Pareto k = {seen['pareto_k']:.2f}, above "
            f"{_INFINITE_VARIANCE}), so it may not follow a singularity, and the error is then too "
            "small. Use StudentMixture, or raise n_adapt."
        )


def weighted_points(batches: Iterable[Batch]) -> tuple[Array, Array]:
    """Return the batches' points in user coordinates, with log weights for the density ∝ |f|."""
    magnitude = Magnitude()
    parts = [(batch.placed.x, batch.log_size(magnitude) + batch.log_weight) for batch in batches]
    points, log_weights = zip(*parts, strict=True)
    return np.concatenate(points), np.concatenate(log_weights)
