"""Put the parts' numbers together into an estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import notices, residues
from mdm_core._checks.diagnosis import diagnose
from mdm_core._checks.mismatch import Mismatch, advise, mismatch, spell_scales
from mdm_core._checks.whiteness import check_whiteness
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import MdmError
from mdm_core._estimate.evidence import Evidence
from mdm_core._estimate.matrices import assemble, filter_noise, filter_values, process_noise
from mdm_core._estimate.means import read_means
from mdm_core._estimate.results import Estimate, Notice, Status
from mdm_core._estimate.table import Outcome, Table
from mdm_core._estimate.uncertainty import has_enough, leaves_no_residue
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.model import Model
from mdm_core._plan import Plan

_MIN_SAMPLES = 8


def report(
    plan: Plan, timeline: Timeline, readings: Any, outcomes: Sequence[Outcome], dt: float | None
) -> Estimate:
    model, samples = plan.model, timeline["samples"]
    dt = _interval(model, timeline, dt)
    table = Table(model.known)
    for task, run, fitted in outcomes:
        hopeless = leaves_no_residue(task, run, readings["seen"][task.part.channels].max())
        if hopeless or (samples >= _MIN_SAMPLES and has_enough(task, run)):
            table.fill(task, run, fitted)
        else:
            table.waiting[task.part.parameters] = task.cone.free
    channels = _channels(model, readings, outcomes, table)
    unknown = np.isnan(table.value)
    # Until the data has spoken, the model alone says what is identifiable.
    structural = plan.identifiability.identifiable if unknown.any() else True
    identifiable = ~unknown | (structural & ~table.hidden)
    table.covariance[unknown], table.covariance[:, unknown] = np.nan, np.nan
    parameters, status = (
        table.parameters(model, identifiable),
        _status(table, identifiable, samples),
    )
    lifted = filter_values(model, parameters)
    means, findings = read_means(model, outcomes, lifted, table.covariance)
    warnings = _fit_warnings(plan, table)
    oldest = max(samples - 8 * plan.half_life, 0) if plan.half_life else 0
    found = _check_model(plan, timeline, outcomes, lifted, oldest)
    warnings += [found.notice] if found else notices.disagreement_notice(table.disagreement)
    warnings += notices.stream_notices(
        plan.spec, channels, samples, timeline["jumps"], timeline["jumped_at"]
    )
    return Estimate(
        status=status,
        samples=samples,
        method=plan.spec.method,
        window=plan.window or "unbounded",
        dt=dt,
        Q=process_noise(model, table.value, dt),
        R=assemble(table.value, model.BR),
        parameters=parameters,
        covariance=table.covariance,
        warnings=tuple(warnings),
        states=model.states,
        channels=model.channels,
        filter=filter_noise(model, lifted, dt) if status != "warming_up" else None,
        means=means,
        findings=findings,
        suggestion=found and found.suggestion,
        preset=plan.spec.model.preset,
        _evidence=Evidence(timeline.typical_interval(), readings.copy()),
    )


def _check_model(
    plan: Plan, timeline: Timeline, outcomes: Sequence[Outcome], alpha: Floats, oldest: float
) -> Mismatch | None:
    model, failed = plan.model, []
    for task, run, _ in outcomes:
        for own, moments in enumerate(run.monitor.moments):
            changing = bool(moments["changed_at"] > oldest)
            test = check_whiteness(moments, plan.decay, len(model.H), changing)
            if test and test.fails:
                failed.append((task.part, run, own, test))
    if not failed:
        return None
    step = timeline.typical_interval() or 1.0
    unit = "s" if model.dt or timeline.timed else "samples"
    part, run, own, test = max(failed, key=lambda entry: entry[3].failing.sum())
    period = step * max(run.count / run.monitor.moments["seen"][own], 1.0)
    interval = period if model.continuous else 1.0
    cause = diagnose(part, run.filter.P, np.nan_to_num(alpha[part.parameters]), interval, own, test)
    names = [model.channels[part.channels[own]] for part, _, own, _ in failed]
    scales = [period * length for *_, test in failed for length in test.lengths[test.failing]]
    return mismatch(
        names, spell_scales(scales, unit), advise(plan.spec, model, cause, period, unit)
    )


def count(plan: Plan, timeline: Timeline, outcomes: Sequence[Outcome]) -> Counters:
    outliers = sum(int(outcome.run.gate["outliers"].sum()) for outcome in outcomes)
    return Counters(
        samples=timeline["samples"],
        duplicates=timeline["duplicates"],
        late=timeline["late"],
        missed=timeline["missed"],
        outliers=outliers if plan.reject else 0,
        time_jumps=timeline["jumps"],
        next_seq=timeline["next_seq"],
        last_time_ns=timeline.last_time_ns,
    )


def _interval(model: Model, timeline: Timeline, dt: float | None) -> float | None:
    if dt is None:
        return timeline.typical_interval() if model.continuous else model.dt
    if isinstance(dt, bool) or not isinstance(dt, int | float | np.number) or not 0 < dt <= 1e12:
        raise MdmError(f"dt: {dt!r:.40} will not do. Give seconds, above 0 and up to 1e12.")
    if not model.continuous and dt != model.dt:
        raise MdmError(
            "dt: a discrete model has a Q for its own period only. Leave dt out, "
            "or describe the model in continuous time, with A or a preset."
        )
    return float(dt)


def _status(table: Table, identifiable: np.ndarray, samples: int) -> Status:
    if samples < _MIN_SAMPLES or (table.waiting & identifiable).any():
        return "warming_up"
    return "ready" if identifiable.all() else "unidentifiable"


def _channels(
    model: Model, readings: Any, outcomes: Sequence[Outcome], table: Table
) -> list[notices.Channel]:
    """Gather each channel's statistics, and let held or quantised readings widen its R."""
    channels = []
    for task, run, _ in outcomes:
        part = task.part
        for own, c in enumerate(part.channels):
            gains = np.zeros(len(table.value))
            gains[part.parameters] = part.R[:, own, own]
            variance = table.value[gains != 0] @ gains[gains != 0] if gains.any() else np.nan
            coarse, hidden = residues.coarseness(readings[c], variance)
            if coarse:
                table.allow_for(hidden, gains * np.isnan(model.known))
            channels.append(
                notices.Channel(
                    model.channels[c], readings[c], run.gate[own], run.monitor.moments[own], coarse
                )
            )
    return channels


def _fit_warnings(plan: Plan, table: Table) -> list[Notice]:
    names, warnings = [term.name for term in plan.model.terms], list[Notice]()
    if plan.window:
        needed = plan.identifiability.min_window if table.hidden.any() else None
        warnings += notices.window_notice(plan.window, names, table.loss, needed)
    if table.constrained.any():
        warnings.append(
            notices.boundary_notice([names[i] for i in np.flatnonzero(table.constrained)])
        )
    return warnings
