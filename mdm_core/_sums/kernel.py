"""The compiled way in to the unbounded recursion."""

from collections.abc import Callable
from functools import cache
from typing import Any

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel
from mdm_core._steps.parts import Steps
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.matrices import load
from mdm_core._sums.unbounded.filter import Step, design_in, sums_in
from mdm_core._sums.unbounded.recursion import FINISHED, Rules, Trace, recurse
from mdm_core._sums.weights.refresh import Parameters, next_due, refresh_in_place


def step_taker(n: int, p: int, m: int) -> Callable[..., tuple[int, int, float]]:
    """Return the kernel for n states, p parameters and m channels.

    With its sizes as constants the loop is unrolled, and several times as fast. Each copy is
    compiled when it is first needed, and all of them by `warm_up`, so only the commonest have one.
    """
    return _unrolled_for(n if n <= 2 and (p, m) == (2, 1) else 0)


@cache
def _unrolled_for(states: int) -> Callable[..., tuple[int, int, float]]:
    @kernel
    def take_steps(
        state: Floats,
        memory: Floats,
        sizes: tuple[int, ...],
        sums: Sums,
        gate: Any,
        jumps: Any,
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
        s, d, words = Step(memory, sizes), sizes[4], sizes[5]
        _copy_over(sums, design, sums_in(s), design_in(s))
        reason, deviance = FINISHED, 0.0
        while reason == FINISHED and start < stop:
            until = min(stop, start + schedule[0].due - schedule[0].age) if len(schedule) else stop
            job = gate, jumps, detectors, steps, rules, trace, start, until
            if states:
                until, reason, deviance = recurse(Step(memory, (states, 2, 3, 1, d, words)), *job)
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

    return take_steps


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
