"""The deterministic entrants: a sparse grid, and adaptive cubature in a few dimensions.

Either can be wrong with a tiny error, on a kink, a step or a peak that falls between its nodes. So
a rule enters only if it converges as it would on a smooth integrand, and its value is reported only
if fresh random points agree with it.
"""

from collections.abc import Callable

import numpy as np

from skmc.estimation import Estimate, check_agreement
from skmc.integrators._adaptation import Adaptation
from skmc.integrators.auto._sparse_grid import SparseGrid
from skmc.integrators.partition._refine import refine
from skmc.integrators.partition._rules import rule_size
from skmc.problem import Evaluator, Event

GRID, CUBATURE = "sparse grid", "adaptive cubature"
_MAX_GRID_DIM = 24
_MAX_CUBATURE_DIM = 4
_MAX_OUTPUTS = 64
_MAX_POINTS = 2**21
_CHECK_SHARE = 1 / 8
_MIN_CHECK = 48
# Errors that fall more slowly than this power of n come from a kink, a step or a singularity.
_MIN_RATE = 1.5


def suits(rule: str, evaluator: Evaluator, budget: int) -> bool:
    """Return whether a rule can be tried on this integrand within the budget."""
    dim = evaluator.dim
    is_rough = evaluator.domain.is_discrete or isinstance(evaluator.integrand, Event)
    if is_rough or evaluator.is_boolean or evaluator.n_outputs > _MAX_OUTPUTS:
        return False
    if rule == GRID:
        return dim <= _MAX_GRID_DIM and budget >= 4 * dim**2 + 16
    return dim <= _MAX_CUBATURE_DIM and budget >= 32 * rule_size(dim)


def _extrapolate(
    counts: tuple[int, int], errors: tuple[float, float], n: int, fastest: float
) -> float:
    before, now = np.maximum(errors, 1e-16)
    rate = np.log(before / now) / np.log(max(counts[1] / counts[0], 1.01))
    if now > 1e-13 and rate < min(_MIN_RATE, 0.8 * fastest):
        return np.inf
    return float(now * max(n / counts[1], 1) ** -np.clip(rate, 0, fastest))


def _worst(estimate: Estimate) -> float:
    return float((estimate.std_error / np.maximum(np.abs(estimate.mean), 1e-3)).max())


def audition(
    rule: str, adaptation: Adaptation, budget: int, n_final: int, sampled: Estimate
) -> float:
    """Run a rule on a small budget; return the relative error that it promises, or inf."""
    evaluator, start = adaptation.evaluator, adaptation.evaluator.n_evals
    if not suits(rule, evaluator, budget):
        return np.inf
    if rule == GRID:
        grid = SparseGrid(evaluator)
        estimate = grid.grow(budget, give_up=True)
        error = _extrapolate(*grid.last_fall(), n_final, 8.0)
    else:
        rough, boxes = refine(evaluator, budget // 4, until_rounding=True)
        early, estimate, error = evaluator.n_evals - start, rough, _worst(rough)
        if error > 1e-13:
            estimate = refine(evaluator, budget - early, start=boxes, until_rounding=True)[0]
            counts = early, evaluator.n_evals - start
            error = _extrapolate(counts, (error, _worst(estimate)), n_final, 8 / evaluator.dim)
    if estimate.concerns or not check_agreement(estimate, sampled, ""):
        error = np.inf
    adaptation.record(estimate, step="race", candidate=rule, predicted_error=error)
    return error


def checked(rule: str, evaluator: Evaluator, n: int, sample: Callable[[int], Estimate]) -> Estimate:
    """Spend most of n on a rule and the rest on ``sample``; return the better one that holds."""
    budget, start = min(n - max(int(_CHECK_SHARE * n), _MIN_CHECK), _MAX_POINTS), evaluator.n_evals
    if not suits(rule, evaluator, budget):
        return sample(n)
    if rule == GRID:
        exact = SparseGrid(evaluator).grow(budget)
    else:
        exact = refine(evaluator, budget, until_rounding=True)[0]
    sampled = sample(n - (evaluator.n_evals - start))
    exact.diagnostics = sampled.diagnostics | {"choice": rule, "error_kind": "deterministic"}
    if sampled.concerns or exact.concerns or not check_agreement(exact, sampled, ""):
        return sampled
    is_better = exact.at_scale(sampled.log_scale)[1] <= sampled.std_error
    return exact if is_better.mean() > 0.5 else sampled
