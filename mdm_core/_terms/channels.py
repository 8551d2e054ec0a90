"""From the sums of a model's channels to each channel's noise."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import overflow_allowed
from mdm_core._sums.octaves.octaves import ORDERS, Octaves
from mdm_core._terms.allan import bias_instability
from mdm_core._terms.choice import SLACKS, best_set, choose, fit_named, missed_octaves
from mdm_core._terms.cycles import find_cycle
from mdm_core._terms.drift import find_drift
from mdm_core._terms.intervals import TIME, Errors, errors_of
from mdm_core._terms.problem import Fit, Problem, base_kinds
from mdm_core._terms.results import (
    CHOICES,
    ChannelNoise,
    NoFit,
    Terms,
    Value,
    kinds_of,
    parameter_names,
)
from mdm_core._terms.shapes import shape_of

_FEWEST_READINGS = 20
_MOVING = ("level", "constant_velocity", "constant_acceleration")  # open to the preset "auto"
_ORDER_PRICE = 6.0  # in χ², of one more state
_DRIFT_SEEN = 3.0  # standard errors
_BRIEF = 8.0  # samples; correlated noise that is briefer counts towards the noise density


class _Channel(NamedTuple):
    octaves: Octaves
    correlation_time: float | None
    periods: Sequence[float]

    def problem(self, order: int) -> Problem:
        period = self.octaves.period
        time = self.correlation_time and self.correlation_time / period
        return Problem(self.octaves.curve(order), time, tuple(p / period for p in self.periods))


@overflow_allowed
def fit_terms(
    sums: Sequence[Octaves],
    preset: str,
    terms: Terms,
    correlation_time: float | None = None,
    periods: Sequence[float] = (),
) -> list[ChannelNoise | NoFit]:
    """Fit each channel's terms. The result depends on the sums alone."""
    channels = [_Channel(octaves, correlation_time, periods) for octaves in sums]
    refusals = [_refusal(channel, preset, terms) for channel in channels]
    if preset == "auto":
        usable = [channel for channel, no in zip(channels, refusals, strict=True) if no is None]
        preset = _choose_preset(usable)
    return [
        refusal or _fit_channel(channel, preset, terms)
        for channel, refusal in zip(channels, refusals, strict=True)
    ]


def _refusal(channel: _Channel, preset: str, terms: Terms) -> NoFit | None:
    octaves = channel.octaves
    curve = octaves.curve(
        ORDERS[preset] + (preset == "auto" or terms == "auto" or "drift" in terms)
    )
    names = parameter_names(preset, () if terms == "auto" else terms, channel.correlation_time)
    needed = len(names) + len(channel.periods) + ("low_pass" in terms)
    if octaves.uneven:
        return NoFit(
            "uneven",
            "The time stamps are too uneven to compare blocks of readings. If the sensor itself "
            "samples evenly, give model.dt and send the readings without stamps.",
        )
    if octaves.readings < _FEWEST_READINGS or len(curve.octave) < needed or not octaves.period > 0:
        least = max(_FEWEST_READINGS, (curve.order + 1) << (needed - 1))
        return NoFit(
            "too_few",
            f"These terms need at least {least:,} readings in a row, within the half-life if there "
            "is one. Record for longer, or name fewer terms.",
        )
    if not curve.variance.max() > 0:
        return NoFit("constant", "The readings show no noise. Check that the sensor is not stuck.")
    return None


def _choose_preset(channels: list[_Channel]) -> str:
    """Compare the presets on the same residues, with enough slack that only gross slopes count."""
    scores, least = _ORDER_PRICE * np.arange(len(_MOVING)), 0
    for channel in channels:
        problem = channel.problem(ORDERS["auto"] + 1)
        problem.weigh_like(problem.fit(_every_kind(), SLACKS[2]))
        choices = [best_set(problem, preset, SLACKS[2], low_pass=False) for preset in _MOVING]
        own = np.array([choice.score for choice in choices])
        # Where no preset fits well, as with a cycle, a difference in χ² says that much less.
        best = choices[int(np.argmin(own))].fit
        scores += own / max(best.misfit / (2 * max(best.freedom, 1)), 1.0)
        # Those residues are blind to a parabola and to a cubic, which need states all the same.
        errors = errors_of(problem, best, [], 0.0)
        for degree in range(int(np.argmin(own)) + 2, len(_MOVING) + 1):
            if _is_seen(find_drift(channel.octaves, degree, best, errors, problem.scale), 2):
                least = max(least, degree - 1)
    return _MOVING[max(int(np.argmin(scores)), least)]


def _every_kind() -> list[str]:
    return ["white", "flicker", *(base_kinds(preset)[0] for preset in _MOVING)]


