"""The cause of a mismatch, and from it the words of the warning and the spec to try."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import rounded
from mdm_core._checks.mismatch.check import Mismatch
from mdm_core._checks.mismatch.diagnosis import Failure, diagnose
from mdm_core._checks.notices import Advice, listed
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import AUTOMATIC, MOTIONS, PRESETS, TERMS
from mdm_core._inputs.spec import Spec, preset_of
from mdm_core._inputs.terms import (
    amended,
    is_automatic,
    is_linear,
    named_terms,
    wander_of,
    white_spec,
    why_no_octaves,
)
from mdm_core._plan import is_buildable
from mdm_core._results import Notice
from mdm_core._terms.evidence import pin
from mdm_core._terms.results import fitted

_GRAVE_LOSS = 1.1
_GRAVE_DEPARTURE = 10.0  # the process noise is then wrong in its order of magnitude


class Cause(NamedTuple):
    """What the model lacks, in the spec's own terms, and what to do about it."""

    remedy: str
    spec: Spec | None = None  # that has it
    terms: tuple[str, ...] = ()
    periods: tuple[float, ...] = ()
    time: float | None = None  # of the correlated noise
    rough: bool = False  # whether that time is only good to a factor of two or so
    otherwise: str = "small departures from white noise"  # its name, without terms or periods


_OF_TRACKS = Cause(
    'A fit of a whole record with the preset "auto", or with "terms": ["correlated"], finds which.',
    otherwise="motion that the model lacks, or errors that last from one reading to the next",
)


def advise(gathered: Gathered, mismatch: Mismatch) -> Advice:
    cause, unit = explain(gathered, mismatch), gathered.time_unit
    where = "over the length of the record"
    if gathered.timeline.tracks is not None:
        where = "within the tracks"
    elif scales := mismatch.scales:
        low, high = (f"{rounded(value):g}" for value in (min(scales), max(scales)))
        where = f"at time scales of {low if low == high else f'{low} to {high}'} {unit}"
    looks = {term: TERMS[term].looks_like for term in cause.terms}
    if cause.time:
        looks["correlated"] += f" with a time constant near {cause.time:g} {unit}"
    if lengths := " and ".join(f"{period:g}" for period in cause.periods):
        cycles = "cycles" if len(cause.periods) > 1 else "a cycle"
        looks = {"cycles": f"{cycles} of about {lengths} {unit}"} | looks
    names = listed([gathered.plan.model.channels[c] for c in mismatch.channels])
    follow = " The estimate's suggestion is such a spec." if cause.spec else ""
    grave = mismatch.loss > _GRAVE_LOSS or _spoils_the_values(gathered.plan.spec, mismatch, cause)
    so = "so the values may be far off and the" if grave else "but `filter` loses little by it. The"
    message = (
        f"The model does not describe {names} {where}, {so} intervals are too narrow. "
        "That looks like "
        f"{' and '.join(looks.values()) or cause.otherwise}. {cause.remedy}{follow}"
    )
    return Advice(Notice("model_mismatch", message, "serious" if grave else "note"), cause.spec)


def _spoils_the_values(spec: Spec, mismatch: Mismatch, cause: Cause) -> bool:
    if cause.periods:
        return True
    # Slow variation that the user has called the signal's does belong in Q.
    if spec.wander == "signal" and cause.terms and set(cause.terms) <= {"correlated", "flicker"}:
        return False
    return mismatch.departure > _GRAVE_DEPARTURE


def explain(gathered: Gathered, mismatch: Mismatch) -> Cause:
    """Octave sums tell most, where there are any. The scores serve every other model."""
    spec, failure = gathered.plan.spec, mismatch.failure
    if mismatch.full:
        remedy = 'Set noise to {"Q": "full", "R": "full"}.'
        return Cause(remedy, mismatch.full, otherwise="noises that correlate with each other")
    if gathered.timeline.tracks is not None and not (failure and failure.test.mean):
        return _OF_TRACKS  # the scores' pattern over time is cut up, so it shows no cause
    cause = (
        (None if why_no_octaves(spec) else _by_octaves(gathered, mismatch.periods))
        or (failure and _by_scores(gathered, mismatch, failure))
        or _unexplained(spec, failure)
    )
    return cause if cause.spec and is_buildable(cause.spec) else cause._replace(spec=None)


