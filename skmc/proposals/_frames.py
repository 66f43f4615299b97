"""Smooth maps from standard normal scores to a target's coordinates, fitted by weighted moments.

A frame maps scores forward and points back, each with the log of the volume's growth. `nudged`
moves it by the difference between two fits: one to the target, and one to the model's own
reference weights, if there are any.
"""

from typing import NamedTuple

import numpy as np

from skmc._typing import Array
from skmc.proposals._base import WeightedSample
from skmc.proposals._denoise import denoise
from skmc.proposals._polylines import score_moments

_MAX_DIM_WITH_PRODUCTS = 8
_MIN_GAIN = 0.02


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean and covariance."""
    mean = weights @ points
    scaled = (points - mean) * np.sqrt(weights)[:, None]
    return mean, scaled.T @ scaled


def _denoise_off_diagonal(matrix: Array, noise: float) -> Array:
    lower = np.tril_indices(len(matrix), -1)
    cleaned = np.zeros_like(matrix)
    cleaned[lower] = denoise(matrix[lower], noise)
    return cleaned + cleaned.T


def _power(matrix: Array, exponent: float, floor: float) -> Array:
    spectrum, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(spectrum, floor) ** exponent) @ axes.T


class Affine(NamedTuple):
    """The map ``mean + root @ scores``."""

    mean: Array
    root: Array
    whitener: Array
    log_volume: float

    @classmethod
    def of(cls, mean: Array, root: Array) -> "Affine":
        return cls(mean, root, np.linalg.inv(root), float(np.linalg.slogdet(root)[1]))

    def forward(self, scores: Array) -> tuple[Array, Array | float]:
        points = scores @ self.root.T
        return np.add(points, self.mean, out=points), self.log_volume

    def back(self, points: Array) -> tuple[Array, Array | float]:
        return (points - self.mean) @ self.whitener.T, self.log_volume

    def fitted(self, sample: WeightedSample) -> "Affine":
        """Match the sample's moments, changing the axes no more than that needs."""
        scores, noise = self.back(sample.points)[0], sample.noise(None)
        mean, deviation = score_moments(scores, sample)
        covariance = moments(scores, sample.weights)[1]
        size = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        correlation = covariance / size / size[:, None]
        # Near a ridge, the smallest change of a correlation is a large change of the width.
        if noise * len(mean) < 0.1 and np.linalg.eigvalsh(correlation)[0] < 0.2:
            mean, deviation = sample.weights @ scores, size
            shape = _power(correlation, 0.5, 1e-15)
        else:
            shape = _power(np.eye(len(mean)) + _denoise_off_diagonal(correlation, noise), 0.5, 0.1)
        return Affine.of(self.mean + self.root @ mean, self.root * deviation @ shape)

    def nudged(self, sample: WeightedSample, reference: Array) -> "Affine":
        scores, noise = self.back(sample.points)[0], sample.noise(reference)
        (mean, covariance), (own_mean, own) = (
            moments(scores, w) for w in (sample.weights, reference)
        )
        size = np.sqrt(np.maximum(np.diag(own), 1e-6))
        change = (covariance - own) / size / size[:, None]
        # Differences of weights lie mostly in the tails, so these variances err on the high side.
        common = np.diag(change).mean(keepdims=True)
        diagonal = denoise(common, 4 * noise / len(size)) + denoise(
            np.diag(change) - common, 3 * noise
        )
        change = np.diag(diagonal) + _denoise_off_diagonal(change, 1.5 * noise)
        shift = denoise(mean - own_mean, 1.2 * noise * size**2)
        if not (shift.any() or change.any()):
            return self
        stretch = _power(np.eye(len(size)) + change, 0.5, 0.25)
        return Affine.of(self.mean + self.root @ shift, self.root @ stretch)


def _terms(dim: int) -> Array:
    """List monomials as triples of coordinates, where ``dim`` stands for the constant 1."""
    terms = [(dim, dim, dim), *((i, dim, dim) for i in range(dim))]
    terms += [(i, i, third) for i in range(dim) for third in (dim, i)]
    if dim <= _MAX_DIM_WITH_PRODUCTS:
        terms += [(i, j, dim) for i in range(dim) for j in range(i)]
    return np.array(terms)


