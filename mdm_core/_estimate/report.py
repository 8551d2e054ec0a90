"""Put the parts' numbers together into an estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdm_core._checks.mismatch.check import Rereader
from mdm_core._checks.mismatch.term_advice import fitted, pin
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import MdmError
from mdm_core._estimate.coloured import fill_terms, term_findings, term_means
from mdm_core._estimate.evidence import Evidence
from mdm_core._estimate.matrices import assemble, filter_noise, filter_values, process_noise
from mdm_core._estimate.means import read_means
from mdm_core._estimate.table import Outcome, Table
from mdm_core._estimate.uncertainty import has_enough, leaves_no_residue
from mdm_core._estimate.warnings import Checks
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.model import Model
from mdm_core._plan import Plan
from mdm_core._results import Estimate, Status
from mdm_core._terms.results import NoFit

_MIN_SAMPLES = 8


def report(
    plan: Plan,
    timeline: Timeline,
    readings: Any,
    outcomes: Sequence[Outcome],
    dt: float | None,
    rereader: Rereader | None = None,
) -> Estimate:
    evidence = _evidence(plan, timeline, readings, outcomes, dt)
    spec, samples, dt = plan.spec, timeline["samples"], _interval(plan.model, timeline, dt)
    checks = Checks(plan, timeline, evidence, outcomes, rereader)
    preset: str | None
    if plan.linear:
        preset, model = spec.model.preset, plan.model
        table = _from_recursion(plan, samples, readings, outcomes)
    else:
        noise = evidence.noise() or [NoFit("uneven", "")] * len(readings)
        preset = next((one.preset for one in fitted(noise)), plan.white.spec.model.preset)
        model = plan.white_model(preset)
        table = Table([*model.parameters, *plan.coloured_parameters])
        fill_terms(table, model.channels, noise)
    own = len(model.parameters)
    gains = np.zeros((len(table.value), len(readings)))
    gains[:own] = model.variances
    checks.allow_for_coarseness(table, gains)
    unknown = np.isnan(table.value)
    # Until the data has spoken, the model alone says what is identifiable.
    structural = plan.identifiability.identifiable if plan.linear and unknown.any() else True
    identifiable = ~unknown | (structural & ~table.hidden)
    table.covariance[unknown], table.covariance[:, unknown] = np.nan, np.nan
    parameters, status = table.parameters(identifiable), _status(table, identifiable, samples)
    lifted = filter_values(model, parameters)
    if plan.linear:
        means, findings = read_means(model, outcomes, lifted, table.covariance)
        found, pinned = checks.model.of_the_scores(table, lifted), None
    else:
        means, found = term_means(spec, model.channels, noise), checks.model.of_the_terms()
        findings = term_findings(
            spec, str(preset), model.channels, noise if evidence.octaves else []
        )
        pinned = pin(spec, fitted(noise)).to_dict() if fitted(noise) else None
    warnings, suggestion = checks.of_the_data(found)
    return Estimate(
        status=status,
        samples=samples,
        method=spec.method,
        window=plan.window or "unbounded",
        dt=dt,
        Q=process_noise(model, table.value[:own], dt),
        R=assemble(table.value[:own], model.BR),
        parameters=parameters,
        covariance=table.covariance,
        warnings=(*checks.of_the_fit(table), *warnings),
        states=model.states,
        channels=model.channels,
        filter=filter_noise(model, lifted, dt) if status != "warming_up" else None,
        means=means,
        suggestion=suggestion,
        preset=preset if plan.linear or fitted(noise) else spec.model.preset,
        findings=findings,
        pinned=pinned,
        _evidence=evidence,
    )


def _from_recursion(plan: Plan, samples: int, readings: Any, outcomes: Sequence[Outcome]) -> Table:
    table = Table(plan.model.parameters)
    for task, run, answer in outcomes:
        hopeless = leaves_no_residue(task, run, readings["seen"][task.part.channels].max())
        if hopeless or (samples >= _MIN_SAMPLES and has_enough(task, run)):
            table.fill(task, run, answer)
        else:
            table.waiting[task.part.parameters] = task.cone.free
    return table


def _evidence(
    plan: Plan, timeline: Timeline, readings: Any, outcomes: Sequence[Outcome], dt: float | None
) -> Evidence:
    """Copies, since the stream moves on."""
    kept = {
        c: octaves.copy()
        for task, run, _ in outcomes
        for c, octaves in zip(task.part.channels.tolist(), run.monitor.octaves, strict=False)
        if not run.monitor.time_varying
    }
    octaves = [kept[c] for c in sorted(kept)] if len(kept) == len(readings) else None
    period = timeline.mean_interval()
    return Evidence(plan.spec, plan.model.channels, period, dt, readings.copy(), octaves)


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