def _by_octaves(gathered: Gathered, exact: tuple[float, ...]) -> Cause | None:
    """The terms and cycles that fit, or None if no choice of them does better than the spec."""
    evidence, spec, cycles = gathered.evidence, gathered.plan.spec, None
    named = not (is_linear(spec) or is_automatic(spec))
    noise = fitted(evidence.fit("auto") if named else evidence.noise())
    rough = tuple(rounded(one.cycle) for one in noise if one.cycle)
    if (rough or any(one.misfit for one in noise)) and (periods := exact or rough[:1]):
        noise, cycles = fitted(evidence.fit("auto", periods)), _cycles(spec, periods)
    if not noise or any(one.quality == "fails" for one in noise):
        return cycles
    terms = tuple(term for term in AUTOMATIC if any(term in one.terms for one in noise))
    time = next((rounded(n.correlation_time) for n in noise if "correlated" in n.terms), None)
    remedy = 'Set terms to "auto"' + ", or name these terms" * bool(terms) + "."
    if cycles and cycles.spec:  # the recursion would need their lengths to the last digit
        better = amended(cycles.spec, terms="auto")
        return Cause(f"{cycles.remedy} {remedy}", better, terms, cycles.periods, time)
    better = pin(spec, noise)
    if is_linear(better) and any(one.slack for one in noise):  # the recursion allows no slack
        better = amended(better, terms="auto")
    if is_automatic(spec) or amended(better, wander=spec.wander) == amended(spec):
        return None
    return Cause(remedy, better, terms, time=time)


def _by_scores(gathered: Gathered, mismatch: Mismatch, failure: Failure) -> Cause | None:
    spec, shown = gathered.plan.spec, diagnose(failure)
    if shown and shown.kind == "mean":
        return _mean(gathered)
    if mismatch.periods:
        return _cycles(spec, mismatch.periods)
    if not shown:
        return None
    time = rounded(mismatch.time or shown.samples * failure.period)
    if shown.kind == "cycle":  # too rough to suggest
        return Cause("Put its exact length in periods.", periods=(time,))
    if shown.kind == "filter":
        remedy = 'Send every few readings only; or use a preset with "low_pass" among its terms.'
        return Cause(remedy, terms=("low_pass",))
    better = amended(spec, correlation_time=time, wander=wander_of(spec))
    remedy = f"Set correlation_time to {time:g}."
    return Cause(remedy, better, ("correlated",), time=time, rough=not mismatch.time)


def _cycles(spec: Spec, periods: tuple[float, ...]) -> Cause:
    better = amended(spec, periods=[*(spec.periods or ()), *periods])
    return Cause("Give each length in periods, exactly if you know it.", better, periods=periods)


def _mean(gathered: Gathered) -> Cause:
    """A constant in the scores is an offset where the state cannot take that up."""
    spec, model = gathered.plan.spec, gathered.plan.model
    n = len(model.states)
    still = model.F[:n, :n] - np.eye(n) * (not model.continuous)
    _, singular, directions = np.linalg.svd(still)
    constant = directions[singular <= 1e-9 * np.abs(model.F).max()]
    absorbed = np.linalg.matrix_rank(model.H[:, :n] @ constant.T) if len(constant) else 0
    possible = {
        "offset": absorbed < len(model.H) and not model.coordinates,
        "input_bias": model.known_inputs > 0,
        "drift": True,
    }
    terms = named_terms(spec)
    if term := next((name for name, can in possible.items() if can and name not in terms), None):
        return Cause(f'Add "{term}" to terms.', amended(spec, terms=[*terms, term]), (term,))
    remedy = "Fit the stretches before and after it apart."
    return Cause(remedy, otherwise="a mean that has changed")


def _unexplained(spec: Spec, failure: Failure | None) -> Cause:
    test, preset = failure and failure.test, preset_of(spec)
    lags = test and test.failing.any() and test.variances[-1] > test.variances[0]
    too_slow = (preset.behaviour or preset.still) and preset is not PRESETS[MOTIONS[-1]]
    if lags and too_slow and not why_no_octaves(spec):
        remedy = 'Use the preset "auto", which finds how many states the motion needs.'
        better = amended(white_spec(spec), preset="auto")
        return Cause(remedy, better, otherwise="motion that the model lacks")
    remedy = "Check the model, and look at the readings for steps, cycles or motion."
    if is_linear(spec):
        remedy += ' If the noise is correlated, a fit with "terms": ["correlated"] finds its '
        remedy += "correlation_time."
    return Cause(
        remedy, otherwise="dynamics that the model lacks, or several kinds of noise at once"
    )
