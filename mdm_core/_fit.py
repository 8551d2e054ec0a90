"""Fit a whole record, with the design weights iterated to convergence."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mdm_core._arrays import overflow_allowed
from mdm_core._estimate.report import Outcome, count, report
from mdm_core._estimate.results import Estimate
from mdm_core._estimate.weighted import fit_weighted
from mdm_core._inputs.batch import Batch, Counters
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.spec import Spec
from mdm_core._plan import Plan, plan_for
from mdm_core._steps.steps import Steps
from mdm_core._steps.timeline import Timeline
from mdm_core._stream import Readings
from mdm_core._sums.iteration import EXACT, Iteration
from mdm_core._sums.run import Run

# A record whose steps take less is prepared only once: one read in batches, and one in memory.
_KEPT_BYTES, _KEPT_BYTES_IN_MEMORY = 16_000_000, 256_000_000

_Chunk = list[tuple[Samples, Steps] | None]  # one entry per part; None where it is done


def fit(
    spec: Spec | dict[str, Any],
    z: Any,
    *,
    t: Any = None,
    time_unit: str | None = None,
    u: Any = None,
    seq: int | None = None,
    F: Any = None,
    G: Any = None,
    E: Any = None,
    H: Any = None,
    D: Any = None,
) -> Estimate:
    """Fit a record held in memory; the keywords are a batch's fields.

    With the default method and window the result is restricted maximum likelihood.
    """
    batch = Batch(z, t, time_unit, u, seq, F, G, E, H, D)
    record = _Record(plan_for(spec), lambda: [batch], keep_samples=True)
    return _converge(record, None, None)[0]


def fit_batches(
    spec: Spec | dict[str, Any],
    batches: Callable[[], Iterable[Batch]],
    *,
    dt: float | None = None,
    on_pass: Callable[[], object] | None = None,
) -> tuple[Estimate, Counters]:
    """Fit a record of any length in constant memory (linear memory for the weighted method).

    Args:
        batches: returns the same batches on each call. It is called at most once for each pass.
        dt: the interval for a continuous model's Q.
        on_pass: called after each pass.
    """
    return _converge(_Record(plan_for(spec), batches, keep_samples=False), dt, on_pass)


class _Record:
    """The batches as conditioned samples, read again for each pass unless they are kept."""

    def __init__(
        self, plan: Plan, batches: Callable[[], Iterable[Batch]], *, keep_samples: bool
    ) -> None:
        plan.check()
        self.plan, self._batches, self._keep = plan, batches, keep_samples
        self.budget = _KEPT_BYTES_IN_MEMORY if keep_samples else _KEPT_BYTES
        self._kept: list[Samples] | None = None
        self.timeline, self.readings = Timeline(plan.model), Readings(plan)

    def read(self) -> Iterable[Samples]:
        if self._keep and self._kept is None:
            self._kept = list(self._read())
        return self._read() if self._kept is None else self._kept

    def _read(self) -> Iterator[Samples]:
        self.timeline, self.readings = Timeline(self.plan.model), Readings(self.plan)
        for batch in self._batches():
            samples, stamps = self.timeline.check(batch)
            if samples.matrices:
                self.plan.check_own_matrices(samples)
            samples, _ = self.timeline.place(samples, stamps, batch.seq)
            self.readings.condition(samples)
            yield samples


class _CoupledError(Exception):
    """A sample brought its own matrices, so the model cannot be split."""


@overflow_allowed
def _converge(
    record: _Record, dt: float | None, on_pass: Callable[[], object] | None
) -> tuple[Estimate, Counters]:
    plan = record.plan
    try:
        iterations = _iterate(record, on_pass, merged=False)
    except _CoupledError:
        iterations = _iterate(record, on_pass, merged=True)
    outcomes = [
        Outcome(
            one.task, one.run, fit_weighted(one.task, one.run, one.samples) if one.samples else None
        )
        for one in iterations
    ]
    estimate = report(plan, record.timeline, record.readings.channels, outcomes, dt)
    return estimate, count(plan, record.timeline, outcomes)


def _iterate(
    record: _Record, on_pass: Callable[[], object] | None, *, merged: bool
) -> list[Iteration]:
    plan = record.plan
    weighted = plan.spec.method == "weighted"
    tasks = [plan.whole_task] if merged else plan.tasks
    iterations = [Iteration(task, Run.empty(task), None, EXACT, record=weighted) for task in tasks]
    kept: list[_Chunk] | None = None
    while True:
        active = [one for one in iterations if not one.done]
        for one in active:
            one.begin()
        seen, size = list[_Chunk](), 0
        for chunk in _prepare(record, iterations, merged) if kept is None else kept:
            for one, piece in zip(iterations, chunk, strict=True):
                if piece and not one.done:
                    one.feed(*piece)
                    size += sum(array.nbytes for array in piece[1] if isinstance(array, np.ndarray))
            if size <= record.budget:
                seen.append(chunk)
        if kept is None and size <= record.budget:
            kept = seen
        for one in active:
            one.end()
        if on_pass:
            on_pass()
        if all(one.done for one in iterations):
            return iterations


def _prepare(record: _Record, iterations: list[Iteration], merged: bool) -> Iterator[_Chunk]:
    rows = min((one.task.part.chunk_rows for one in iterations), default=2**20)
    for samples in record.read():
        if samples.matrices and record.plan.is_split and not merged:
            raise _CoupledError
        for start in range(0, len(samples), rows):
            chunk: _Chunk = []
            for one in iterations:
                own = one.task.part.select(samples[start : start + rows])
                chunk.append(None if one.done else (own, one.task.part.steps(own)))
            yield chunk
