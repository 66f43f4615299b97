"""The proposals that enter the race, each fitted to what the exploration saw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skmc._typing import Array, Space
from skmc._weights import effective_size, normalize, resample
from skmc.integrators._adaptation import Adaptation
from skmc.integrators.auto._explore import Explorer
from skmc.integrators.auto._mixtures import clipped, flattened, guarded, refit
from skmc.integrators.auto._seen import Seen
from skmc.problem import Domain, Event, Magnitude
from skmc.proposals import _em
from skmc.proposals._base import WeightedSample
from skmc.proposals._ellipsoids import Ellipsoids
from skmc.proposals._frames import moments
from skmc.proposals._piecewise_linear import PiecewiseLinear
from skmc.proposals._protocol import updated
from skmc.proposals._student_mixture import StudentMixture
from skmc.proposals._warped_normal import WarpedNormal

_MAX_CURVED_DIM = 32
_MAX_ROTATED_DIM = 256
_MAX_GRADIENTS = 48

Improve = Callable[[Any, WeightedSample, np.random.Generator], Any]


@dataclass
class Candidate:
    """A named proposal, and how a pilot's points improve it, if they can."""

    name: str
    proposal: Any
    improve: Improve | None = updated

    @property
    def is_ordered(self) -> bool:
        """Whether the first coordinate of the cube is meant to matter most."""
        return isinstance(self.proposal, WarpedNormal) and self.proposal.shape != "curved"


