"""A whole record, to be gathered under one spec or another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._fit.passes import converge, stream_through
from mdm_core._fit.record import Record
from mdm_core._gathered import Gathered
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended
from mdm_core._plan import Plan, plan_for
from mdm_core._steps.parts import Part
from mdm_core._sums.tally import Tally
from mdm_core._sums.weights.iteration import ROUGH


class Trial(NamedTuple):
    """A rough fit, good for its likelihood."""

    alpha: Floats
    parts: list[Part]
    deviances: Floats  # each part's −2 log-likelihood
    steps: float  # that went into them
    samples: int
    period: float


@dataclass(frozen=True)
class Fitter:
    batches: Callable[[], Iterable[Batch]]
    dt: float | None = None
    on_pass: Callable[[], object] | None = None
    keep_samples: bool = True

    def record(self, plan: Plan) -> Record:
        return Record(plan, self.batches, keep_samples=self.keep_samples)

    def converge(self, plan: Plan, start: Floats | None = None) -> Gathered:
        """Pass over the record until the design weights equal the estimate."""
        record = self.record(plan)
        parts = converge(record, self.on_pass, start=start)
        return self._gathered(record, [part.tally for part in parts])

    def stream(self, plan: Plan) -> Gathered:
        """Pass over the record once."""
        record = self.record(plan)
        parts = stream_through(record, self.on_pass)
        return self._gathered(record, [part.current() for part in parts])

    def trial(self, spec: Spec, start: Floats | None) -> Trial:
        spec = amended(spec, method="efficient", window=None, half_life=None)
        record = self.record(plan_for(spec))
        fits = converge(record, self.on_pass, start=start, tolerance=ROUGH, monitored=False)
        alpha = np.nan_to_num(record.plan.model.known)
        for one in fits:
            alpha[one.task.part.parameters] = one.design.weights
        steps = sum(min(one.tally.sums.counts[0], one.tally.count - 3) for one in fits)
        return Trial(
            alpha,
            parts=[one.task.part for one in fits],
            deviances=np.array([one.tally.deviance for one in fits]),
            steps=max(steps, 1),
            samples=record.timeline["steps"],
            period=record.timeline.mean_interval() or 1.0,
        )

    def _gathered(self, record: Record, tallies: list[Tally]) -> Gathered:
        seen = record.timeline, record.readings.channels, tallies
        return Gathered(record.plan, *seen, self.dt, one_pass=False, head=record.head)
