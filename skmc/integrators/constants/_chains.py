"""The Markov kernel that the methods for normalizing constants share.

A whole population of chains moves at once, in normal scores. The population is cut in two, and
each half moves with the help of a mixture of t's fitted to the other half, so that no point shapes
its own proposal. A step either draws afresh from that mixture, which jumps between modes, or is an
autoregressive step that leaves the mixture unchanged (the preconditioned Crank-Nicolson step of
Cotter et al., 2013, with a t's latent scale). Metropolis's rule then needs only the ratio of the
target to the mixture. Short autoregressive steps are a random walk, so a poor fit costs speed and
never correctness. The chains run until they have forgotten where they started.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skmc._student import normal_log_density
from skmc._typing import Array
from skmc.exceptions import IntegrandError
from skmc.problem import Evaluator
from skmc.proposals import _em
from skmc.proposals._ellipsoids import Ellipsoids, mix

MIN_POPULATION = 16
_MAX_COMPONENTS = 24
_MAX_POINTS_FITTED = 2048
_ACCEPTANCE = 0.3
_FORGOTTEN = 0.1
_POORLY_MIXED = 0.6


class Population(NamedTuple):
    """Points in normal scores, with the log of a target's density in that space.

    ``log_likelihood`` is whatever else the target reports of each point.
    """

    z: Array
    log_density: Array
    log_likelihood: Array

    def take(self, rows: Any) -> "Population":
        return Population(*(array[rows] for array in self))

    def at_power(self, power: float) -> "Population":
        """Return the same points under `tempered` at another power, with no evaluation."""
        scaled = power * self.log_likelihood if power else 0.0
        return self._replace(log_density=normal_log_density(self.z) + scaled)


#: Evaluates an unnormalized density at normal scores, at a cost of at most one evaluation a row.
Target = Callable[[Array], Population]


def log_likelihood(evaluator: Evaluator, z: Array, inside: Array | None = None) -> Array:
    """Return log L, where the integral is the mean of L over standard normal scores.

    L is f times the Jacobian of the domain's map. Rows that are not ``inside`` cost nothing.
    """
    placed = evaluator.domain.place(z, "normal")
    usable = placed.log_measure > -np.inf
    values = evaluator(placed.x, usable if inside is None else usable & inside)
    if evaluator.n_outputs != 1:
        raise IntegrandError(
            "This method needs an integrand with one real output; it has shape "
            f"{evaluator.shape}{', complex' if evaluator.is_complex else ''}. Use AutoIntegrator."
        )
    if values.linear is not None and values.linear.min() < 0:
        row = values.linear.argmin()
        raise IntegrandError(
            f"This method needs a non-negative integrand; it is {values.linear[row, 0]:g} at "
            f"x = {placed.x[row].tolist()}. If that is a logarithm, pass log=True. Otherwise use "
            "AutoIntegrator."
        )
    if np.any(placed.sign < 0):
        raise ValueError(
            "This method needs a non-negative integral, but the domain has reversed limits. Put "
            "each lower limit first."
        )
    return values.log_abs()[:, 0] + (placed.log_measure - normal_log_density(z))


def tempered(evaluator: Evaluator, power: float = 1.0) -> Target:
    """Return the target φ(z) L(z)^power: the domain's own measure at 0, and f at 1."""

    def target(z: Array) -> Population:
        return Population(z, z[:, 0], log_likelihood(evaluator, z)).at_power(power)

    return target


def constrained(evaluator: Evaluator, level: float) -> Target:
    """Return the target φ(z) where log L(z) exceeds ``level``, and zero elsewhere."""

    def target(z: Array) -> Population:
        height = log_likelihood(evaluator, z)
        return Population(z, np.where(height > level, normal_log_density(z), -np.inf), height)

    return target


def check_sampler(sampler: Any) -> None:
    """Validate the ``sampler`` parameter."""
    if sampler is not None and not callable(sampler):
        raise TypeError(f"sampler must be None or a function of (levels, rng); got {sampler!r}.")


def exact_draws(sampler: Any, levels: Array, dim: int, rng: np.random.Generator) -> Array:
    """Call a user's ``sampler(levels, rng)``; return its checked points, in user coordinates."""
    x = np.array(sampler(np.array(levels, dtype=float), rng), dtype=float)
    if dim == 1 and x.ndim == 1:
        x = x[:, None]
    if x.shape != (len(levels), dim):
        raise ValueError(
            f"sampler got {len(levels)} levels and must return one point for each, with shape "
            f"{(len(levels), dim)}; it returned shape {x.shape}."
        )
    if not np.isfinite(x).all():
        raise ValueError("sampler must return finite points; it returned NaN or inf.")
    return x


