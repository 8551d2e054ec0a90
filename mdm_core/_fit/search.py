"""Search a record by likelihood for what no linear model holds: a time constant, or a preset.

This serves the models and records that have no octave sums. Each point of the search is a fit.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Z_95, Floats, rounded
from mdm_core._checks.mismatch.advice import explain
from mdm_core._checks.notices import listed
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.table import Results, Table
from mdm_core._fit.fitter import Fitter, Trial
from mdm_core._gathered import Gathered
from mdm_core._inputs.build import declared_system
from mdm_core._inputs.catalogue import PARAMETER_PRICE, STATE_PRICE
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_automatic, named_means, named_terms, wander_of
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Mean
from mdm_core._terms.findings import preset_finding
from mdm_core._terms.results import Value

_GRID_STEP, _FINE_STEP = np.log(4), 0.25  # in the logarithm of the time constant
_NOT_SOUGHT = (
    "Flicker, quantization and a filter in the sensor were not looked for: they need a preset, "
    "evenly spaced samples and no sigma, scale or tracks."
)


class _Time(NamedTuple):
    """The best time constant of some parts, and the profile of their likelihood about it."""

    seconds: float
    spread: float  # the standard error of its logarithm
    channels: list[int]
    deviance: float
    alpha: Floats  # 0 for the parameters of other parts, like the slopes
    slopes: Floats  # of α along that logarithm


def search(plan: Plan, fitter: Fitter) -> tuple[Gathered, Results]:
    """Return the fit of the spec that the search pins, with the parameters of the one asked for."""
    asked, automatic = plan.spec, is_automatic(plan.spec)
    spec, white = _white_fit(plan, fitter)
    times, start, shown = [], None, False
    if asked.correlation_time is None and "correlated" in named_terms(asked):
        times = _find_times(spec, fitter, white)
        gain = white.deviances.sum() - sum(time.deviance for time in times)
        shown = not automatic or not gain < PARAMETER_PRICE * (len(plan.model.H) + len(times))
    if shown:
        spec, start = _with_times(spec, times), np.sum([time.alpha for time in times], axis=0)
    results = from_recursion(gathered := fitter.converge(plan_for(spec), start))
    cause = explain(gathered, results.mismatch) if automatic and results.mismatch else None
    if cause and cause.spec and "drift" in (cause.spec.terms or ()):
        spec = cause.spec
        results = from_recursion(gathered := fitter.converge(plan_for(spec)))
    table, findings = results.table.extended(plan.coloured_parameters), []
    if shown:
        findings = [_enter(table, time, list(plan.model.channels), times) for time in times]
    elif times:
        coloured = from_recursion(fitter.converge(plan_for(_with_times(spec, times)))).table
        _enter_unseen(table, coloured, times, list(plan.model.channels), white)
        findings = ["No correlated noise shows."]
    drifts = declared_system(spec).drifts if automatic else ()
    findings = [*preset_finding(asked, str(results.preset)), *findings, *results.findings]
    return gathered, replace(
        results,
        table=table,
        means=results.means or tuple(Mean(name, None, None, None) for name in drifts),
        findings=(*findings, *[_NOT_SOUGHT] * automatic),
        pinned=spec,
    )


def _white_fit(plan: Plan, fitter: Fitter) -> tuple[Spec, Trial]:
    """Return the spec with nothing left to search for, and with the likeliest preset."""
    asked = plan.spec
    spec = amended(
        plan.white.spec,
        terms=named_means(asked),
        correlation_time=asked.correlation_time,
        wander=wander_of(asked),
        current=asked.to_dict().get("current"),
    )
    specs = [spec]
    if asked.model.preset == "auto":
        specs = [plan.with_preset(spec, preset) for preset in plan.presets]
    trials = [fitter.trial(spec, None) for spec in specs]
    # More states take up more readings, so compare at an equal number of residues.
    scores = np.array([t.deviances.sum() * trials[0].steps / t.steps for t in trials])
    best = np.nan_to_num(scores + STATE_PRICE * np.arange(len(specs)), nan=np.inf).argmin()
    return specs[best], trials[best]


class _Profile:
    """Each part's deviance at each logarithm of the time constant, with all else fitted."""

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self._spec, self._fitter = spec, fitter
        self.trials: dict[float, Trial] = {}

    def __call__(self, log_time: float, parts: slice = slice(None)) -> float:
        trials = self.trials
        if log_time not in trials:
            near = min(trials, key=lambda tried: abs(tried - log_time), default=None)
            seconds = float(np.clip(np.exp(log_time), 1e-12, 1e12))
            spec = amended(self._spec, correlation_time=seconds)
            start = None if near is None else trials[near].alpha
            trials[log_time] = self._fitter.trial(spec, start)
        return float(np.nan_to_num(trials[log_time].deviances[parts].sum(), nan=np.inf))

    def parabola(self, centre: float, step: float, parts: slice) -> tuple[float, float]:
        """Return the lowest point and the curvature of one through three points."""
        here, before, after = (self(centre + side * step, parts) for side in (0, -1, 1))
        curvature = (before - 2 * here + after) / step**2
        move = (before - after) / (2 * step * curvature) if curvature > 0 else 0.0
        return centre + float(np.clip(move, -2 * step, 2 * step)), curvature

    def lowest(self, low: float, high: float, parts: slice) -> _Time:
        """Walk a coarse grid, then close in on its best point."""
        deviance, trials = partial(self, parts=parts), self.trials
        best = min(np.arange(low + _GRID_STEP / 2, high, _GRID_STEP).tolist(), key=deviance)
        for step in (_GRID_STEP / 2, _FINE_STEP):
            centre, (lowest, curvature) = best, self.parabola(best, step, parts)
            best = min([float(np.clip(lowest, low, high)), *trials], key=deviance)
        trial, own = trials[best], np.zeros(len(trials[best].alpha))
        for part in trial.parts[parts]:
            own[part.parameters] = 1.0
        return _Time(
            seconds=rounded(np.exp(best), 4),
            spread=min(np.sqrt(2 / curvature) if curvature > 0 else np.inf, (high - low) / 2),
            channels=sorted(int(c) for part in trial.parts[parts] for c in part.channels),
            deviance=deviance(best),
            alpha=own * trial.alpha,
            slopes=own * (trials[centre + step].alpha - trials[centre - step].alpha) / (2 * step),
        )


