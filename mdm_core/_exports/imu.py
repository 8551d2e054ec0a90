"""Refuse to export an IMU at a rate, in a unit or in an order that no IMU has."""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import imu
from mdm_core._errors import ExportError
from mdm_core._exports.source import DEGREE, Source
from mdm_core._steps.readings import mean_and_variance, white_variance

# Several times those of the poorest gyros: rad/s/√Hz, and rad/s at rest.
_MOST_DENSITY, _MOST_BIAS = 5e-3, 0.5


def check_rate(source: Source) -> None:
    if fault := imu.rate_fault(source.period()):
        raise ExportError(f"format: this is not exported as an IMU. {fault}")


def checked_sensors(source: Source, densities: Floats) -> imu.Sensors:
    """Return which channels are which sensor's, once the readings agree with Kalibr's units."""
    names, readings = source.spec.channels, source.readings
    sensors = imu.find_sensors(names, readings)
    if readings is None or not readings["inner"].any():
        return sensors
    gyro, accelerometer = (readings[channels] for channels in sensors)
    listed = ", ".join(source.model.channels[c] for c in sensors.accelerometer)
    size = imu.magnitude(accelerometer)
    if not imu.is_gravity(size) and imu.is_gravity(imu.magnitude(gyro)) and imu.is_steady(gyro):
        raise ExportError(
            f"format: by their names {listed} are the accelerometer, but gravity is in the other "
            "three channels. Correct the names."
        )
    if not imu.named_sensors(names or ()) and _alternate(readings):
        raise ExportError(
            "format: the channels seem to alternate between gyro and accelerometer. Name them "
            "gx, gy, gz, ax, ay and az, or give the gyro's three first (--columns)."
        )
    in_g = imu.is_gravity(imu.GRAVITY * size)
    other_unit = size > 1 and imu.is_steady(accelerometer) and not imu.is_gravity(size)
    if in_g or other_unit or size > 100:
        raise ExportError(
            f"format: the accelerometer reads {size:.4g} at rest, so it is not in m/s², which "
            f"Kalibr needs. Convert {listed}{': multiply by 9.81' if in_g else ''}."
        )
    if imu.is_gravity(size):  # a real IMU, then, and not noise in units of its own
        _check_gyro(source, sensors, densities)
    return sensors


def _alternate(readings: Floats) -> bool:
    """A sensor's three axes are about equally noisy."""
    noise = np.sqrt([white_variance(channel) for channel in readings])
    alike = all(axes.max() < 2 * axes.min() for axes in (noise[::2], noise[1::2]))
    return bool(alike and noise.max() > 4 * noise.min())


def _check_gyro(source: Source, sensors: imu.Sensors, densities: Floats) -> None:
    unit = source.spec.angle_unit
    radians = DEGREE if unit == "deg" else 1.0
    density = densities[sensors.gyroscope].max()
    bias = max(abs(mean_and_variance(source.readings[c])[0]) for c in sensors.gyroscope)
    if radians * density <= _MOST_DENSITY and radians * bias <= _MOST_BIAS:
        return
    if imu.moving_channels(sensors, source.readings, radians):
        remedy = "The record shows motion (not_at_rest): record the IMU lying still."
    elif unit == "rad":
        remedy = 'If it reads deg/s, set angle_unit to "deg" (--angle-unit deg).'
    else:
        remedy = "If it reads counts, convert them."
    raise ExportError(
        f"format: no gyro at rest has a noise density of {density:.3g} {unit}/s/√Hz and a bias of "
        f"{bias:.3g} {unit}/s. {remedy}"
    )