def halves(z: Array) -> Array:
    """Part points by a late binary digit: as good as a coin, and copies stay together."""
    return np.frexp(z[:, 0])[0] * 2.0**40 % 2 >= 1


def refit(mixture: Ellipsoids, z: Array) -> Ellipsoids:
    """Return a normal mixture moved towards the points. Copies of a point add no evidence."""
    if not len(z):
        return mixture
    z = z[:: -(-len(z) // (_MAX_POINTS_FITTED + 16 * z.shape[1]))]
    _, first, counts = np.unique(z[:, 0], return_index=True, return_counts=True)
    columns, weights = np.ascontiguousarray(z[first].T), counts / len(z)
    mixture = _em.iterate(mixture, columns, weights, 1 if len(mixture.weights) == 1 else 3)
    grown = _em.split(mixture, columns, weights, _MAX_COMPONENTS)
    if len(grown.weights) > len(mixture.weights):
        mixture = _em.iterate(grown, columns, weights, 3)
    return _em.prune(mixture, columns, weights)


def _correlations(first: Array, second: Array) -> Array:
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    size = np.sqrt((first * first).sum(axis=0) * (second * second).sum(axis=0))
    return (first * second).sum(axis=0) / np.maximum(size, 1e-300)


def _ranks(values: Array) -> Array:
    return np.searchsorted(np.sort(values), values).astype(float)


def memory(start: Population, now: Population) -> float:
    """Return what chains recall of their start: the largest of three kinds of correlation."""
    noise = np.sqrt(2 * np.log(start.z.shape[1]) / len(start.z))
    of_coordinates = _correlations(start.z, now.z)
    of_height = _correlations(_ranks(start.log_density), _ranks(now.log_density))
    unmoved = (start.z[:, 0] == now.z[:, 0]).mean()
    return float(max(of_coordinates.max() - noise, of_coordinates.mean(), of_height, unmoved))


@dataclass
class Chains:
    """A self-tuning kernel. Keep one for a whole sequence of targets: it learns as it goes.

    Attributes
    ----------
    memories, n_steps : list
        For each call of `move`, the correlation left with the start, and the steps taken.
    """

    dim: int
    step_size: float = 0.7
    jump_share: float = 0.5
    mixtures: list[Ellipsoids] = field(default_factory=list)
    memories: list[float] = field(default_factory=list)
    n_steps: list[int] = field(default_factory=list)

    @property
    def max_steps(self) -> int:
        """A random walk needs a number of steps in proportion to the dimension."""
        return 40 + 10 * self.dim

    def move(
        self,
        population: Population,
        target: Target,
        budget: int,
        rng: np.random.Generator,
        *,
        forget: float = _FORGOTTEN,
    ) -> Population:
        """Tune and step until the correlation with the start is below ``forget``.

        The population must have equal weights, and finite densities under this target. At most
        ``budget`` rows are sent to the target.
        """
        start, side, left = population, halves(population.z), 1.0
        most, steps = min(budget // len(start.z), self.max_steps), 0
        least = 1 + int(np.log2(self.dim + 1))
        while steps < most and (left > forget or steps < least):
            if steps in (0, 4, 12) or steps % 32 == 28:
                self._refit(population.z, side)
            population = self._step(population, side, target, rng, tune=True)
            steps += 1
            if steps >= min(least, most):
                left = memory(start, population)
        self.memories.append(left)
        self.n_steps.append(steps)
        return population

    def run(
        self, population: Population, target: Target, n_draws: int, rng: np.random.Generator
    ) -> Population:
        """Take ``n_draws`` steps with the kernel frozen; arrays come back as (chain, draw, ...).

        Call `move` on this target first, to tune. The kernel itself is left unchanged.
        """
        side, states = halves(population.z), []
        frozen = Chains(self.dim, self.step_size, self.jump_share, self.mixtures)
        frozen._refit(population.z, side)
        for _ in range(n_draws):
            population = frozen._step(population, side, target, rng, tune=False)
            states.append(population)
        return Population(*(np.stack(arrays, axis=1) for arrays in zip(*states, strict=True)))

    def diagnostics(self) -> dict[str, float]:
        """Return figures for a result."""
        if not self.memories:
            return {}
        return {
            "chain_correlation": float(np.mean(self.memories)),
            "chain_steps": float(np.mean(self.n_steps)),
        }

    def concerns(self) -> list[str]:
        """Return a concern if the chains stayed near their starts, in a third of the moves."""
        if not self.memories or (left := np.quantile(self.memories, 2 / 3)) <= _POORLY_MIXED:
            return []
        cure = (
            "Rescale or reparametrize the integrand, or pass an exact sampler."
            if max(self.n_steps) == self.max_steps
            else "Raise the budget, so that they can take more steps."
        )
        return [
            f"The Markov chains mixed poorly: they kept a correlation of {left:.2f} with their "
            f"starting points. {cure}"
        ]

    def _refit(self, z: Array, side: Array) -> None:
        first, second = self.mixtures or [Ellipsoids.standard(self.dim)] * 2
        self.mixtures = [refit(first, z[~side]), refit(second, z[side])]

    def _propose(
        self, mixture: Ellipsoids, z: Array, jumps: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return proposals that are reversible for the mixture, and its log ratio, old to new."""
        n, df = len(z), 4.0 + 2 * self.dim
        radii = mixture.squared_radii(z.T)
        log_before, shares = mix(mixture.log_densities(radii, df), mixture.weights)
        shares[:, jumps] = mixture.weights[:, None]
        component = (np.cumsum(shares, axis=0)[:-1] < rng.random(n)).sum(axis=0)
        radius = np.where(jumps, 0.0, radii[component, np.arange(n)])
        scale = np.sqrt((df + radius) / rng.chisquare(np.where(jumps, df, df + self.dim)))
        # A spread of sizes serves points in narrow corners, which the tuned size would strand.
        size = np.minimum(self.step_size * np.exp(0.5 - 0.7 * rng.standard_exponential(n)), 1.0)
        size[jumps] = 1.0
        noise = rng.standard_normal(z.shape) * (size * scale)[:, None]
        for k in np.unique(component):
            rows = component == k
            noise[rows] = noise[rows] @ mixture.roots[k].T
        centres = mixture.means[component]
        new = centres + np.sqrt(1 - size**2)[:, None] * (z - centres) + noise
        log_after = mix(mixture.log_densities(mixture.squared_radii(new.T), df), mixture.weights)[0]
        return new, log_before - log_after

    def _step(
        self, now: Population, side: Array, target: Target, rng: np.random.Generator, *, tune: bool
    ) -> Population:
        n = len(now.z)
        jumps = rng.random(n) < self.jump_share
        z, log_ratio = np.empty_like(now.z), np.empty(n)
        for mixture, rows in zip(self.mixtures, (side, ~side), strict=True):
            if rows.any():
                z[rows], log_ratio[rows] = self._propose(mixture, now.z[rows], jumps[rows], rng)
        new = target(z)
        accepted = new.log_density - now.log_density + log_ratio > -rng.standard_exponential(n)
        if tune:
            walks = accepted[~jumps]
            surplus = (walks.sum() - _ACCEPTANCE * len(walks)) / (len(walks) + 8)
            self.step_size = float(np.clip(self.step_size * np.exp(2 * surplus), 1e-12, 3.0))
            rate = accepted[jumps].sum() / (jumps.sum() + 1)
            self.jump_share = (self.jump_share + float(np.clip(2.5 * rate, 0.1, 0.85))) / 2
        return Population(
            np.where(accepted[:, None], z, now.z),
            np.where(accepted, new.log_density, now.log_density),
            np.where(accepted, new.log_likelihood, now.log_likelihood),
        )


def autocorrelation_time(values: Array) -> float:
    """Return the integrated autocorrelation time, at least 1, of a (chain, draw) array.

    A mean of all the values has the variance of ``values.size / time`` independent ones. Lags are
    summed by Geyer's (1992) initial monotone sequence. Deviations are taken from the mean of all
    chains, so chains that disagree give a long time.
    """
    values = np.atleast_2d(np.asarray(values, dtype=float))
    n_draws = values.shape[1]
    centred = values - values.mean()
    if n_draws < 2 or not (top := np.abs(centred).max()) > 0:
        return 1.0
    size = 1 << (2 * n_draws - 1).bit_length()
    power = (np.abs(np.fft.rfft(centred / top, size)) ** 2).sum(axis=0)
    covariances = np.append(np.fft.irfft(power, size)[:n_draws], [0.0] * (n_draws % 2))
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    # The mean was estimated, which takes time / size of the variance from every lag.
    lags = min(2 * np.argmin(np.append(pairs, 0) > 0), n_draws)
    window = 2 * lags - lags**2 / n_draws
    return float(max(time / max(1 - window / values.size, 0.5), 1.0))
