"""From any estimator's results to an estimate."""

from mdm_core._checks.correlation import check_correlation
from mdm_core._checks.delivery import delivery_notices
from mdm_core._checks.inputs import check_inputs
from mdm_core._checks.mismatch.advice import advise
from mdm_core._checks.raw_readings import RawChannel, reading_notices
from mdm_core._checks.residues import jump_notice, residue_notices
from mdm_core._checks.spacing import check_spacing
from mdm_core._checks.tracks import for_tracks, track_findings
from mdm_core._estimate.octaves import from_octaves
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.sensor import describe_sensor
from mdm_core._estimate.table import Results
from mdm_core._gathered import Gathered
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import choose_estimator
from mdm_core._plain.matrices import assemble, cross_covariance, process_noise
from mdm_core._plain.serve import Plain, plain_filter
from mdm_core._plain.tuning import Found
from mdm_core._results import Estimate, Notice, Shape
from mdm_core._shapes.describe import describe_shapes

_ONE_PASS = {"recursion": from_recursion, "octaves": from_octaves}


def report_stream(gathered: Gathered) -> Estimate:
    estimator = choose_estimator(gathered.plan.spec, whole_record=False)
    return report(gathered, _ONE_PASS[estimator](gathered))


def report(gathered: Gathered, results: Results) -> Estimate:
    plan, model, table = gathered.plan, results.model, results.table
    samples, dt = gathered.timeline["samples"], gathered.interval()
    status, plain = table.status(samples), Plain()
    alpha, covariance = table.value[: len(model.parameters)], table.known_covariance()
    if status != "warming_up":
        found = Found(model, results.preset, results.lifted, covariance, results.means)
        plain = plain_filter(gathered, found, fails=bool(results.mismatch))
    warnings, suggestion = warnings_of(gathered, results, has_filter=bool(plain.filter))
    shapes, of_shapes = shapes_of(gathered, results)
    return Estimate(
        status=status,
        samples=samples,
        method=plan.spec.method,
        window=plan.window or "unbounded",
        dt=dt,
        Q=process_noise(model, alpha, dt),
        R=assemble(alpha, model.BR),
        parameters=table.parameters(),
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


def warnings_of(
    gathered: Gathered, results: Results, *, has_filter: bool
) -> tuple[tuple[Notice, ...], Spec | None]:
    """Return them with the spec that they suggest."""
    spec, oldest = gathered.plan.spec, gathered.oldest
    advice = check_inputs(gathered, results.lifted) if results.model.G.size else None
    if results.mismatch and not advice:
        advice = advise(gathered, results.mismatch)
    raw = map(RawChannel, gathered.plan.model.channels, gathered.readings, results.table.coarse)
    found = [  # of two warnings with one code, the later names the cause more exactly
        *results.notices,
        *([advice.notice] if advice else ()),
        *residue_notices(gathered),
        *delivery_notices(gathered.timeline, oldest),
        *reading_notices(spec, list(raw), oldest, gathered.evidence.period),
        *(jump_notice(gathered) if has_filter else ()),
    ]
    warnings = {notice.code: for_tracks(gathered, notice) for notice in found}
    suggestion = advice.spec if advice and advice.notice in warnings.values() else None
    if advice := check_correlation(gathered, results.preset, suggestion):
        warnings[advice.notice.code], suggestion = advice
    return (*warnings.values(), *check_spacing(gathered, results.model)), suggestion


def shapes_of(gathered: Gathered, results: Results) -> tuple[tuple[Shape, ...], tuple[str, ...]]:
    """Return them with their findings."""
    if not gathered.plan.spec.moments:
        return (), ()
    model, table = results.model, results.table
    complete = not (results.mismatch or (table.value[len(model.parameters) :] > 0).any())
    return describe_shapes(gathered, model, results.preset, table.parameters(), complete)
