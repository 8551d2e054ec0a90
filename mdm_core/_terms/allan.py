"""Allan deviations, measured and modelled. A clock's readings are phase; all others are a rate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdm_core._arrays import Z_95, Floats, chi_square
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._sums.octaves.octaves import Curve, Octaves
from mdm_core._terms import shapes
from mdm_core._terms.results import ChannelNoise, NoFit, kinds_of
from mdm_core._terms.scatter import relative_covariance


def allan_curve(name: str, octaves: Octaves, noise: ChannelNoise | NoFit | None) -> dict[str, Any]:
    """The measured deviation at each octave with its 95% interval, the model's, and each term's."""
    period, curve = octaves.period, octaves.curve(1)
    if octaves.uneven or not period > 0 or not len(curve.octave):
        return {
            "name": name,
            "tau": [],
            "deviation": [],
            "interval": [],
            "model": None,
            "terms": {},
        }
    m = curve.m
    measured, model, lines = measured_variance(octaves, curve), None, {}
    amounts, time = {"white": 1.0}, 0.0
    if isinstance(noise, ChannelNoise):
        values = {name: entry.value for name, entry in noise.parameters.items()}
        values |= {"correlation_time": noise.correlation_time}
        lines = _lines(noise.preset, values | {"drift": (noise.drift or [0.0])[0]}, period, m)
        if not octaves.clock:
            measured = _without_bridges(measured, curve, lines)
        lines |= _cycle_lines(noise, m)
        model = sum(lines.values(), np.zeros(len(m)))
        if noise.filter_term:
            model += noise.filter_term * _unit_line(noise.preset, "quantization", 0.0, period, m)
        if PRESETS[noise.preset].is_tracker:
            lines["motion"] = _motion(measured, model, curve)
            model += lines["motion"]
        # The sensor's filter has no formula here. Each of its octaves is a parameter of the fit.
        model = np.where(curve.octave < noise.filtered, measured, np.maximum(model, 0))
        amounts, time = _amounts(noise.preset, values, period), noise.correlation_time / period
    spread = np.sqrt(_relative_variance(octaves, curve, amounts, time))
    ends = np.maximum(chi_square(np.array([Z_95, -Z_95]), spread[:, None]), 1e-3)
    interval = np.sqrt(measured[:, None] / ends)
    return {
        "name": name,
        "tau": (m * period).tolist(),
        "deviation": np.sqrt(measured).tolist(),
        "interval": interval.tolist(),
        "model": None if model is None else np.sqrt(model).tolist(),
        "terms": {name: np.sqrt(line).tolist() for name, line in lines.items()},
    }


def model_curve(
    preset: str, values: Mapping[str, float], period: float, tau: Floats
) -> dict[str, Any]:
    """The Allan deviation that these parameters give, and each one's line."""
    lines = _lines(preset, values, period, np.asarray(tau, np.float64) / period)
    return {
        "model": np.sqrt(sum(lines.values(), np.zeros(len(tau)))).tolist(),
        "terms": {name: np.sqrt(line).tolist() for name, line in lines.items()},
    }


def measured_variance(octaves: Octaves, curve: Curve) -> Floats:
    return curve.variance / 2 / ((curve.m * octaves.period) ** 2 if octaves.clock else 1)


def bias_instability(octaves: Octaves) -> tuple[float, float]:
    """The B whose flicker floor is the lowest well-measured point of the curve, and τ there."""
    curve = octaves.curve(1)
    if not len(curve.octave):
        return 0.0, octaves.period
    variance = measured_variance(octaves, curve)
    sure = variance[: max(np.count_nonzero(curve.residues >= 16), 1)]
    # A sensor's filter can make the first octaves the lowest, so look from where the curve falls.
    first = int(np.argmax(np.append(np.diff(sure) < 0, False)))
    lowest = first + int(np.argmin(sure[first:]))
    tau = curve.m[lowest] * octaves.period
    return float(np.sqrt(variance[lowest] * np.pi / (2 * np.log(2)))), float(tau)


def _amounts(preset: str, values: Mapping[str, float], period: float) -> dict[str, float]:
    return {
        kind: values[name] * period ** shapes.power_of(kind)
        for name, kind in kinds_of(preset).items()
        if values.get(name)
    }


def _lines(preset: str, values: Mapping[str, float], period: float, m: Floats) -> dict[str, Floats]:
    """Allan variances by parameter. A moving target's q has none: the curve shows its speed."""
    time = values.get("correlation_time", 0.0) / period
    amounts, moving = _amounts(preset, values, period), PRESETS[preset].is_tracker
    lines = {
        name: np.maximum(amounts[kind] * _unit_line(preset, kind, time, period, m), 0)
        for name, kind in kinds_of(preset).items()
        if kind in amounts and not (moving and name == "q")
    }
    if values.get("drift") and not moving:
        lines["drift"] = (values["drift"] * m * period) ** 2 / 2
    return lines


def _unit_line(preset: str, kind: str, time: float, period: float, m: Floats) -> Floats:
    shape = shapes.shape_of(kind, time)
    if PRESETS[preset].clock:
        return shapes.phase_variance(shape, m) / (2 * (m * period) ** 2)
    return shapes.residue_variance(shape, 1, m) / 2


def _cycle_lines(noise: ChannelNoise, m: Floats) -> dict[str, Floats]:
    if not any(noise.cycles.values()):
        return {}
    f = noise.period / np.array(list(noise.cycles))
    gain = shapes.cycle_gain(f, 1, m)
    if PRESETS[noise.preset].clock:
        gain = (2 * np.sin(np.pi * np.outer(f, m))) ** 4 / (m * noise.period) ** 2
    return {"cycles": np.array(list(noise.cycles.values())) @ gain / 2}


def _without_bridges(measured: Floats, curve: Curve, lines: dict[str, Floats]) -> Floats:
    """The curve as it would be with no reading missing."""
    total = sum(lines.values(), np.full(len(measured), 1e-300))
    return measured * total / (total + curve.excess * lines.get("r", 0.0))


def _motion(measured: Floats, noise: Floats, curve: Curve) -> Floats:
    """The line of a steady speed, through the first octave at which motion outweighs the noise."""
    m = curve.m
    at = int(np.argmax(np.append(measured[:-1] > 10 * noise[:-1], True)))
    return max(measured[at] - noise[at], 0.0) * (m / m[at]) ** 2


def _relative_variance(
    octaves: Octaves, curve: Curve, amounts: dict[str, float], time: float
) -> Floats:
    """The scatter of each Allan variance. Phase differences scatter as order 2 does, or less."""
    scale = max(amounts.values(), default=1.0)
    order = 2 if octaves.clock else 1
    seen = {k: a / scale for k, a in amounts.items() if shapes.power_of(k) < 2 * order}
    variance = relative_covariance(curve._replace(order=order), seen, time).diagonal()
    return variance + max(octaves.kurtosis(), 0.0) / curve.residues[0]
