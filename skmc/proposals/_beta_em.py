"""Weighted EM for mixtures of products of betas, with components split and dropped by BIC.

The M step matches each component's means of log x and log(1 - x), by Newton's method. The
component as it was counts as a few more points, so a single heavy point cannot collapse it.
"""

import numpy as np
from scipy import special

from skmc._typing import Array
from skmc._weights import effective_size
from skmc.proposals._beta_products import Products
from skmc.proposals._ellipsoids import mix

_NEGLIGIBLE_WEIGHT = 1e-12
_PRIOR_POINTS = 2.0


def _sizes(masses: Array) -> Array:
    """Return the effective sample size of each row of weights."""
    shares = masses / np.maximum(masses.sum(axis=1, keepdims=True), 1e-300)
    return 1 / np.maximum(np.einsum("ij,ij->i", shares, shares), 1e-300)


def _trigamma(x: Array) -> Array:
    """Return the trigamma function to about six digits, which is ample for Newton's method."""
    r = 1 / (x + 3)
    series = r + r * r * (1 / 2 + r * (1 / 6 - r * r * (1 / 30 - r * r / 42)))
    return 1 / x**2 + 1 / (x + 1) ** 2 + 1 / (x + 2) ** 2 + series


def _most_likely(mean_features: Array) -> tuple[Array, Array]:
    """Return the betas' parameters that have the given means of log x and log(1 - x)."""
    low, high = np.hsplit(mean_features, 2)
    gap = np.maximum(-np.expm1(high) - np.exp(low), 1e-11)
    a, b = 0.5 + np.exp(low) / (2 * gap), 0.5 + np.exp(high) / (2 * gap)
    for _ in range(12):
        total, shared = special.digamma(a + b), _trigamma(a + b)
        miss_a, miss_b = low - special.digamma(a) + total, high - special.digamma(b) + total
        own_a, own_b = _trigamma(a) - shared, _trigamma(b) - shared
        determinant = np.maximum(own_a * own_b - shared**2, 1e-12 * shared**2)
        step_a = np.clip((own_b * miss_a + shared * miss_b) / determinant / a, -0.7, 1)
        step_b = np.clip((own_a * miss_b + shared * miss_a) / determinant / b, -0.7, 1)
        a, b = a * (1 + step_a), b * (1 + step_b)
        if max(np.abs(step_a).max(), np.abs(step_b).max()) < 1e-3:
            break
    return a, b


def _maximize(mixture: Products, features: Array, masses: Array, cap: float) -> Products:
    weights = masses.sum(axis=1)
    alive = weights > _NEGLIGIBLE_WEIGHT * weights.max()
    mixture, masses, weights = mixture.take(alive), masses[alive], weights[alive]
    sizes = _sizes(masses)[:, None]
    seen = masses @ features.T / weights[:, None]
    means = (sizes * seen + _PRIOR_POINTS * mixture.mean_features()) / (sizes + _PRIOR_POINTS)
    return Products.allowed(weights / weights.sum(), *_most_likely(means), cap)


def _expect(mixture: Products, features: Array) -> tuple[Array, Array]:
    return mix(mixture.log_densities(features), mixture.weights)


def _iterate(
    mixture: Products, features: Array, weights: Array, cap: float, n_steps: int
) -> Products:
    size, previous = effective_size(weights), -np.inf
    # With few points, each further step would only shrink the components on to them.
    for _ in range(n_steps if size > 2 * len(features) + 8 else 1):
        log_density, shares = _expect(mixture, features)
        fit = float(weights @ log_density)
        if fit - previous < max(0.25 / size, 1e-5):
            break
        mixture, previous = _maximize(mixture, features, shares * weights, cap), fit
    return mixture


def _price(features: Array, size: Array | float) -> Array:
    """Return BIC's price for one more component, in nats per effective point."""
    return (len(features) + 1) / 2 * np.log(np.maximum(size, 8)) / size


def _cuts(features: Array, weights: Array) -> list[Array]:
    """Propose ways to part points: along their main correlation, one odd axis, and by radius."""
    scores = np.subtract(*np.vsplit(features, 2))
    scores -= (scores @ weights)[:, None]
    scores /= np.sqrt(np.maximum(scores**2 @ weights, 1e-300))[:, None]
    squares = scores * scores
    skewness, kurtosis = (squares * scores) @ weights, (squares * squares) @ weights
    main = np.linalg.eigh((scores * weights) @ scores.T)[1][:, -1]
    # Two clusters of any weights make kurtosis small for their skewness (Pearson's bound).
    odd = np.argmin(kurtosis - skewness**2)
    return [main @ scores > 0, scores[odd] > 0, squares.mean(axis=0) > 1]


def _best_split(
    parent: Products, features: Array, mass: Array, cap: float
) -> tuple[float, Products]:
    """Return the best pair for one component's points, and its gain beyond its price."""
    near = mass > 1e-3 * (mass @ mass) / mass.sum()
    features, weights = features[:, near], mass[near] / mass[near].sum()
    size, best = effective_size(weights), (0.0, parent)
    if size < 2 * len(features) + 16:
        return best
    whole = _maximize(parent, features, weights[None], cap)
    bar = weights @ whole.log_densities(features)[0] + _price(features, size)
    for side in _cuts(features, weights):
        pair = _maximize(whole.take([0, 0]), features, np.array([side, ~side]) * weights, cap)
        pair = _iterate(pair, features, weights, cap, 4)
        log_density, shares = _expect(pair, features)
        gain = float(weights @ log_density - bar)
        if gain > best[0] and _sizes(shares * weights).min() > 6:
            best = gain, pair.with_total(parent.weights[0])
    return best


def _split(mixture: Products, features: Array, weights: Array, cap: float, room: int) -> Products:
    """Split the components that gain most by it, at most ``room`` of them."""
    masses = _expect(mixture, features)[1] * weights
    parts = [mixture.take([k]) for k in range(len(masses))]
    offers = {
        k: _best_split(parts[k], features, mass, cap)
        for k, mass in enumerate(masses)
        if mass.sum() > _NEGLIGIBLE_WEIGHT
    }
    for k in sorted(offers, key=lambda k: -offers[k][0] * mixture.weights[k])[:room]:
        parts[k] = offers[k][1]
    return Products.join(parts)


def _prune(mixture: Products, features: Array, weights: Array) -> Products:
    """Drop components whose points the others explain nearly as well."""
    while len(mixture.weights) > 1:
        shares = _expect(mixture, features)[1]
        rest = np.log(np.maximum(1 - mixture.weights, 1e-300))
        loss = rest - np.log(np.maximum(1 - shares, 1e-300)) @ weights
        worth = loss / mixture.weights / _price(features, _sizes(shares * weights))
        worth[np.argmax(mixture.weights)] = np.inf
        if worth.min() > 0.25:
            break
        mixture = mixture.take(np.arange(len(worth)) != np.argmin(worth)).with_total()
    return mixture


def grow(mixture: Products, features: Array, weights: Array, cap: float, most: int) -> Products:
    """Refit a mixture to points whose weights sum to one, with up to ``most`` components."""
    mixture = _prune(_iterate(mixture, features, weights, cap, 8), features, weights)
    while (room := most - len(mixture.weights)) > 0:
        grown = _split(mixture, features, weights, cap, room)
        grown = _iterate(grown, features, weights, cap, 8)
        if len(grown.weights) <= len(mixture.weights):
            break
        mixture = grown
    return mixture