def _monomials(columns: Array, terms: Array) -> Array:
    """Evaluate terms on ``columns``, whose last row is all ones."""
    out = columns[terms[:, 0]]
    for row, (_, *factors) in zip(out, terms.tolist(), strict=True):
        for factor in factors:
            if factor < len(columns) - 1:
                row *= columns[factor]
    return out


def _solve(gram: Array, cross: Array) -> Array:
    return np.linalg.solve(gram + 1e-12 * np.diag(np.diag(gram) + 1e-100), cross)


def _unexplained(gram: Array, used: Array, target: int) -> float:
    cross = gram[used, target]
    return max(gram[target, target] - cross @ _solve(gram[np.ix_(used, used)], cross), 1e-14)


def _select(gram: Array, offered: Array, target: int, noise: float) -> Array:
    """Add terms one by one while each explains more than noise would. The constant comes first."""
    gram, chosen = gram.copy(), [0]
    while True:
        pivot = gram[chosen[-1]].copy()
        gram -= np.outer(pivot, pivot / pivot[chosen[-1]])
        left = np.diag(gram)[offered]
        gains = np.where(left > 1e-9, gram[offered, target] ** 2 / np.maximum(left, 1e-9), 0)
        if gains.max() <= 12 * noise * max(gram[target, target], 1e-13):
            return np.array(chosen)
        chosen.append(int(offered[np.argmax(gains)]))


class Conditional(NamedTuple):
    """One coordinate given earlier ones: a polynomial mean, and a log-linear deviation."""

    axis: int
    mean_terms: Array
    mean_slopes: Array
    width_terms: Array
    width_slopes: Array

    def at(self, columns: Array) -> tuple[Array, Array]:
        """Return the mean and the log deviation."""
        log_width = self.width_slopes @ columns[self.width_terms[:, 0]]
        mean = self.mean_slopes @ _monomials(columns, self.mean_terms)
        return mean.clip(-1e30, 1e30), log_width.clip(-30, 10)

    def refitted(self, columns: Array, weights: Array) -> "Conditional":
        """Take one scoring step for the normal likelihood, for the mean and then for the width."""
        mean, log_width = self.at(columns)
        precision, gap = np.exp(-2 * log_width), columns[self.axis] - mean
        terms = _monomials(columns, self.mean_terms)
        weighted = terms * (weights * precision)
        step = _solve(weighted @ terms.T, weighted @ gap)
        squares = (gap - step @ terms) ** 2 * precision
        level = max(float(weights @ squares), 1e-12)
        terms = _monomials(columns, self.width_terms)
        growth = _solve((terms * weights) @ terms.T, terms @ (weights * (squares / level - 1))) / 2
        growth /= max(1.0, 2 * np.abs(growth).max())
        growth[0] += np.log(level) / 2
        return self._replace(
            mean_slopes=self.mean_slopes + step, width_slopes=self.width_slopes + growth
        )


