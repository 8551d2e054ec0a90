"""Passes over a record, until the design weights of every part have converged."""

from collections.abc import Callable, Iterator

from mdm_core._arrays import Floats
from mdm_core._fit.record import Record
from mdm_core._inputs.samples import Samples
from mdm_core._steps.steps import Steps
from mdm_core._sums.run import Run, Task
from mdm_core._sums.weights.design import design_near
from mdm_core._sums.weights.iteration import EXACT, Iteration

_Chunk = list[tuple[Samples, Steps] | None]  # one entry per part; None where it is done


class _CoupledError(Exception):
    """A sample brought its own matrices, so the model cannot be split."""


def converge(
    record: Record,
    on_pass: Callable[[], object] | None,
    *,
    start: Floats | None = None,
    tolerance: float = EXACT,
    monitored: bool = True,
) -> list[Iteration]:
    """Return each part's finished iteration.

    Args:
        start: a guess at the whole model's α.
        tolerance: in standard errors.
        monitored: False for a trial fit, whose model is not going to be checked.
    """
    plan = record.plan

    def iteration(task: Task) -> Iteration:
        design = None if start is None else design_near(task, start[task.part.parameters])
        return Iteration(
            task,
            Run.empty(task),
            design,
            tolerance,
            record=plan.spec.method == "weighted",
            monitored=monitored,
            budget=record.budget / max(len(plan.tasks), 1),
        )

    try:
        return _iterate(record, list(map(iteration, plan.tasks)), on_pass, merged=False)
    except _CoupledError:
        return _iterate(record, [iteration(plan.whole_task)], on_pass, merged=True)


def _iterate(
    record: Record,
    iterations: list[Iteration],
    on_pass: Callable[[], object] | None,
    *,
    merged: bool,
) -> list[Iteration]:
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
                    size += piece[1].nbytes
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