def gradient_axes(
    pool: Seen, adaptation: Adaptation, magnitude: Magnitude, budget: int, rng: np.random.Generator
) -> Array | None:
    """Return axes ordered by how much the integrand varies along them, or None.

    Sobol points are best in their first coordinates. These are the principal axes of the
    gradients' directions (Constantine's active subspace); for f = g(a·z), the first is a.
    """
    evaluator = adaptation.evaluator
    dim, weights = evaluator.dim, normalize(pool.log_weight)
    count = min(budget // (dim + 1), _MAX_GRADIENTS)
    if count < 2 or not 1 < dim <= _MAX_ROTATED_DIM or evaluator.domain.is_discrete:
        return None
    centres = pool.z[resample(weights, count, rng)]
    step = 1e-6 * np.sqrt(np.mean(np.diag(moments(pool.z, weights)[1])) + 1e-12)
    points = centres[:, None, :] + step * np.eye(dim + 1, dim, -1)
    seen = Seen.at(points.reshape(-1, dim), evaluator, magnitude)
    adaptation.record(None, step="gradients")
    heights = seen.scores if isinstance(evaluator.integrand, Event) else seen.log_likelihood
    heights = heights.reshape(count, -1)
    heights = heights[np.isfinite(heights).all(axis=1)]
    slopes = heights[:, 1:] - heights[:, :1]
    lengths = np.linalg.norm(slopes, axis=1)
    directions = slopes[lengths > 1e-13] / lengths[lengths > 1e-13, None]
    if not len(directions):
        return None
    return np.ascontiguousarray(np.linalg.eigh(directions.T @ directions)[1][:, ::-1])


def _improve_mixture(
    build: Callable[[Ellipsoids], StudentMixture],
    proposal: StudentMixture,
    sample: WeightedSample,
    rng: np.random.Generator,
) -> StudentMixture:
    normals, columns = proposal._normals, np.ascontiguousarray(sample.points.T)
    log_density, shares = _em.expect(normals, columns)
    reference = sample.reference(log_density)
    if reference is None or sample.noise(reference) > 0.05 * sample.noise(None):
        normals = refit(
            normals,
            sample.points,
            sample.log_weight,
            len(sample.points),
            rng,
        )
        log_density, shares = _em.expect(normals, columns)
        reference = sample.reference(log_density)
    if reference is not None:
        normals = _em.nudge(normals, columns, shares * sample.weights, shares * reference)
    return build(normals)


def _bare(normals: Ellipsoids, space: Space) -> StudentMixture:
    return guarded(normals, 0.0, 0.0, space=space)


def _safe(normals: Ellipsoids) -> StudentMixture:
    return guarded(flattened(normals, 0.9), 3 / 16, 1 / 64, df=4.0)


def _in_user_coordinates(normals: Ellipsoids, pool: Seen, sample: WeightedSample) -> Ellipsoids:
    """Carry a mixture over by giving each component the same points."""
    masses, columns = _em.expect(normals, pool.z.T)[1] * sample.weights, sample.points.T
    alive = masses.sum(axis=1) > 1e-12
    shares = masses[alive] / masses[alive].sum(axis=1, keepdims=True)
    means = shares @ sample.points
    spreads = [
        np.sqrt((columns - mean[:, None]) ** 2 @ share + 1e-200)
        for mean, share in zip(means, shares, strict=True)
    ]
    start = Ellipsoids.of(normals.weights[alive], means, np.array([np.diag(s) for s in spreads]))
    for _ in range(2):
        start = (
            _em.maximize(start, columns, shares * start.weights[:, None])
            if len(start.weights) == len(shares)
            else start
        )
    return start


def _stays_inside(proposal: Any, domain: Domain, rng: np.random.Generator) -> bool:
    return np.isfinite(domain.place(proposal.sample(256, rng), "user").log_measure).mean() > 0.95


def _is_parted(normals: Ellipsoids, sample: WeightedSample) -> bool:
    """Return whether several components hardly overlap, so that no one shape can serve."""
    if normals.weights.max() > 0.99:
        return False
    shares = _em.expect(normals, sample.points.T)[1]
    return bool(np.einsum("ij,ij->j", shares, shares) @ sample.weights > 0.99)


def _warped(
    shape: str, space: Space, sample: WeightedSample, axes: Array | None = None
) -> Candidate:
    proposal = WarpedNormal(shape, space=space)
    proposal._stand(np.eye(sample.points.shape[1]) if axes is None else axes)._fit_afresh(sample)
    return Candidate(_named("normal" if shape == "linear" else shape, space), proposal)


def _named(name: str, space: Space) -> str:
    return name + " in user coordinates" * (space == "user")


def _shaped(
    explorer: Explorer, pool: Seen, axes: Array | None, domain: Domain
) -> Iterator[Candidate]:
    """Yield normals, mixtures, and radial and curved shapes, in each space that may suit them."""
    normals, dim = explorer.mixture, domain.dim
    samples: dict[Space, WeightedSample] = {"normal": pool.sample(domain, "normal")}
    if not (domain.is_normal or domain.is_discrete or (explorer.is_mild and domain.is_box)):
        samples = {"user": pool.sample(domain, "user"), **samples}
    is_single, is_parted = len(normals.weights) == 1, _is_parted(normals, samples["normal"])
    for space, sample in samples.items():
        if not is_parted:
            yield _warped("linear", space, sample, axes if space == "normal" else None)
        if not is_single:
            bare = partial(_bare, space=space)
            moved = normals if space == "normal" else _in_user_coordinates(normals, pool, sample)
            yield Candidate(_named("mixture", space), bare(moved), partial(_improve_mixture, bare))
    for space, sample in samples.items() if dim > 1 and not is_parted else ():
        if space == "user" or not domain.is_box:
            yield _warped("radial", space, sample)
        if not is_single and dim <= _MAX_CURVED_DIM:
            yield _warped("curved", space, sample)


def fitted_candidates(
    explorer: Explorer, axes: Array | None, domain: Domain, rng: np.random.Generator
) -> Iterator[Candidate]:
    """Yield every kind of proposal that suits the domain, each fitted only when it is asked for."""
    pool, dim = explorer.recent, domain.dim
    alive, log_base = pool.log_weight > -np.inf, pool.log_base.copy()
    log_base[alive] += clipped(pool.log_weight[alive]) - pool.log_weight[alive]
    pool = pool._replace(log_base=log_base)
    if domain.is_normal and explorer.is_mild and 1 < dim <= _MAX_ROTATED_DIM:
        # Turning the axes, or taking the radius as one, leaves the measure as it is.
        yield Candidate("polar", WarpedNormal("radial")._stand(np.eye(dim)), None)
        if axes is not None:
            yield Candidate("rotated", WarpedNormal()._stand(axes), None)
    is_vast = dim > _MAX_ROTATED_DIM and explorer.is_mild
    if not is_vast:
        safe = _safe(explorer.mixture)
        yield Candidate("guarded mixture", safe, partial(_improve_mixture, _safe))
    if effective_size(normalize(pool.log_weight)) < 8:
        return
    yield Candidate("separable", updated(PiecewiseLinear(), pool.sample(domain, "unit"), rng))
    for candidate in () if is_vast else _shaped(explorer, pool, axes, domain):
        if candidate.proposal.space != "user" or _stays_inside(candidate.proposal, domain, rng):
            yield candidate
