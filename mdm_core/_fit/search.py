"""Search a record by likelihood for what no linear model holds: a time constant, or a preset.

This serves the models and records that have no octave sums. Each point of the search is a fit.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._estimate.coloured import preset_finding
from mdm_core._estimate.uncertainty import student_quantile
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.catalogue import MEANS
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_automatic, named_terms
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate, Mean, Parameter

_PRESETS = ("level", "constant_velocity", "constant_acceleration")
_STATE_PRICE, _PARAMETER_PRICE = 6.0, 7.0  # in deviance
_GRID_STEP, _FINE_STEP = np.log(4), 0.25  # in the logarithm of the time constant
_NOT_SOUGHT = (
    "Flicker, quantization and a filter in the sensor were not looked for: they need a preset, "
    "evenly spaced samples and no sigma."
)


class Trial(NamedTuple):
    alpha: Floats
    deviance: float  # −2 log-likelihood
    steps: float  # that went into it
    samples: int
    period: float


class Fitter(Protocol):
    def trial(self, spec: Spec, start: Floats | None) -> Trial:
        """A rough fit."""

    def linear(self, spec: Spec, start: Floats | None = None) -> tuple[Estimate, Counters]: ...


class _Time(NamedTuple):
    """The best time constant, and the profile of the likelihood about it."""

    seconds: float
    trial: Trial
    spread: float  # the standard error of its logarithm
    slopes: Floats  # of α along that logarithm
    longest: float  # that was tried


def search(plan: Plan, fitter: Fitter) -> tuple[Estimate, Counters]:
    asked, automatic = plan.spec, is_automatic(plan.spec)
    means = [] if automatic else [term for term in named_terms(asked) if term in MEANS]
    spec = amended(plan.white.spec, terms=means, correlation_time=asked.correlation_time)
    if asked.model.preset == "auto":
        channels = None if asked.coordinates == "polar" else list(plan.white.model.channels)
        specs = [amended(spec, preset=preset, channels=channels) for preset in _PRESETS]
        spec, white = _choose(specs, fitter)
    else:
        white = fitter.trial(spec, None)
    time = None
    if asked.correlation_time is None and "correlated" in named_terms(asked):
        time = _find_time(spec, fitter, white)
    price = _PARAMETER_PRICE * (len(plan.model.H) + 1)
    unseen = time and automatic and white.deviance - time.trial.deviance < price
    pinned = amended(spec, correlation_time=time.seconds) if time and not unseen else spec
    estimate, counters = fitter.linear(pinned, time.trial.alpha if time and not unseen else None)
    if automatic and "drift" in (estimate.suggestion or {}).get("terms", ()):
        pinned = Spec.parse(estimate.suggestion or {})
        estimate, counters = fitter.linear(pinned)
    if time and unseen:
        estimate = _with_bounds(estimate, fitter, amended(pinned, correlation_time=time.seconds))
    elif time:
        estimate = _widened(estimate, time)
    return _as_asked(plan, estimate, pinned, time and (time, bool(unseen))), counters


def _choose(specs: list[Spec], fitter: Fitter) -> tuple[Spec, Trial]:
    trials = [fitter.trial(spec, None) for spec in specs]
    # More states take up more readings, so compare at an equal number of residues.
    steps = trials[0].steps
    scores = [t.deviance * steps / t.steps + _STATE_PRICE * i for i, t in enumerate(trials)]
    best = int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
    return specs[best], trials[best]


class _Profile:
    """The deviance at each logarithm of the time constant, with all else fitted."""

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self._spec, self._fitter = spec, fitter
        self.trials: dict[float, Trial] = {}

    def __call__(self, log_time: float) -> float:
        trials = self.trials
        if log_time not in trials:
            near = min(trials, key=lambda tried: abs(tried - log_time), default=None)
            seconds = float(np.clip(np.exp(log_time), 1e-12, 1e12))
            spec = amended(self._spec, correlation_time=seconds)
            trials[log_time] = self._fitter.trial(
                spec, None if near is None else trials[near].alpha
            )
        return float(np.nan_to_num(trials[log_time].deviance, nan=np.inf))

    def parabola(self, centre: float, step: float) -> tuple[float, float]:
        """Return the lowest point and the curvature of one through three points."""
        here, before, after = (self(centre + side * step) for side in (0, -1, 1))
        curvature = (before - 2 * here + after) / step**2
        move = (before - after) / (2 * step * curvature) if curvature > 0 else 0.0
        return centre + float(np.clip(move, -2 * step, 2 * step)), curvature


def refine_time(spec: Spec, fitter: Fitter, seconds: float) -> float:
    """Improve a time constant that is right to within a factor of two or so."""
    return float(np.exp(_Profile(spec, fitter).parabola(np.log(seconds), 1.5 * _FINE_STEP)[0]))


def _find_time(spec: Spec, fitter: Fitter, white: Trial) -> _Time:
    """Walk a coarse grid, then close in on its best point."""
    profile = _Profile(spec, fitter)
    low, high = np.log(white.period / 2), np.log(white.period * max(white.samples / 8, 2))
    best = min(np.arange(low + _GRID_STEP / 2, high, _GRID_STEP).tolist(), key=profile)
    for step in (_GRID_STEP / 2, _FINE_STEP):
        centre, (lowest, curvature) = best, profile.parabola(best, step)
        best = min([float(np.clip(lowest, low, high)), *profile.trials], key=profile)
    trials = profile.trials
    slopes = (trials[centre + step].alpha - trials[centre - step].alpha) / (2 * step)
    spread = min(np.sqrt(2 / curvature) if curvature > 0 else np.inf, (high - low) / 2)
    seconds = float(f"{np.exp(best):.4g}")
    return _Time(seconds, trials[best], float(spread), slopes, white.period * white.samples)


def _widened(estimate: Estimate, time: _Time) -> Estimate:
    """Add to each parameter's error what the time constant's own error does to it."""
    shifts = time.slopes * min(time.spread, 1.0)
    parameters = []
    for p, shift in zip(estimate.parameters, shifts.tolist(), strict=True):
        if p.value is not None and p.std_error and p.interval:
            error = float(np.hypot(p.std_error, shift))
            low, high = (p.value + (end - p.value) * error / p.std_error for end in p.interval)
            low = max(low, 0.0) if p.interval[0] >= 0 else low
            p = replace(p, std_error=error, interval=(low, high))
        parameters.append(p)
    covariance = estimate.covariance + np.outer(shifts, shifts)
    return replace(estimate, parameters=tuple(parameters), covariance=covariance)


def _with_bounds(estimate: Estimate, fitter: Fitter, coloured: Spec) -> Estimate:
    """Add the correlated noise that the data does not show, as zero with an upper bound."""
    hidden = fitter.linear(coloured)[0].parameters[len(estimate.parameters) :]
    zeros = [
        replace(p, value=0.0, interval=(0.0, p.interval[1])) if p.interval else p for p in hidden
    ]
    return replace(estimate, parameters=(*estimate.parameters, *zeros))


def _as_asked(
    plan: Plan, estimate: Estimate, pinned: Spec, found: tuple[_Time, bool] | None
) -> Estimate:
    """Give the estimate of the pinned spec the parameters and means of the spec that was asked."""
    spec, channels = plan.spec, list(estimate.channels)
    parameters = {p.name: p for p in estimate.parameters}
    for one in plan.coloured_parameters:
        parameters.setdefault(
            one.name, Parameter(one.name, None, None, None, None, False, one.unit)
        )
    findings = preset_finding(spec, str(estimate.preset))
    if found:
        time, unseen = found
        reach = float(np.exp(student_quantile(np.inf) * time.spread))
        ends = (0.0, time.longest) if unseen else (time.seconds / reach, time.seconds * reach)
        value, error = 0.0 if unseen else time.seconds, time.seconds * time.spread
        for name in labelled("correlation_time", channels):
            parameters[name] = Parameter(name, value, time.seconds, error, ends, True, "s")
        findings.append(
            "No correlated noise shows."
            if unseen
            else f"The noise is partly correlated, with a time constant of {time.seconds:.3g} s."
        )
    errors = np.array([p.std_error for p in parameters.values()], dtype=np.float64)
    covariance, own = np.diag(errors**2) + 0 * np.outer(errors, errors), len(estimate.covariance)
    covariance[:own, :own] = estimate.covariance
    drifts = plan_for(amended(pinned, terms=["drift"])).model.means if is_automatic(spec) else ()
    return replace(
        estimate,
        parameters=tuple(parameters.values()),
        covariance=covariance,
        means=estimate.means or tuple(Mean(name, None, None, None) for name in drifts),
        findings=(*findings, *estimate.findings, *[_NOT_SOUGHT] * is_automatic(spec)),
        pinned=pinned.to_dict(),
    )
