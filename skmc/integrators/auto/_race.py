"""Racing routes on short randomized pilots, which also improve their proposals.

Variance under independent points does not predict the error under Sobol points, so it is measured.
But a proposal that misses a mode has a small measured error, so each is also charged for the mass
that the exploration saw and its own pilot did not.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmc._typing import Array, Space
from skmc._weights import log_sum_exp
from skmc.estimation import Witnesses
from skmc.integrators._adaptation import Adaptation
from skmc.integrators.auto._candidates import Candidate
from skmc.integrators.auto._pilot import Pilot, run_pilot
from skmc.integrators.auto._route import Route
from skmc.integrators.auto._seen import Seen
from skmc.problem import Magnitude
from skmc.proposals._base import WeightedSample
from skmc.proposals._protocol import log_density, space_of

_N_WITNESSES = 1024
_MAX_ENTRANTS = 4
_HOPELESS = 10.0
_SURPRISE = 100.0
_MAX_SURPRISES = 8
_SINGULAR = 10.0
_MAX_STALLS = 3
_CLOSE_FIT = 0.004
_EXACT = 1e-27
_SOFT_TAPER = 0.1
_STRONG_TAPER = 0.25
_MAX_LATTICE_DIM = 6


@dataclass
class Entry:
    """A route, its pilot, and the relative variance that they predict for the final run.

    ``probe`` is a tapered pilot of the same proposal, for a route that has no taper of its own.
    ``successor`` is a later version that did worse, from which improving goes on.
    """

    candidate: Candidate
    route: Route
    pilot: Pilot
    variance: float
    probe: Pilot | None = None
    successor: "Entry | None" = None
    n_stalls: int = 0

    @property
    def may_improve(self) -> bool:
        is_open = self.candidate.improve is not None and self.n_stalls < _MAX_STALLS
        return is_open and _EXACT < self.variance < np.inf


class Race:
    """Holds the exploration's witnesses, and spends evaluations up to ``limit``."""

    def __init__(
        self,
        adaptation: Adaptation,
        magnitude: Magnitude,
        pool: Seen,
        limit: int,
        n_final: int,
        rng: np.random.Generator,
    ) -> None:
        self._adaptation, self._evaluator = adaptation, adaptation.evaluator
        self._magnitude, self._limit, self.n_final, self._rng = magnitude, limit, n_final, rng
        self._witnesses = pool.thinned(_N_WITNESSES, rng)
        self._samples: dict[Space, WeightedSample] = {}
        self.surprises: list[Seen] = []

    @property
    def room(self) -> int:
        return self._limit - self._evaluator.n_evals

    def witnesses(self, proposal: Any) -> Witnesses:
        """Return the exploration's points, with the weights that this proposal would give them."""
        space = space_of(proposal)
        if space not in self._samples:
            self._samples[space] = self._witnesses.sample(self._evaluator.domain, space)
        sample = self._samples[space]
        assert sample.log_target is not None
        log_proposal = 0.0 if proposal is None else log_density(proposal, sample.points)
        log_mass = sample.log_weight - np.log(len(sample.log_weight))
        return Witnesses(sample.log_target - np.maximum(log_proposal, -1e300), log_mass)

    def _relative(self, proposal: Any) -> tuple[Array, Array]:
        """Return the witnesses' weights and masses, over the total."""
        log_weight, log_mass = self.witnesses(proposal)
        log_total = log_sum_exp(log_mass)
        return np.exp(np.minimum(log_weight - log_total, 100)), np.exp(log_mass - log_total)

    def screen(self, offered: Iterable[Candidate]) -> list[Candidate]:
        """Drop those far worse than the best even under independent points; stop at a close fit."""
        fixed, fitted, moments = [], [], []
        for candidate in offered:
            if candidate.improve is None:
                fixed.append(candidate)
                continue
            weights, masses = self._relative(candidate.proposal)
            fitted.append(candidate)
            moments.append(np.minimum(weights, 100) @ masses)
            if masses @ (np.minimum(weights, 100) / moments[-1] - 1) ** 2 < _CLOSE_FIT:
                break
        hopeful = [
            k for k in np.argsort(moments, kind="stable") if moments[k] < _HOPELESS * min(moments)
        ]
        return fixed + [fitted[k] for k in hopeful[:_MAX_ENTRANTS]]

    def enter(
        self, candidate: Candidate, route: Route, pilot: Pilot, probe: Pilot | None = None
    ) -> Entry:
        variance, n = np.inf, self.n_final
        if np.isfinite(pilot.variance) and np.isfinite(pilot.sample.log_weight).any():
            weights, masses = self._relative(route.proposal)
            unseen = weights > 1.5 * (probe or pilot).shares.max()
            weights, masses = weights[unseen], masses[unseen]
            variance = pilot.predicted_variance(n) + (probe.rare_variance(n) if probe else 0)
            variance += (
                masses @ np.where(weights < n, weights, 0) / n + masses[weights >= n].sum() ** 2
            )
        return Entry(candidate, route, pilot, float(variance), probe)

    def _run(self, candidate: Candidate, route: Route, n: int, probe: Pilot | None = None) -> Entry:
        pilot = run_pilot(self._evaluator, route, n, self._magnitude, self._rng)
        if route.is_lattice:
            # A lattice has no nested parts, so a second one gives its rate.
            smaller = run_pilot(self._evaluator, route, n // 4, self._magnitude, self._rng)
            with np.errstate(divide="ignore", invalid="ignore"):
                rate = np.log(np.float64(smaller.variance) / pilot.variance) / np.log(4)
            pilot.rate = float(np.clip(np.nan_to_num(rate, nan=1), 1.5, 6))
        self._note_surprises(pilot)
        entry = self.enter(candidate, route, pilot, probe)
        self._adaptation.record(
            pilot.estimate,
            step="race",
            candidate=describe(entry),
            predicted_error=entry.variance**0.5,
        )
        return entry

    def _note_surprises(self, pilot: Pilot) -> None:
        """Make witnesses of outsized weights, or finding new mass would only cost a pilot."""
        log_weight = pilot.sample.log_weight
        largest = np.argsort(-log_weight, kind="stable")[:_MAX_SURPRISES]
        largest = largest[log_weight[largest] > self._witnesses.log_total + np.log(_SURPRISE)]
        if len(largest):
            domain = self._evaluator.domain
            seen = Seen.join([Seen.of(b, domain, Magnitude()) for b in pilot.batches]).take(largest)
            both = Seen.join([self._witnesses, seen])
            counts = [len(self._witnesses.z), len(largest)]
            shares = np.repeat([1 / counts[0], 0.5 / len(log_weight)], counts) * sum(counts)
            self._witnesses, self._samples = (
                both._replace(log_base=both.log_base + np.log(shares)),
                {},
            )
            self.surprises.append(seen)

    def _first_route(self, candidate: Candidate) -> Route:
        dim = self._evaluator.dim
        reach = np.full(dim, _SOFT_TAPER / dim) if candidate.improve else np.array([_SOFT_TAPER])
        return Route(candidate.proposal, reach)

    def _rerun(self, entry: Entry, n: int) -> Entry:
        """Improve a proposal on its latest pilot's points and run it; keep the better version."""
        latest = entry.successor or entry
        candidate = latest.candidate
        assert candidate.improve is not None
        proposal = candidate.improve(candidate.proposal, latest.pilot.sample, self._rng)
        route = latest.route._replace(proposal=proposal)
        new = self._run(replace(candidate, proposal=proposal), route, n)
        new.n_stalls = entry.n_stalls + 1 if new.variance > entry.variance / 2 else 0
        # The newer one has seen more, and the older figure won its place partly by luck.
        if new.variance > 4 * entry.variance:
            return replace(entry, successor=new, n_stalls=new.n_stalls)
        return new

    def _variants(self, entry: Entry, size: int) -> list[Entry]:
        """Try a proposal with no taper, with a taper on its first axis alone, and on a lattice."""
        dim, proposal, entries = self._evaluator.dim, entry.route.proposal, []
        if entry.route.reach is not None and len(entry.route.reach) == dim and self.room >= size:
            lead = np.array([_SOFT_TAPER]) if entry.candidate.is_ordered else None
            entries.append(self._run(entry.candidate, Route(proposal, lead), size, entry.pilot))
        if dim <= _MAX_LATTICE_DIM and self.room >= 2.5 * size and size >= 64:
            route = Route(proposal, np.full(dim, _STRONG_TAPER), is_lattice=True)
            entries.append(self._run(entry.candidate, route, 2 * size))
        return entries

    def compete(
        self, candidates: list[Candidate], plain: Entry, size: int, *, is_mild: bool
    ) -> Entry:
        """Run rounds with fewer and longer pilots, and return the best entry."""
        if plain.variance < _EXACT:
            return plain
        entries = [
            self._run(one, self._first_route(one), size) for one in candidates[: self.room // size]
        ]
        reserve = min(
            self.room // 2,
            (4 if self._evaluator.dim <= _MAX_LATTICE_DIM else 1) * (1 + is_mild) * size,
        )
        for count, reach, growth in ((3, 300, 1), (2, 30, 2), (1, 3, 4), (1, 1, 4)):
            entries.sort(key=lambda entry: entry.variance)
            best = min([plain.variance, *(entry.variance for entry in entries)])
            for k in [k for k, entry in enumerate(entries) if entry.may_improve][:count]:
                if entries[k].variance <= reach * best and self.room - reserve >= growth * size:
                    entries[k] = self._rerun(entries[k], growth * size)
        entries.sort(key=lambda entry: entry.variance)
        if entries and _EXACT < entries[0].variance < 100 * plain.variance:
            entries += self._variants(entries[0], size)
        for variant in self._variants(plain, size) if is_mild else []:
            entries.append(variant)
            # A survey that misses a singularity on the faces looks far better than it is.
            if variant.pilot.shares.max() > _SINGULAR * plain.pilot.shares.max():
                plain = self.enter(plain.candidate, plain.route, plain.pilot, variant.pilot)
        entries = [plain, *entries]
        if self.surprises:
            entries = [self.enter(e.candidate, e.route, e.pilot, e.probe) for e in entries]
        # Plain Sobol points are the known quantity: a rival must promise clearly more, the more so
        # when pilots are short or plain points are converging fast.
        margin = (3 + 2048 / size) * plain.pilot.rate**2 if is_mild else 3
        return min(entries, key=lambda e: e.variance * (1 if e is entries[0] else margin))


def describe(entry: Entry) -> str:
    route = entry.route
    taper = "" if route.reach is None or route.is_lattice else ", tapered"
    return entry.candidate.name + (", periodized lattice" if route.is_lattice else taper)
