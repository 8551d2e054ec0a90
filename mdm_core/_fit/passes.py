"""Passes over a record, until the design weights of every part have converged."""

from collections.abc import Callable, Iterator

import numpy as np

from mdm_core._fit.record import Record
from mdm_core._inputs.samples import Samples
from mdm_core._steps.steps import Steps
from mdm_core._sums.run import Run
from mdm_core._sums.weights.iteration import EXACT, Iteration

_Chunk = list[tuple[Samples, Steps] | None]  # one entry per part; None where it is done


class _CoupledError(Exception):
    """A sample brought its own matrices, so the model cannot be split."""


def converge(record: Record, on_pass: Callable[[], object] | None) -> list[Iteration]:
    try:
        return _iterate(record, on_pass, merged=False)
    except _CoupledError:
        return _iterate(record, on_pass, merged=True)


def _iterate(
    record: Record, on_pass: Callable[[], object] | None, *, merged: bool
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


def _prepare(record: Record, iterations: list[Iteration], merged: bool) -> Iterator[_Chunk]:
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