def _is_seen(drift: Value | None, margin: float = 1.0) -> bool:
    return drift is not None and abs(drift.raw) > margin * _DRIFT_SEEN * drift.std_error


def _fit_channel(channel: _Channel, preset: str, terms: Terms) -> ChannelNoise:
    """With "auto", choose where a drift does no harm, then fit as if the choice had been named."""
    octaves, order, drift = channel.octaves, ORDERS[preset], None
    named = set(terms) | ({"correlated"} if channel.correlation_time else set())
    if terms == "auto":
        problem = channel.problem(order + 1)
        choice = choose(problem, preset)
        errors = errors_of(problem, choice.fit, [], 0.0)
        drift = find_drift(octaves, order, choice.fit, errors, problem.scale)
        named = {*choice.terms, *["drift"] * _is_seen(drift)}
    problem = channel.problem(order + ("drift" in named))
    fit = fit_named(problem, preset, named)
    problem.weigh_like(fit)
    fit = problem.fit(
        [kind for kind in fit.amounts if kind not in problem.cycles], fit.slack, fit.filtered
    )
    names = parameter_names(preset, terms, channel.correlation_time)
    kinds = {name: kinds_of(preset).get(name, TIME) for name in names}
    errors = errors_of(
        problem, fit, [*kinds.values(), *["walk"] * (order == 1)], octaves.kurtosis()
    )
    if "drift" in named:
        drift = find_drift(octaves, order, fit, errors, problem.scale)
    elif drift:
        drift = drift._replace(
            value=0.0, interval=(min(drift.interval[0], 0.0), max(drift.interval[1], 0.0))
        )
    return _in_seconds(channel, preset, named, kinds, problem, fit, errors, drift)


def _in_seconds(
    channel: _Channel,
    preset: str,
    named: Collection[str],
    kinds: dict[str, str],
    problem: Problem,
    fit: Fit,
    errors: Errors,
    drift: Value | None,
) -> ChannelNoise:
    octaves, period, scale = channel.octaves, channel.octaves.period, problem.scale
    values, filter_term = dict(errors.values), 0.0
    if fit.filtered is not None:  # the filter and quantization noise cannot be told apart
        both = values["quantization"]
        own = max(both.value, 0.0) if "quantization" in named else 0.0
        filter_term = scale * (both.value - own)
        values["quantization"] = both._replace(value=own, interval=(0.0, both.interval[1]))
    units = [
        period if kind == TIME else scale / period ** shape_of(kind, 1.0).power
        for kind in kinds.values()
    ]
    parameters = {
        name: values[kinds[name]].times(unit) for name, unit in zip(kinds, units, strict=True)
    }
    at = [list(values).index(kind) for kind in kinds.values()]
    correlated = fit.amounts.get("correlated", 0.0)
    white = fit.amounts["white"]
    if correlated and fit.time < _BRIEF:
        white += correlated / math.tanh(0.5 / fit.time)
    misfit = cycle = None
    if fit.slack > SLACKS[2]:
        missed = problem.m[missed_octaves(problem, fit)] * period
        misfit = float(missed[0]), float(missed[-1])
    if fit.slack > SLACKS[1] and (samples := find_cycle(problem, preset, fit)):
        cycle = samples * period
    return ChannelNoise(
        preset=preset,
        period=period,
        duration=octaves.span * period,
        terms=tuple(
            t for t in CHOICES if t in named and (t not in parameters or parameters[t].value)
        ),
        parameters=parameters,
        covariance=errors.covariance[np.ix_(at, at)] * np.outer(units, units),
        correlation_time=channel.correlation_time or fit.time * period * (correlated > 0),
        drift=drift and drift.times(period ** -ORDERS[preset]),
        slack=fit.slack,
        quality="good" if misfit is None else "rough" if fit.slack < SLACKS[-1] else "fails",
        misfit=misfit,
        cycle=cycle,
        filtered=fit.filtered or 0,
        filter_term=filter_term,
        cycles={
            p: scale * fit.amounts[k] for p, k in zip(channel.periods, problem.cycles, strict=True)
        },
        density=math.sqrt(scale * white * period),
        walk=_root(values.get("walk", Value(0.0, 0.0, 0.0, (0.0, 0.0))).times(scale / period)),
        bias_instability=bias_instability(octaves),
    )


def _root(intensity: Value) -> Value:
    """An intensity that cannot be told from zero gives no walk, only its upper bound."""
    low, high = map(math.sqrt, intensity.interval)
    walk = math.sqrt(intensity.value) if low > 0 else 0.0
    raw = math.sqrt(max(intensity.raw, 0.0))
    error = math.sqrt(raw**2 + intensity.std_error) - raw
    return Value(walk, raw, error, (low, high))
