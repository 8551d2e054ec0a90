"""The compiled way in to the unbounded recursion."""

from typing import Any

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel
from mdm_core._steps.steps import Steps
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.matrices import load
from mdm_core._sums.unbounded.filter import Step, design_in, sums_in
from mdm_core._sums.unbounded.recursion import FINISHED, Rules, Trace, recurse
from mdm_core._sums.weights.refresh import Parameters, next_due, refresh_in_place


@kernel
def take_steps(
    state: Floats,
    memory: Floats,
    sizes: tuple[int, ...],
    sums: Sums,
    gate: Any,
    detectors: Floats,
    steps: Steps,
    rules: Rules,
    trace: Trace,
    parameters: Parameters,
    scratch: Floats,
    schedule: Any,
    design: Design,
    start: int,
    stop: int,
) -> tuple[int, int, float]:
    """Run `recurse` from step `start` to `stop`, and return what it does.

    Args:
        state: the memory of the `Filter`.
        memory, sizes: those of a `Step` to work in.
        schedule: by which to refresh `design`, both in place; empty to leave it as it is.
    """
    load(state, 0, memory[: len(state)])
    s, (n, p, _, m, d, words) = Step(memory, sizes), sizes
    _copy_over(sums, design, sums_in(s), design_in(s))
    reason, deviance = FINISHED, 0.0
    while reason == FINISHED and start < stop:
        until = min(stop, start + schedule[0].due - schedule[0].age) if len(schedule) else stop
        job = gate, detectors, steps, rules, trace, start, until
        # The same loop each time. With its sizes as constants it is unrolled, and several times
        # as fast. Each copy adds to the first compile, so only the commonest sizes have one.
        if (n, p, m) == (1, 2, 1):
            until, reason, deviance = recurse(Step(memory, (1, 2, 3, 1, d, words)), *job)
        elif (n, p, m) == (2, 2, 1):
            until, reason, deviance = recurse(Step(memory, (2, 2, 3, 1, d, words)), *job)
        else:
            until, reason, deviance = _recurse_any_size(s, job)
        if len(schedule):
            schedule[0].age += until - start
            if reason == FINISHED and schedule[0].age == schedule[0].due:
                if refresh_in_place(
                    sums_in(s), parameters, design_in(s), rules.decay == 1, scratch
                ):
                    s.status[0].steady = 0
                schedule[0].due = next_due(schedule)
        start = until
    _copy_over(sums_in(s), design_in(s), sums, design)
    load(memory, 0, state)
    return start, reason, deviance


@compiled
def _recurse_any_size(s: Step, job: Any) -> tuple[int, int, float]:
    return recurse(s, *job)


@compiled
def _copy_over(sums: Sums, design: Design, to_sums: Sums, to_design: Design) -> None:
    load(sums.gram, 0, to_sums.gram)
    load(sums.moment, 0, to_sums.moment)
    load(sums.scatter, 0, to_sums.scatter)
    load(sums.lagged, 0, to_sums.lagged)
    load(sums.level, 0, to_sums.level)
    load(sums.counts, 0, to_sums.counts)
    for i in range(len(design)):
        load(design[i], 0, to_design[i])
