"""The one place where user code is called: checked, counted and within the budget."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np

from skmc._progress import Progress
from skmc._typing import Array
from skmc.exceptions import IntegrandError
from skmc.problem._calls import MAX_CHUNKS, Call, Caller
from skmc.problem._integrand import Event, Integrand
from skmc.problem._values import Values

_MAX_VALUES_AT_ONCE = 2**21
_MIN_CHUNK = 256
_MIN_TO_HALVE = 64
_ONE_POINT_SYMPTOMS = (
    "converted to Python scalars",
    "truth value of an array",
    "values to unpack",
    "could not be broadcast",
)


class Evaluator:
    """Evaluates one integrand during one call of ``fit`` or ``integrate``.

    Attributes
    ----------
    n_evals : int
        Points evaluated so far.
    shape : tuple or None
        The shape of one point's output, once it is known.
    counts : dict
        How many values were taken as zero: ``n_nan`` by ``nan_policy``, and ``n_rounded`` for
        being NaN or infinite within rounding distance of a face, or far out on an unbounded axis.
    """

    def __init__(
        self,
        integrand: Integrand,
        budget: int,
        *,
        n_jobs: int | None = None,
        progress: Progress | None = None,
        journal: Any = None,
    ) -> None:
        self.integrand, self.domain, self.dim = integrand, integrand.domain, integrand.dim
        self.budget, self.n_evals = budget, 0
        self.shape: tuple[int, ...] | None = None
        self.is_complex = self.is_boolean = False
        self.counts = {"n_nan": 0, "n_rounded": 0}
        self.progress = progress or Progress()
        self._journal, self._n_jobs = journal, n_jobs
        self._caller = Caller(Call(integrand.func, integrand.args, integrand.vectorized), n_jobs)
        self._owner: Evaluator | None = None
        self._companions: list[Evaluator] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for evaluator in (self, *self._companions):
            evaluator._caller.close()
        self.progress.close()

    @property
    def remaining(self) -> int:
        return self._owner.remaining if self._owner else self.budget - self.n_evals

    @property
    def n_outputs(self) -> int:
        """The number of real columns in the values."""
        return math.prod(self.shape or ()) * (2 if self.is_complex else 1)

    def companion(self, integrand: Integrand) -> "Evaluator":
        """Return an evaluator of a second integrand, whose calls count against this budget."""
        other = Evaluator(
            integrand, 0, n_jobs=self._n_jobs, progress=self.progress, journal=self._journal
        )
        other._owner = self
        self._companions.append(other)
        return other

    def slices(self, n: int) -> Iterator[slice]:
        """Cut n rows into runs whose values fit in memory. Evaluate each before taking the next."""
        start = 0
        while start < n:
            if self.shape is None:
                size = self._probe_size(n - start)
            else:
                size = max(_MAX_VALUES_AT_ONCE // self.n_outputs, 1)
            yield slice(start, min(start + size, n))
            start += size

    def __call__(self, x: Array, inside: Array | None = None) -> Values:
        """Evaluate at the rows of ``x``. Rows that are not ``inside`` are zero and cost nothing."""
        if inside is None or inside.all():
            return self._clean(x, self._columns(x))
        if self.shape is None and not inside.any():
            self._columns(self.domain.centre())
        found = self._columns(x[inside]) if inside.any() else None
        raw = np.full((len(x), self.n_outputs), self._zero)
        if found is not None:
            raw[inside] = found
        return self._clean(x, raw)

    @property
    def _zero(self) -> float:
        return -np.inf if self.integrand.log or isinstance(self.integrand, Event) else 0.0

    def _probe_size(self, n: int) -> int:
        """The first call never has as many points as coordinates, so a transposed f shows."""
        size = min(n, 7)
        return max(size - 1, 1) if size == self.dim else size

    def _columns(self, x: Array) -> Array:
        if len(x) > self.remaining:
            raise RuntimeError(
                f"The method asked for {len(x)} evaluations with {self.remaining} left in its "
                "budget. This is a bug in the method."
            )
        if self.shape is not None:
            return self._call(x)
        size = self._probe_size(len(x))
        try:
            first = self._call(x[:size])
        except (TypeError, ValueError, IndexError) as error:
            symptom = any(text in str(error) for text in _ONE_POINT_SYMPTOMS)
            if self.integrand.vectorized and (symptom or isinstance(error, IndexError)):
                raise self._shape_error(size, f"it raised {error!r}") from error
            raise
        return first if size == len(x) else np.concatenate([first, self._call(x[size:])])

    def _call(self, x: Array) -> Array:
        # The chunks depend on the points alone, so that the bits do not depend on n_jobs.
        count = min(
            MAX_CHUNKS, 1 << max((len(x) // _MIN_CHUNK).bit_length() - 1, len(x) >= _MIN_TO_HALVE)
        )
        size = -(-len(x) // count)
        chunks = [x[start : start + size] for start in range(0, len(x), size)]
        if self._journal is None:
            outputs = self._caller(chunks)
        else:
            outputs = self._journal.recall_or_compute(chunks, self._caller)
        columns = [self._check(out, len(chunk)) for out, chunk in zip(outputs, chunks, strict=True)]
        self.n_evals += len(x)
        if self._owner:
            self._owner.n_evals += len(x)
        self.progress.advance(len(x))
        return columns[0] if len(columns) == 1 else np.concatenate(columns)

    def _shape_error(self, n: int, outcome: str) -> IntegrandError:
        expected = f"({n},) or ({n}, ...)" if self.shape is None else str((n, *self.shape))
        return IntegrandError(
            f"The integrand got {n} points as an array of shape {(n, self.dim)} and must return "
            f"shape {expected}, but {outcome}. Coordinate j is x[:, j], and sums take axis=1. "
            "If the function takes one point at a time, pass vectorized=False."
        )

    def _check(self, output: Array, n: int) -> Array:
        if output.dtype.kind == "O" and not any(item is None for item in output.flat):
            with suppress(TypeError, ValueError):
                output = output.astype(float)
        if output.dtype.kind not in "biufc":
            raise IntegrandError(f"The integrand must return numbers; it returned {output!r}.")
        if n == 1 and output.size == np.prod(self.shape or ()):
            # SciPy's densities, among others, drop the first axis for a single point.
            output = output.reshape(1, *(self.shape or ()))
        shape = () if output.shape[1:] == (1,) else output.shape[1:]
        if output.shape[:1] != (n,) or output.size == 0 or self.shape not in (None, shape):
            raise self._shape_error(n, f"it returned shape {output.shape}")
        is_complex = output.dtype.kind == "c"
        if self.shape is None:
            if is_complex and self.integrand.log:
                raise IntegrandError("With log=True the integrand must return real values.")
            if isinstance(self.integrand, Event) and (is_complex or shape):
                raise IntegrandError(
                    f"An Event's func must return one real score per point, shape ({n},); "
                    f"it returned {output.dtype} of shape {output.shape}."
                )
            self.shape, self.is_complex = shape, is_complex
            self.is_boolean = output.dtype.kind == "b"
        if is_complex and not self.is_complex:
            raise IntegrandError(
                "The integrand returned real values at first and complex ones later. "
                "Make it return a complex array every time."
            )
        dtype = complex if self.is_complex else float
        return np.ascontiguousarray(output.reshape(n, -1), dtype=dtype).view(float)

    def _clean(self, x: Array, raw: Array) -> Values:
        is_event = isinstance(self.integrand, Event)
        if is_event:
            broken = np.isnan(raw)
        else:
            broken = ~(raw < np.inf) if self.integrand.log else ~np.isfinite(raw)
        at_edge = self._excuse(x, raw, broken) if broken.any() else None
        if isinstance(self.integrand, Event):
            return Values((raw >= self.integrand.threshold).astype(float), None, raw[:, 0], at_edge)
        linear, log = (None, raw) if self.integrand.log else (raw, None)
        return Values(linear, log, None, at_edge)

    def _excuse(self, x: Array, raw: Array, broken: Array) -> Array | None:
        """Zero the values that may be zeroed, or raise. Return the points beside them."""
        if self.integrand.nan_policy == "zero":
            missing = np.isnan(raw)
            self.counts["n_nan"] += int(missing.any(axis=1).sum())
            raw[missing] = self._zero
            broken = broken & ~missing
        rows = np.flatnonzero(broken.any(axis=1))
        if not len(rows):
            return None
        remoteness = self.domain.remoteness(x)
        worst = rows[np.argmin(remoteness[rows])]
        if remoteness[worst] < 1:
            value = raw[worst][broken[worst]][0]
            advice = (
                'Mend the function or the domain, or pass nan_policy="zero" to Integrand.'
                if np.isnan(value)
                else "If it overflows, return its logarithm and pass log=True. If it is singular "
                "there, split the domain so that the singularity lies on a face."
            )
            name = "NaN" if np.isnan(value) else value
            raise IntegrandError(f"The integrand is {name} at x = {x[worst].tolist()}. {advice}")
        self.counts["n_rounded"] += len(rows)
        raw[broken] = self._zero
        return remoteness >= remoteness[worst] / 2
