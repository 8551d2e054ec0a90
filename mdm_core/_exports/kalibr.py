"""Kalibr's imu.yaml."""

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.imu import checked_sensors
from mdm_core._exports.source import DEGREE, Source
from mdm_core._exports.text import Export, as_yaml, yaml_float


def write(source: Source) -> Export:
    """An imu.yaml. Kalibr has one figure for three axes, and too small a one does more harm."""
    source.require("kalibr", "imu")
    (W, R), period = source.noise(), source.period()
    if source.model.dt is None and period == 1:
        raise ExportError("format: kalibr needs the sample rate. Give time stamps, or model.dt.")
    own = [source.parameters[term.name] for term in source.model.terms]
    ends = [(p.interval or (0.0, p.value))[1] for p in own]
    most_W, most_R = source.noise(np.array(ends))
    unit = source.spec.angle_unit
    lines = [f"# The noisiest axis of each sensor, from readings in {unit}/s and m/s^2."]
    sensors = checked_sensors(source, np.sqrt(np.diag(R) * period))._asdict().items()
    figures = (("noise_density", R * period, most_R * period), ("random_walk", W, most_W))
    for sensor, axes in sensors:
        scale = DEGREE if sensor == "gyroscope" and unit == "deg" else 1.0
        for figure, best, most in figures:
            variance, remark = np.diag(best)[axes].max(), ""
            if variance <= 0:
                variance = np.diag(most)[axes].max()
                remark = "  # too small to see in this record: the top of its 95% interval"
            if variance <= 0:
                raise ExportError(
                    f"format: kalibr needs {sensor}_{figure} above zero, and the data shows none. "
                    "Record for longer, and check that the sensor is not stuck."
                )
            lines.append(f"{sensor}_{figure}: {yaml_float(scale * np.sqrt(variance))}{remark}")
    lines += [f"update_rate: {yaml_float(1 / period)}", "rostopic: /imu0  # set to your topic"]
    return as_yaml(lines, source)
