"""A fit, turned into one channel's result in seconds and the readings' unit, with its misfit."""

import math
from collections.abc import Collection

import numpy as np

from mdm_core._inputs.catalogue import AUTOMATIC, PRESETS
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.choice import GOOD, SLACKS
from mdm_core._terms.cycles import rough_period
from mdm_core._terms.intervals import TIME, errors_of
from mdm_core._terms.problem import Fit, Problem
from mdm_core._terms.results import ChannelNoise, Value, kinds_of
from mdm_core._terms.shapes import power_of

_BRIEF = 8.0  # samples; correlated noise that is briefer counts towards the noise density


def summarise(
    octaves: Octaves,
    preset: str,
    terms: Collection[str],
    names: list[str],
    problem: Problem,
    fit: Fit,
    drift: Value | None,
) -> ChannelNoise:
    """Report the parameters `names` of a fit that had `terms`."""
    period, scale = octaves.period, problem.scale
    kinds = [kinds_of(preset).get(name, TIME) for name in names]
    values, covariance = errors_of(problem, fit, [*kinds, "walk"], octaves.kurtosis())
    filter_term, shown = 0.0, set(terms)
    if fit.filtered is not None:  # the filter and quantization noise cannot be told apart
        both = values["quantization"]
        own = max(both.value, 0.0) if "quantization" in terms else 0.0
        if not fit.filtered and both.raw > -2 * both.std_error:
            shown.remove("low_pass")
        filter_term = scale * (both.value - own)
        values["quantization"] = Value(own, own, both.std_error, (0.0, both.interval[1]))
    units = [period if kind == TIME else scale / period ** power_of(kind) for kind in kinds]
    parameters = {names[i]: values[kind].times(units[i]) for i, kind in enumerate(kinds)}
    at = [list(values).index(kind) for kind in kinds]

    misfit = cycle = None
    if fit.slack > GOOD:
        shortest, longest = _missed_scales(problem, fit)
        misfit = shortest * period, longest * period
    if fit.slack >= GOOD:
        curve = problem.curve
        known = sum(fit.amounts[kind] * problem.column(kind) for kind in problem.cycles)
        cycle = rough_period(curve.m, np.abs(curve.variance - known), curve.residues, curve.order)
    shown -= {name for name, parameter in parameters.items() if not parameter.value}
    return ChannelNoise(
        preset=preset,
        period=period,
        duration=octaves.span * period,
        terms=tuple(term for term in AUTOMATIC if term in shown),
        parameters=parameters,
        covariance=covariance[np.ix_(at, at)] * np.outer(units, units),
        correlation_time=fit.time * period if "correlated" in shown or problem.time else 0.0,
        drift=drift and drift.times(period ** -PRESETS[preset].order),
        slack=fit.slack,
        quality="good" if misfit is None else "rough" if fit.slack < SLACKS[-1] else "fails",
        misfit=misfit,
        cycle=cycle and cycle * period,
        filtered=fit.filtered or 0,
        filter_term=filter_term,
        cycles={length * period: scale * fit.amounts[k] for k, length in problem.cycles.items()},
        density=math.sqrt(scale * period * _long_run_white(fit)),
        walk=_walk(values["walk"].times(scale / period)),
    )


def _long_run_white(fit: Fit) -> float:
    correlated = fit.amounts.get("correlated", 0.0) if fit.time < _BRIEF else 0.0
    return fit.amounts["white"] + (correlated and correlated / math.tanh(0.5 / fit.time))


def _walk(intensity: Value) -> Value:
    """An intensity that cannot be told from zero gives no walk, only its upper bound."""
    low, high = map(math.sqrt, intensity.interval)
    raw = math.sqrt(max(intensity.raw, 0.0))
    error = math.sqrt(raw**2 + intensity.std_error) - raw
    return Value(math.sqrt(intensity.value) if low > 0 else 0.0, raw, error, (low, high))


def _missed_scales(problem: Problem, fit: Fit) -> tuple[float, float]:
    """The shortest and longest block that is further off than chance and a good fit allow."""
    ratio = problem.curve.variance / np.where(fit.fitted > 0, fit.fitted, np.nan)
    error = np.sqrt(problem.covariance.diagonal() + GOOD**2)
    distance = np.nan_to_num(3 * np.abs(np.cbrt(ratio) - 1) / error, nan=1e6)
    distance[: len(ratio) - problem.kept(fit.filtered)] = 0
    missed = problem.m[distance >= min(2.5, distance.max())]
    return float(missed[0]), float(missed[-1])