class Triangular(NamedTuple):
    """A Knothe-Rosenblatt map: each standardized coordinate is normal given the earlier ones."""

    centre: Array
    size: Array
    steps: tuple[Conditional, ...]

    def _columns(self, points: Array) -> Array:
        columns = np.ones((len(self.centre) + 1, len(points)))
        columns[:-1] = (points.T - self.centre[:, None]) / self.size[:, None]
        return columns

    def forward(self, scores: Array) -> tuple[Array, Array | float]:
        columns = np.ones((len(self.centre) + 1, len(scores)))
        log_volume = np.full(len(scores), np.log(self.size).sum())
        for step, score in zip(self.steps, scores.T, strict=True):
            mean, log_width = step.at(columns)
            columns[step.axis] = mean + np.exp(log_width) * score
            log_volume += log_width
        return np.ascontiguousarray(columns[:-1].T) * self.size + self.centre, log_volume

    def back(self, points: Array) -> tuple[Array, Array | float]:
        columns, scores = self._columns(points), np.empty(points.shape)
        log_volume = np.full(len(points), np.log(self.size).sum())
        for j, step in enumerate(self.steps):
            mean, log_width = step.at(columns)
            scores[:, j] = (columns[step.axis] - mean) * np.exp(-log_width)
            log_volume += log_width
        return scores, log_volume

    @classmethod
    def fit(cls, sample: WeightedSample) -> "Triangular":
        """Choose the order of the coordinates and the significant terms, and fit those."""
        weights, noise = sample.weights, sample.noise(None)
        centre, covariance = moments(sample.points, weights)
        size = np.sqrt(np.diag(covariance) + 0.25 * noise**3 + 1e-280)
        frame, dim = cls(centre, size, ()), len(centre)
        kept = weights > 1e-4 * noise
        columns, weights, terms = frame._columns(sample.points[kept]), weights[kept], _terms(dim)
        values = _monomials(columns, terms) * np.sqrt(weights)
        gram, orders = values @ values.T, [list(range(dim))]
        if noise * len(terms) < 0.5 and (greedy := _order(gram, terms)) != orders[0]:
            # The coordinate that sets the others' width is well explained by them, yet goes first.
            orders = [greedy, greedy[-1:] + greedy[:-1]]
        fits = [_conditionals(order, gram, terms, columns, weights, noise) for order in orders]
        widths = [sum(weights @ step.at(columns)[1] for step in steps) for steps in fits]
        return frame._replace(steps=fits[int(np.argmin(np.array(widths)))])

    def nudged(self, sample: WeightedSample, reference: Array) -> "Triangular":
        columns, steps = self._columns(sample.points), []
        for step in self.steps:
            seen, own = (step.refitted(columns, w) for w in (sample.weights, reference))
            mean = step.mean_slopes + seen.mean_slopes - own.mean_slopes
            width = step.width_slopes + seen.width_slopes - own.width_slopes
            steps.append(step._replace(mean_slopes=mean, width_slopes=width))
        return self._replace(steps=tuple(steps))


def _conditionals(
    order: list[int], gram: Array, terms: Array, columns: Array, weights: Array, noise: float
) -> tuple[Conditional, ...]:
    steps, is_known = [], np.arange(len(columns)) == len(order)
    for j, axis in enumerate(order):
        used = terms[_select(gram, np.flatnonzero(is_known[terms].all(axis=1)), 1 + axis, noise)]
        step = Conditional(axis, used, np.zeros(len(used)), terms[:1], np.zeros(1))
        if noise < 0.1:
            step = _with_varying_width(step.refitted(columns, weights), columns, weights, order[:j])
        steps.append(step)
        is_known[axis] = True
    return tuple(steps)


def _order(gram: Array, terms: Array) -> list[int]:
    """Put last the coordinate that curved terms of the others explain best, and so on."""
    dim = int(terms.max())
    free, last = list(range(dim)), []
    while len(free) > 1:
        gains = []
        for axis in free:
            offered = np.isin(terms, [*free, dim]).all(axis=1) & (terms != axis).all(axis=1)
            flat, curved = (np.flatnonzero(m) for m in (offered & (terms[:, 1] == dim), offered))
            gains.append(
                np.log(_unexplained(gram, flat, 1 + axis) / _unexplained(gram, curved, 1 + axis))
            )
        if max(gains) < 10 * _MIN_GAIN:
            break
        last.append(free.pop(int(np.argmax(gains))))
    return free + last[::-1]


def _with_varying_width(
    step: Conditional, columns: Array, weights: Array, earlier: list[int]
) -> Conditional:
    """Let the width depend on those earlier coordinates with which the residuals' size moves."""
    mean, log_width = step.at(columns)
    log_size = np.log(((columns[step.axis] - mean) * np.exp(-log_width)) ** 2 + 0.01)
    log_size -= weights @ log_size
    explained = (columns[earlier] @ (weights * log_size)) ** 2 / max(weights @ log_size**2, 1e-12)
    drivers = np.array(earlier, dtype=int)[explained > max(16 * (weights @ weights), _MIN_GAIN / 4)]
    if len(drivers):
        terms = _terms(len(columns) - 1)[[0, *(1 + drivers)]]
        slopes = np.append(step.width_slopes, np.zeros(len(drivers)))
        step = step._replace(width_terms=terms, width_slopes=slopes)
        for _ in range(4):
            step = step.refitted(columns, weights)
    return step
