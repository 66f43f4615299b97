"""A search for a failure region that the climb saw and then left behind.

The points that a lost region had at low levels are not in the event, so they cannot show that it is
there. The scout therefore climbs again from the start, with a shifted normal, and at each level it
ignores the points that the fitted proposal favours most. Where there is one region it gets nowhere,
or is led back to it. Where there are more, it arrives in one that the proposal does not cover.
"""

from typing import Any

import numpy as np

from skmc._typing import Array
from skmc.designs import Independent, Layout
from skmc.estimation import Witnesses
from skmc.integrators import _pipe
from skmc.integrators.rare._levels import MIN_ELITE, Ladder, ScoredStage
from skmc.problem import Domain, Evaluator, Magnitude
from skmc.proposals._exponential_family import ExponentialFamily
from skmc.proposals._protocol import log_density, space_of

_MAX_STAGES = 10
_MIN_STAGE = 64
_ELITE_SHARE = 0.1
_IGNORED_SHARE = 0.3


def log_weights_under(proposal: Any, stage: ScoredStage) -> Array:
    """Return what points of the proposal's space would weigh if it drew them, f aside."""
    inside, out = stage.log_weight > -np.inf, np.full(len(stage.points), -np.inf)
    if inside.any():
        out[inside] = stage.log_measure[inside] - log_density(proposal, stage.points[inside])
    return out


def witnesses_of(stage: ScoredStage, proposal: Any, rng: np.random.Generator) -> Witnesses:
    """Return witnesses for a proposal, from a whole stage of points in its space."""
    if not np.isfinite(stage.log_mass).any():
        return Witnesses(np.empty(0), np.empty(0))
    kept, log_mass = Witnesses.choose(stage.log_mass, rng)
    return Witnesses(stage.log_size[kept] + log_weights_under(proposal, stage.take(kept)), log_mass)


def _next_mean(elite: ScoredStage, proposal: Any, domain: Domain, *, takes_sides: bool) -> Array:
    """Return the weighted mean of the points' normal scores."""
    z, space = elite.points, space_of(proposal)
    if space != "normal":
        z = domain.locate(domain.place(z, space).x, "normal")
    if takes_sides:
        # The mean of several regions is in none of them, so follow the best point's half.
        closeness = z @ (z[np.argmax(elite.scores)] - z.mean(axis=0))
        near = closeness >= np.median(closeness)
        elite, z = elite.take(near), z[near]
    return elite.sample(elite.log_weight, len(z)).weights @ z


def scout(
    evaluator: Evaluator,
    proposal: Any,
    stage: ScoredStage,
    threshold: float,
    budget: int,
    rng: np.random.Generator,
) -> ScoredStage | None:
    """Climb away from a proposal, from an early stage; return the last stage drawn, if any."""
    domain, ladder, last = evaluator.domain, Ladder(threshold, _ELITE_SHARE), None
    n_stages, n_arrived = min(_MAX_STAGES, budget // _MIN_STAGE), 0
    for _ in range(n_stages):
        if np.count_nonzero(stage.scores >= threshold) < MIN_ELITE or last is None:
            order = np.argsort(log_weights_under(proposal, stage), kind="stable")
            stage = stage.take(order[int(_IGNORED_SHARE * len(order)) :])
        level = ladder.step(stage.scores)
        if level is None or n_arrived == 2:
            break
        n_arrived += level == threshold
        elite = stage.take(stage.scores >= level)
        mean = _next_mean(elite, proposal, domain, takes_sides=level < threshold)
        tilt = ExponentialFamily(covariance="fixed")._hold(mean)
        batches = _pipe.draw(evaluator, Independent(), tilt, Layout(budget // n_stages), rng)
        parts = [
            ScoredStage.of(batch, domain, space_of(proposal), Magnitude()) for batch in batches
        ]
        stage = last = ScoredStage.join(parts)
    return last