def refine_time(spec: Spec, fitter: Fitter, seconds: float) -> float:
    """Improve a time constant that is right to within a factor of two or so."""
    lowest, _ = _Profile(spec, fitter).parabola(np.log(seconds), 1.5 * _FINE_STEP, slice(None))
    return float(np.exp(lowest))


def _find_times(spec: Spec, fitter: Fitter, white: Trial) -> list[_Time]:
    """One time constant for all, unless one for each independent part is worth its price."""
    profile = _Profile(spec, fitter)
    span = np.log(white.period / 2), np.log(white.period * max(white.samples / 8, 2))
    shared = profile.lowest(*span, slice(None))
    apart = np.min([trial.deviances for trial in profile.trials.values()], axis=0)
    if len(apart) < 2 or not shared.deviance - apart.sum() > PARAMETER_PRICE * (len(apart) - 1):
        return [shared]
    return [profile.lowest(*span, slice(i, i + 1)) for i in range(len(apart))]


def _with_times(spec: Spec, times: list[_Time]) -> Spec:
    seconds = {channel: time.seconds for time in times for channel in time.channels}
    each = [seconds[channel] for channel in sorted(seconds)]
    return amended(spec, correlation_time=each if len(times) > 1 else times[0].seconds)


def _enter(table: Table, time: _Time, channels: list[str], times: list[_Time]) -> str:
    """Enter a time constant, and add to each parameter's error what its own error does to it."""
    shifts = np.zeros(len(table.rows))
    shifts[: len(time.slopes)] = time.slopes * min(time.spread, 1.0)
    before = table.covariance.diagonal()
    widening = np.sqrt(1 + shifts**2 / np.where(before > 0, before, np.inf))
    low, table.high = (
        table.value + (end - table.value) * widening for end in (table.low, table.high)
    )
    table.low = np.where(table.low >= 0, np.maximum(low, 0.0), low)
    table.covariance += np.outer(shifts, shifts)
    seconds, reach = time.seconds, float(np.exp(Z_95 * time.spread))
    entry = Value(seconds, seconds, seconds * time.spread, (seconds / reach, seconds * reach))
    for channel in time.channels:
        table.put(labelled("correlation_time", channels)[channel], entry)
    of = f" of {listed([channels[c] for c in time.channels])}" if len(times) > 1 else ""
    return f"The noise{of} is partly correlated, with a time constant of {seconds:.3g} s."


def _enter_unseen(
    table: Table, coloured: Table, times: list[_Time], channels: list[str], white: Trial
) -> None:
    """Enter the correlated noise that the data does not show, as zero with an upper bound."""
    for p in coloured.parameters()[len(table.rows) - table.optional :]:
        if p.interval:
            table.put(p.name, Value(0.0, p.raw or 0.0, p.std_error or 0.0, (0.0, p.interval[1])))
    for time in times:
        longest = white.period * white.samples
        entry = Value(0.0, time.seconds, time.seconds * time.spread, (0.0, longest))
        for channel in time.channels:
            table.put(labelled("correlation_time", channels)[channel], entry)
