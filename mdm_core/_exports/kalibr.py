"""Kalibr's imu.yaml."""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.source import DEGREE, Source
from mdm_core._exports.text import Export, as_yaml, yaml_float

_FIGURES = ("noise_density", "random_walk")


def write(source: Source) -> Export:
    """An imu.yaml. Kalibr has one figure for three axes, and too small a one does more harm."""
    source.require("kalibr", ["imu"])
    best, most = _figures(source)
    period, unit = source.period, source.spec.angle_unit
    if source.model.dt is None and period == 1:
        raise ExportError("format: kalibr needs the sample rate. Give time stamps, or model.dt.")
    lines = [f"# The noisiest axis of each sensor, from readings in {unit}/s and m/s^2."]
    lines += _basis(source)
    for sensor, axes in zip(("gyroscope", "accelerometer"), source.imu_channels(), strict=True):
        scale = DEGREE if sensor == "gyroscope" and unit == "deg" else 1.0
        for figure, values, ends in zip(_FIGURES, best, most, strict=True):
            value, remark = values[axes].max(), ""
            fits = [source.fits[c] for c in axes]
            if figure == "random_walk" and all(fit and not fit["walk"] for fit in fits):
                remark = "  # cannot be told from zero in this record: record for longer"
            if value <= 0:
                value = ends[axes].max()
                remark = "  # too small to see in this record: the top of its 95% interval"
            if value <= 0:
                raise ExportError(
                    f"format: kalibr needs {sensor}_{figure} above zero, and the data shows none. "
                    "Record for longer, and check that the sensor is not stuck."
                )
            lines.append(f"{sensor}_{figure}: {yaml_float(scale * value)}{remark}")
    lines += [f"update_rate: {yaml_float(1 / period)}", "rostopic: /imu0  # set to your topic"]
    return as_yaml(lines, source)


def _figures(source: Source) -> tuple[Floats, Floats]:
    """Return each channel's density and walk, (2, 6), and the tops of their intervals."""
    own = [source.parameters[one.name] for one in source.model.parameters]
    noises = source.noise(), source.noise(np.array([(p.interval or (0, p.value))[1] for p in own]))
    best, most = (np.sqrt([np.diag(R) * source.period, np.diag(W)]) for W, R in noises)
    for c in range(len(source.model.channels)):
        if fit := source.better_fit(c):
            best[:, c] = fit["density"], fit["walk"]
            most[:, c] = fit["density_bound"], fit["walk_bound"]
    return best, most


def _basis(source: Source) -> list[str]:
    """Say what the figures allow for."""
    found = {term for fit in source.fits if fit for term in fit["found"]} | set(source.colours())
    if found:
        return [f"# Fitted beside terms that Kalibr has no place for: {', '.join(sorted(found))}."]
    if not all(source.fits) and any(w.code == "model_mismatch" for w in source.estimate.warnings):
        return [
            '# The walks may be far too large, since no coloured noise was fitted. Try "terms".'
        ]
    return []
