"""From any estimator's results to an estimate."""

from collections.abc import Iterator

from mdm_core._arrays import Floats
from mdm_core._checks import raw_readings, residues
from mdm_core._checks.correlation import check_correlation
from mdm_core._checks.delivery import delivery_notices
from mdm_core._checks.inputs import check_inputs
from mdm_core._checks.mismatch.advice import advise
from mdm_core._checks.spacing import check_spacing
from mdm_core._checks.tracks import for_tracks, track_findings
from mdm_core._estimate.octaves import from_octaves
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.sensor import describe_sensor
from mdm_core._estimate.table import Results
from mdm_core._gathered import Gathered
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import choose_estimator
from mdm_core._plain.matrices import (
    Values,
    assemble,
    cross_covariance,
    filter_values,
    process_noise,
)
from mdm_core._plain.serve import Plain, plain_filter
from mdm_core._results import Estimate, Notice
from mdm_core._shapes.describe import describe_shapes

_ONE_PASS = {"recursion": from_recursion, "octaves": from_octaves}


def report_stream(gathered: Gathered) -> Estimate:
    estimator = choose_estimator(gathered.plan.spec, whole_record=False)
    return report(gathered, _ONE_PASS[estimator](gathered))


def report(gathered: Gathered, results: Results) -> Estimate:
    plan, model, table = gathered.plan, results.model, results.table
    samples, dt = gathered.timeline["samples"], gathered.interval()
    parameters, status = table.parameters(), table.status(samples)
    alpha, lifted = table.value[: len(model.parameters)], filter_values(model, parameters)
    plain, covariance = Plain(), table.known_covariance()
    if status != "warming_up":
        values, fails = Values(lifted, covariance), bool(results.mismatch)
        plain = plain_filter(gathered, model, values, results.means, results.preset, fails=fails)
    warnings, suggestion = _warnings(gathered, results, lifted, plain)
    complete = not (results.mismatch or (table.value[len(alpha) :] > 0).any())
    shapes, of_shapes = describe_shapes(gathered, model, results.preset, parameters, complete)
    return Estimate(
        status=status,
        samples=samples,
        method=plan.spec.method,
        window=plan.window or "unbounded",
        dt=dt,
        Q=process_noise(model, alpha, dt),
        R=assemble(alpha, model.BR),
        parameters=parameters,
        covariance=covariance,
        warnings=warnings,
        states=model.states,
        channels=model.channels,
        filter=plain.filter,
        means=results.means,
        suggestion=suggestion.to_dict() if suggestion else None,
        preset=results.preset,
        findings=(*results.findings, *track_findings(gathered), *plain.findings, *of_shapes),
        gate=plain.gate,
        comparison=plain.comparison,
        shapes=shapes,
        S=cross_covariance(model, alpha, dt),
        pinned=results.pinned.to_dict() if results.pinned else None,
        sensor=describe_sensor(gathered, results),
        _evidence=gathered.evidence,
    )


def _warnings(
    gathered: Gathered, results: Results, lifted: Floats, plain: Plain
) -> tuple[tuple[Notice, ...], Spec | None]:
    """Return them with the spec that they suggest."""
    advice = check_inputs(gathered, lifted) if results.model.G.size else None
    if results.mismatch and not advice:
        advice = advise(gathered, results.mismatch, plain.loss)
    found = [*results.notices, *([advice.notice] if advice else ()), *_of_data(gathered, results)]
    # Of two warnings with one code, the later names the cause more exactly.
    warnings = {notice.code: for_tracks(gathered, notice) for notice in (*found, *plain.notices)}
    suggestion = advice.spec if advice and advice.notice in warnings.values() else None
    if advice := check_correlation(gathered, results.preset, suggestion):
        warnings[advice.notice.code], suggestion = advice
    return (*warnings.values(), *check_spacing(gathered, results.model)), suggestion


def _of_data(gathered: Gathered, results: Results) -> Iterator[Notice]:
    """The warnings on the readings and on their delivery, the most general first."""
    spec, oldest, names = gathered.plan.spec, gathered.oldest, gathered.plan.model.channels
    channels = [
        residues.Watched(names[c], run.gate[own], run.monitor.scores[own], run.jumps[own])
        for task, run, _ in gathered.outcomes
        for own, c in enumerate(task.part.channels)
    ]
    yield from residues.residue_notices(spec, channels, oldest)
    yield from delivery_notices(gathered.timeline, oldest)
    raw = list(map(raw_readings.RawChannel, names, gathered.readings, results.table.coarse))
    yield from raw_readings.reading_notices(spec, raw, oldest, gathered.evidence.period)
