"""The compiled way in to the unbounded recursion."""

from typing import Any

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel
from mdm_core._steps.steps import Steps
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.matrices import load
from mdm_core._sums.unbounded.filter import Step
from mdm_core._sums.unbounded.recursion import FINISHED, Rules, Trace, recurse
from mdm_core._sums.weights.refresh import Parameters, refresh_in_place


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
    design: Design,
    start: int,
    stop: int,
    every: int,
) -> tuple[int, int, float]:
    """Run `recurse` from step `start` to `stop`, and return what it does.

    Args:
        state: the memory of the `Filter`.
        memory, sizes: those of a `Step` to work in.
        every: after so many steps, short of `stop`, refresh `design` in place.
    """
    load(state, 0, memory[: len(state)])
    n, p, _, m, d, words = sizes
    while True:
        job = sums, gate, detectors, steps, rules, trace, design, start, min(start + every, stop)
        # The same loop each time. With its sizes as constants it is unrolled, and several times
        # as fast. Each copy adds to the first compile, so only the commonest sizes have one.
        if (n, p, m) == (1, 2, 1):
            start, reason, deviance = recurse(Step(memory, (1, 2, 3, 1, d, words)), *job)
        elif (n, p, m) == (2, 2, 1):
            start, reason, deviance = recurse(Step(memory, (2, 2, 3, 1, d, words)), *job)
        else:
            start, reason, deviance = _recurse_any_size(Step(memory, sizes), job)
        if reason != FINISHED or start == stop:
            break
        if refresh_in_place(sums, parameters, design, scratch):
            Step(memory, sizes).status[0].steady = 0
    load(memory, 0, state)
    return start, reason, deviance


@compiled
def _recurse_any_size(s: Step, job: Any) -> tuple[int, int, float]:
    return recurse(s, *job)
