"""The words of the warning, and the spec to try, for each cause that the scores can show."""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._checks.mismatch.diagnosis import Cause
from mdm_core._checks.notices import listed
from mdm_core._inputs.model import Model
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_linear, named_terms, white_spec, why_no_octaves
from mdm_core._results import Notice

_TOO_SLOW = ("static", "level", "constant_velocity")
_MEANS = {
    "offset": "offsets between the sensors",
    "input_bias": "a bias in the known input",
    "drift": "a steady drift",
}


class Advice(NamedTuple):
    looks_like: str  # completes "That looks like ..."
    remedy: str
    spec: Spec | None = None


class Mismatch(NamedTuple):
    notice: Notice
    suggestion: dict[str, Any] | None


def mismatch(channels: list[str], scales: list[float], unit: str, advice: Advice) -> Mismatch:
    """`scales` holds the times at which the model failed; none if only the mean shows it."""
    where = "over the length of the record"
    if scales:
        low, high = (f"{rounded(value):g}" for value in (min(scales), max(scales)))
        where = f"at time scales of {low if low == high else f'{low} to {high}'} {unit}"
    follow = " The estimate's suggestion is such a spec." if advice.spec else ""
    message = (
        f"The model does not describe {listed(channels)} {where}, so the values may be far off "
        f"and the intervals are too narrow. That looks like {advice.looks_like}. "
        f"{advice.remedy}{follow}"
    )
    return Mismatch(
        Notice("model_mismatch", message), advice.spec.to_dict() if advice.spec else None
    )


def advise_blindly(spec: Spec, lags: bool) -> Advice:
    """Where no explanation fits. `lags` is whether the filter trails the readings."""
    if lags and spec.model.preset in _TOO_SLOW and not why_no_octaves(spec):
        remedy = 'Use the preset "auto", which finds how many states the motion needs.'
        return Advice(
            "motion that the model lacks", remedy, amended(white_spec(spec), preset="auto")
        )
    remedy = "Check the model, and look at the readings for steps, cycles or motion."
    if is_linear(spec):
        remedy += ' If the noise is correlated, a fit with "terms": ["correlated"] finds its '
        remedy += "correlation_time."
    return Advice("dynamics that the model lacks, or several kinds of noise at once", remedy)


def advise(spec: Spec, model: Model, cause: Cause, period: float, unit: str) -> Advice:
    """Turn a diagnosis of the scores into words and a spec. `period` is the time between them."""
    if cause.kind == "mean":
        return _advise_mean(spec, model)
    time = rounded(cause.samples * period)
    if cause.kind == "cycle":
        remedy = "Put its exact length in periods."
        return Advice(f"a cycle of about {time:g} {unit}", remedy)
    if cause.kind == "filter":
        remedy = 'Send every few readings only; or use a preset with "low_pass" among its terms.'
        return Advice("a filter in the sensor", remedy)
    looks_like = f"correlated noise with a time constant near {time:g} {unit}"
    remedy = f"Set correlation_time to {time:g}."
    return Advice(looks_like, remedy, amended(spec, correlation_time=time))


def advise_cycles(spec: Spec, periods: list[float], unit: str) -> Advice:
    lengths = " and ".join(f"{period:g}" for period in periods)
    looks_like = f"{'cycles' if len(periods) > 1 else 'a cycle'} of about {lengths} {unit}"
    remedy = "Give each length in periods, exactly if you know it."
    return Advice(looks_like, remedy, amended(spec, periods=[*(spec.periods or ()), *periods]))


def _advise_mean(spec: Spec, model: Model) -> Advice:
    """A constant in the scores is an offset where the state cannot take that up."""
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
        remedy = f'Add "{term}" to terms.'
        return Advice(_MEANS[term], remedy, amended(spec, terms=[*terms, term]))
    return Advice("a mean that has changed", "Fit the stretches before and after it apart.")


def rounded(value: float) -> float:
    return float(f"{value:.3g}")
