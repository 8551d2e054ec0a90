"""Fit a whole record, with the design weights iterated to convergence."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mdm_core._arrays import overflow_allowed
from mdm_core._checks.correlation import with_full
from mdm_core._checks.mismatch.advice import explain
from mdm_core._checks.mismatch.check import Mismatch
from mdm_core._estimate.octaves import from_octaves
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.report import report
from mdm_core._fit.fitter import Fitter
from mdm_core._fit.search import refine_time, search
from mdm_core._fit.thinning import thin
from mdm_core._gathered import Gathered
from mdm_core._inputs.batch import Batch, Counters
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, choose_estimator
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate
from mdm_core._terms.cycles import MOST_SAMPLES, exact_periods

_SAME_PERIOD = 0.02  # the relative difference within which a cycle is one that the spec has
_MOST_TRIED = 12  # parameters of a second fit, whose cost goes as their square: three axes in full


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
    source: Any = None,
) -> Estimate:
    """Fit a record held in memory; the keywords are a batch's fields.

    With the default method and window the result is restricted maximum likelihood.
    """
    batch = Batch(z, t, time_unit, u, seq, F, G, E, H, D, sigma, sender, track, scale, source)
    return _fit(Fitter(lambda: [batch]), spec)[0]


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
    return _fit(Fitter(batches, dt, on_pass, keep_samples=False), spec)


@overflow_allowed
def _fit(fitter: Fitter, spec: Spec | dict[str, Any]) -> tuple[Estimate, Counters]:
    plan = plan_for(spec)
    estimator = choose_estimator(plan.spec, whole_record=True)
    if estimator == "octaves":  # they need no weights, so one pass shows whether they will do
        gathered = fitter.stream(plan)
        estimator = choose_estimator(plan.spec, whole_record=True, irregular=gathered.irregular)
    match estimator:
        case "octaves":
            preset = str((results := from_octaves(gathered)).preset)
            if own := plan.shape_plans.get(preset):
                gathered = replace(gathered, shaping={preset: fitter.converge(own).tallies})
        case "recursion":
            results = from_recursion(gathered := fitter.converge(plan))
        case "search":
            gathered, results = search(plan, fitter)
    if results.mismatch and (full := _passes_when_full(fitter, gathered.plan, results.mismatch)):
        results = replace(results, mismatch=replace(results.mismatch, full=full))
    elif results.mismatch and gathered.timeline.tracks is None:
        results = replace(results, mismatch=_sharpened(fitter, gathered, results.mismatch))
    if estimator == "recursion" and (thinned := thin(fitter, gathered, results)):
        return thinned.estimate, gathered.counters()
    return report(gathered, results), gathered.counters()


def _passes_when_full(fitter: Fitter, plan: Plan, mismatch: Mismatch) -> Spec | None:
    """Among coupled channels, noises that correlate pass for coloured ones. A second fit tells."""
    coupled = mismatch.failure and len(mismatch.failure.channel.part.channels) > 1
    if not coupled or not (spec := with_full(plan.spec, "QR")):
        return None
    full = plan_for(amended(spec, moments=False))
    if not len(plan.model.parameters) < len(full.model.parameters) <= _MOST_TRIED:
        return None
    return None if from_recursion(fitter.converge(full)).mismatch else spec


def _sharpened(fitter: Fitter, gathered: Gathered, mismatch: Mismatch) -> Mismatch:
    """Add what only a whole record can say of the cause: exact periods, and the likeliest time."""
    spec = gathered.plan.spec
    samples = fitter.record(gathered.plan).stretch(MOST_SAMPLES, brief=True)
    periods = exact_periods(samples, gathered.plan.model, mismatch.worst)
    new = (p for p in periods if all(abs(p / own - 1) > _SAME_PERIOD for own in spec.periods or ()))
    mismatch = replace(mismatch, periods=tuple(new))
    cause = explain(gathered, mismatch)
    if cause.rough and cause.time:
        return replace(mismatch, time=refine_time(spec, fitter, cause.time))
    return mismatch
