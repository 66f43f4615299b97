"""Owen and Zhou's (1999, §5.2) fit of a beta mixture: least squares by Levenberg-Marquardt.

The loss is the sum of (f - model)² / q over points drawn from q, an estimate of the integrated
squared error. A new component starts as narrow as is allowed, at the largest residual. It is
fitted to the residuals, and then all components are fitted again.

The steps are taken in the log of a component's mass, and the logit of the mean and the log of the
concentration of each beta. That keeps masses positive, and makes the cap a simple bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from skmc._jit import kernel
from skmc._typing import Array
from skmc.proposals._beta_products import Products

_MAX_JOINT_PARAMETERS = 400
_MIN_GAIN = 0.02
_NEGLIGIBLE_MASS = 1e-9


class Regression(NamedTuple):
    """Points as features, the log of each one's root weight, and f times that root weight."""

    features: Array
    log_root: Array
    target: Array

    def terms(self, mixture: Products) -> Array:
        """Return each component's part of the model times the root weight, a row each."""
        log_terms = mixture.log_densities(self.features) + self.log_root
        log_terms += np.log(mixture.weights)[:, None]
        return np.exp(np.clip(log_terms, -150, 150, out=log_terms), out=log_terms)

    def without(self, mixture: Products) -> "Regression":
        """Return the regression on what a mixture leaves unexplained."""
        return self._replace(target=self.target - self.terms(mixture).sum(axis=0))

    @property
    def loss(self) -> float:
        return float(self.target @ self.target)


@kernel
def _fill_jacobian(
    alphas: Array, betas: Array, centres: Array, features: Array, terms: Array, out: Array
) -> None:
    count, dim = alphas.shape
    for k in range(count):
        for i in range(terms.shape[1]):
            out[k, 0, i] = terms[k, i]
        for j in range(dim):
            a, b, low, high = alphas[k, j], betas[k, j], centres[k, j], centres[k, dim + j]
            spread = a * b / (a + b)
            for i in range(terms.shape[1]):
                by_alpha = (features[j, i] - low) * terms[k, i]
                by_beta = (features[dim + j, i] - high) * terms[k, i]
                out[k, 1 + j, i] = spread * (by_alpha - by_beta)
                out[k, 1 + dim + j, i] = a * by_alpha + b * by_beta


def jacobian(mixture: Products, features: Array, terms: Array) -> Array:
    """Return the model's derivatives, with shape (n_components, 1 + 2d, n)."""
    out = np.empty((len(terms), 1 + len(features), terms.shape[1]))
    alphas, betas = map(np.ascontiguousarray, mixture[1:])
    _fill_jacobian(alphas, betas, mixture.mean_features(), features, terms, out)
    return out


def moved(mixture: Products, step: Array, cap: float) -> Products:
    """Return the mixture after a step in the order of `jacobian`, projected on the limits."""
    by_mean, by_concentration = np.hsplit(step[:, 1:], 2)
    logit = np.log(mixture.alphas / mixture.betas) + by_mean
    total = (mixture.alphas + mixture.betas) * np.exp(by_concentration)
    weights = mixture.weights * np.exp(step[:, 0])
    return Products.allowed(
        weights, total * special.expit(logit), total * special.expit(-logit), cap
    )


def _descend(mixture: Products, data: Regression, cap: float, n_steps: int) -> Products:
    """Take Levenberg-Marquardt steps in all the parameters of a mixture."""
    damping, dim = 1e-2, mixture.alphas.shape[1]
    for _ in range(n_steps):
        terms = data.terms(mixture)
        residual = data.target - terms.sum(axis=0)
        rows = jacobian(mixture, data.features, terms).reshape(-1, len(residual))
        gradient = (rows @ residual).reshape(len(terms), -1)
        held = np.zeros(gradient.shape, dtype=bool)
        at_cap = mixture.alphas + mixture.betas > cap * (1 - 1e-9)
        held[:, 1 + dim :] = at_cap & (gradient[:, 1 + dim :] > 0)
        curvature = rows @ rows.T
        scale = ~held.ravel() / np.sqrt(np.maximum(np.diag(curvature), 1e-200))
        curvature *= np.outer(scale, scale)
        loss = float(residual @ residual)
        for _ in range(6):
            factor = linalg.cho_factor(curvature + damping * np.eye(len(scale)), check_finite=False)
            step = scale * linalg.cho_solve(factor, scale * gradient.ravel(), check_finite=False)
            step = step.reshape(gradient.shape)
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
            trial = moved(mixture, step, cap)
            if (new_loss := data.without(trial).loss) < loss:
                break
            damping *= 8
        else:
            break
        mixture, damping = trial, max(damping / 4, 1e-6)
        if new_loss > (1 - _MIN_GAIN / 4) * loss:
            break
    return mixture


def _backfit(mixture: Products, data: Regression, cap: float) -> Products:
    """Refit all components: together, or in groups when they have too many parameters."""
    count = len(mixture.weights)
    size = max(_MAX_JOINT_PARAMETERS // (len(data.features) + 1), 1)
    parts = [mixture.take(np.arange(k, min(k + size, count))) for k in range(0, count, size)]
    for k, part in enumerate(parts):
        others = parts[:k] + parts[k + 1 :]
        parts[k] = _descend(part, data.without(Products.join(others)) if others else data, cap, 5)
    mixture = Products.join(parts)
    return mixture.take(mixture.weights > _NEGLIGIBLE_MASS * mixture.weights.max())


def _newcomer(residuals: Regression, row: int, cap: float) -> Products | None:
    """Fit one component to the residuals from a start at one point, unless its mass is negative."""
    alphas, betas = np.hsplit(cap * np.exp(residuals.features[None, :, row]), 2)
    start = Products.allowed(np.ones(1), alphas, betas, cap)
    log_shape = start.log_densities(residuals.features)[0] + residuals.log_root
    shape = np.exp(log_shape - log_shape.max())
    mass = shape @ residuals.target / (shape @ shape) * np.exp(min(-log_shape.max(), 300))
    if mass < 1e-200:
        return None
    return _descend(start._replace(weights=np.full(1, mass)), residuals, cap, 12)


def grow(mixture: Products, data: Regression, cap: float, most: int) -> Products:
    """Refit a mixture, which may be empty, and add components greedily up to ``most`` in all."""
    if len(mixture.weights):
        mixture = _backfit(Products.allowed(*mixture, cap), data, cap)
    for _ in range(most - len(mixture.weights)):
        residuals = data.without(mixture)
        # Beside the largest residual, try the one that stands for the most mass: a peak that has
        # only been glimpsed is low, but its points are far apart.
        unexplained = np.log(np.maximum(residuals.target, 1e-300))
        rows = {int(np.argmax(unexplained + power * data.log_root)) for power in (-1, 1)}
        found = [new for row in sorted(rows) if (new := _newcomer(residuals, row, cap))]
        losses = [residuals.without(new).loss for new in found]
        if not found or (len(mixture.weights) and min(losses) > (1 - _MIN_GAIN) * residuals.loss):
            break
        mixture = _backfit(Products.join([mixture, found[int(np.argmin(losses))]]), data, cap)
    return mixture
