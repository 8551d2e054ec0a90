"""Fit a whole record, with the design weights iterated to convergence."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, overflow_allowed
from mdm_core._checks.notices import TERMS_UNAVAILABLE
from mdm_core._estimate.report import count, report
from mdm_core._estimate.second_step import fit_weighted
from mdm_core._estimate.table import Outcome
from mdm_core._fit.cycles import find_periods
from mdm_core._fit.passes import converge, stream_through
from mdm_core._fit.record import Record
from mdm_core._fit.search import Trial, refine_time, search
from mdm_core._inputs.batch import Batch, Counters
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, choose_estimator
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate
from mdm_core._sums.weights.iteration import ROUGH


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
    sigma: Any = None,
    sender: str | None = None,
    track: Any = None,
    scale: Any = None,
) -> Estimate:
    """Fit a record held in memory; the keywords are a batch's fields.

    With the default method and window the result is restricted maximum likelihood.
    """
    batch = Batch(z, t, time_unit, u, seq, F, G, E, H, D, sigma, sender, track, scale)
    return _Fit(lambda: [batch], None, None, keep_samples=True).of(plan_for(spec))[0]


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
    return _Fit(batches, dt, on_pass, keep_samples=False).of(plan_for(spec))


@dataclass(frozen=True)
class _Fit:
    batches: Callable[[], Iterable[Batch]]
    dt: float | None
    on_pass: Callable[[], object] | None
    keep_samples: bool

    @overflow_allowed
    def of(self, plan: Plan) -> tuple[Estimate, Counters]:
        way = choose_estimator(plan.spec, whole_record=True)
        if way == "octaves":
            estimate, counters = self._by_octaves(plan)
            irregular = TERMS_UNAVAILABLE in estimate.warnings
            if choose_estimator(plan.spec, whole_record=True, irregular=irregular) == way:
                return estimate, counters
        return self.linear(plan.spec) if way == "recursion" else search(plan, self)

    def linear(self, spec: Spec, start: Floats | None = None) -> tuple[Estimate, Counters]:
        record = self._record(plan_for(spec))
        outcomes = [
            Outcome(one.task, one.run, fit_weighted(one.task, one.run, one.samples))
            if one.samples
            else Outcome(one.task, one.run)
            for one in converge(record, self.on_pass, start=start)
        ]
        return self._report(record, outcomes)

    def trial(self, spec: Spec, start: Floats | None) -> Trial:
        record = self._record(
            plan_for(amended(spec, method="efficient", window=None, half_life=None))
        )
        parts = converge(record, self.on_pass, start=start, tolerance=ROUGH, monitored=False)
        alpha = np.nan_to_num(record.plan.model.known)
        for one in parts:
            alpha[one.task.part.parameters] = one.design.weights
        deviance = sum(one.run.deviance for one in parts)
        steps = sum(min(one.run.sums.counts[0], one.run.count - 3) for one in parts)
        samples, period = record.timeline["steps"], record.timeline.mean_interval()
        return Trial(alpha, deviance, max(steps, 1), samples, period or 1.0)

    def correlation_time(self, spec: Spec, roughly: float) -> float:
        return refine_time(spec, self, roughly)

    def periods(self, spec: Spec, channel: int) -> list[float]:
        return find_periods(self._record(plan_for(spec)), channel)

    def _by_octaves(self, plan: Plan) -> tuple[Estimate, Counters]:
        """Octave sums need no weights, so one pass is all that they take."""
        record = self._record(plan)
        parts = stream_through(record, self.on_pass)
        return self._report(record, [Outcome(part.task, part.current()) for part in parts])

    def _record(self, plan: Plan) -> Record:
        return Record(plan, self.batches, keep_samples=self.keep_samples)

    def _report(self, record: Record, outcomes: list[Outcome]) -> tuple[Estimate, Counters]:
        plan, timeline = record.plan, record.timeline
        estimate = report(plan, timeline, record.readings.channels, outcomes, self.dt, self)
        return estimate, count(plan, timeline, outcomes)
