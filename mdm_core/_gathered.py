"""All that a stream or a fit has gathered, which every estimator and every check starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import MdmError
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._sums.run import Run, Task
from mdm_core._sums.weights.one_pass import OnePass
from mdm_core._terms.evidence import OctaveEvidence

_HALF_LIVES = 8  # after which an event has left the estimate


class Outcome(NamedTuple):
    """What one part has gathered."""

    task: Task
    run: Run
    samples: Sequence[Samples] = ()  # kept only for the method that has no running sums


def outcomes_of(parts: Sequence[OnePass]) -> list[Outcome]:
    return [Outcome(part.task, part.current()) for part in parts]


@dataclass(frozen=True, eq=False)
class Gathered:
    plan: Plan
    timeline: Timeline
    readings: Any  # each channel's raw statistics
    outcomes: Sequence[Outcome]
    dt: float | None = None  # the interval that Q is asked for, if any
    one_pass: bool = True  # so that the design weights were still moving while the sums grew
    head: Samples | None = None  # the first samples of a whole record
    shaping: Mapping[str, Sequence[Outcome]] = field(default_factory=dict)  # see Plan.shape_plans

    @cached_property
    def evidence(self) -> OctaveEvidence:
        """Copies, since the stream moves on."""
        kept = {
            c: octaves.copy()
            for task, run, _ in self.outcomes
            for c, octaves in zip(task.part.channels.tolist(), run.monitor.octaves, strict=False)
            if not run.monitor.time_varying and self.timeline.tracks is None
        }
        octaves = [kept[c] for c in sorted(kept)] if len(kept) == len(self.readings) else None
        plan, period = self.plan, self.timeline.mean_interval()
        jumps = np.zeros((2, len(self.readings)))
        for task, run, _ in self.outcomes:
            if run.jumps["count"].any():
                named = np.array([np.count_nonzero(run.jumps[k], axis=1) for k in ("step", "kick")])
                share = named / np.maximum(named.sum(axis=0), 1) * run.jumps["unused"]
                jumps[:, task.part.channels] = share * run.jumps["count"] / run.count
        return OctaveEvidence(plan.spec, plan.model.channels, period, octaves, plan.presets, jumps)

    @property
    def irregular(self) -> bool:
        """Whether tracks, uneven stamps, or per-sample noise or matrices spoil the octave sums."""
        octaves = self.evidence.octaves
        return not octaves or any(one.uneven for one in octaves)

    @property
    def oldest(self) -> float:
        """The number of the last sample that the estimate has forgotten."""
        return float(max(self.timeline["steps"] - _HALF_LIVES * (self.plan.half_life or np.inf), 0))

    @property
    def time_unit(self) -> str:
        """Of times in messages."""
        return "s" if self.plan.model.dt or self.timeline.timed else "samples"

    def interval(self) -> float | None:
        """The interval that Q is for."""
        model, dt = self.plan.model, self.dt
        if dt is None:
            return self.timeline.typical_interval() if model.continuous else model.dt
        is_number = isinstance(dt, int | float | np.number) and not isinstance(dt, bool)
        if not is_number or not 0 < dt <= 1e12:
            raise MdmError(f"dt: {dt!r:.40} will not do. Give seconds, above 0 and up to 1e12.")
        if not model.continuous and dt != model.dt:
            raise MdmError(
                "dt: a discrete model has a Q for its own period only. Leave dt out, "
                "or describe the model in continuous time, with A or a preset."
            )
        return float(dt)

    def counters(self) -> Counters:
        timeline = self.timeline
        outliers = sum(int(outcome.run.gate["outliers"].sum()) for outcome in self.outcomes)
        return Counters(
            samples=timeline["samples"],
            duplicates=timeline["duplicates"],
            late=timeline["late"],
            missed=timeline["missed"],
            outliers=outliers if self.plan.reject else 0,
            time_jumps=timeline["jumps"],
            next_seq=timeline["next_seq"],
            last_time_ns=timeline.last_time_ns,
        )
