"""What is true of every IMU: its range of rates, its two sensors, and gravity."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._steps.readings import mean_and_variance, white_variance

GRAVITY = 9.81
_PERIODS = (1e-5, 1.0)  # seconds
_GYRO = re.compile(r"gyr|angular_?(v|r)|omega|(?<![a-z])([gw][_. ]?[xyz]|rate)(?![a-z])")
_ACCELEROMETER = re.compile(r"acc|force|(?<![a-z])[af][_. ]?[xyz](?![a-z])")
# Motion, in rad/s and m/s². Within a few dozen samples no sensor's bias moves by the first
# figure, and over a whole record no noise is as large as the second.
_TURNING, _SHAKING = (0.03, 0.2), (0.3, 1.0)


class Sensors(NamedTuple):
    """The positions of each sensor's three channels."""

    gyroscope: list[int]
    accelerometer: list[int]


def rate_fault(period: float | None) -> str | None:
    """Return the cause and the remedy if no IMU is sampled at this interval."""
    if period is None or _PERIODS[0] <= period <= _PERIODS[1]:
        return None
    return (
        f"The samples are {period:.4g} s apart, and no IMU runs at {1 / period:.4g} Hz. Give the "
        "stamps' unit with time_unit (--time-unit ms, us or ns), or the interval in seconds "
        "with dt (--dt)."
    )


def named_sensors(names: Sequence[str]) -> Sensors | None:
    """Tell the sensors by their channels' names. One sensor's names are enough."""
    lower = [name.lower() for name in names]
    forces = [c for c, name in enumerate(lower) if _ACCELEROMETER.search(name)]
    rates = [c for c, name in enumerate(lower) if _GYRO.search(name) and c not in forces]
    if len(forces) == 3:
        return Sensors([c for c in range(6) if c not in forces], forces)
    if len(rates) == 3:
        return Sensors(rates, [c for c in range(6) if c not in rates])
    return None


def find_sensors(names: Sequence[str] | None, readings: Any) -> Sensors:
    """Go by name, then by where gravity is, then by the preset's order."""
    if named := named_sensors(names or ()):
        return named
    usual, swapped = Sensors([0, 1, 2], [3, 4, 5]), Sensors([3, 4, 5], [0, 1, 2])
    if readings is not None:
        for unit in (1.0, GRAVITY):  # m/s², then g
            for sensors in (usual, swapped):
                if is_gravity(unit * magnitude(readings[sensors.accelerometer])):
                    return sensors
    return usual


def magnitude(readings: Any) -> float:
    """The root mean square length of three channels' vector, which turning does not change."""
    means, variances = _moments(readings)
    return float(np.sqrt((means**2 + variances).sum()))


def is_steady(readings: Any) -> bool:
    """Whether three channels' vector stands well clear of its own noise."""
    means, variances = _moments(readings)
    return bool((means**2).sum() > 100 * variances.sum())


def is_gravity(size: float) -> bool:
    return 0.85 * GRAVITY < size < 1.15 * GRAVITY


def moving_channels(sensors: Sensors, readings: Any, radians: float) -> list[int]:
    """Return the channels that show motion. `radians` are those in the gyro's unit of angle."""
    size = magnitude(readings[sensors.accelerometer])
    white = np.sqrt([white_variance(channel) for channel in readings])
    # The limits are physical, so they need some sign that the readings are in physical units.
    weighs = 0.7 * GRAVITY < size < 2 * GRAVITY
    if not weighs and not (size < 2 * GRAVITY and radians * white[sensors.gyroscope].max() < 0.05):
        return []
    spread = np.sqrt(_moments(readings)[1])
    moving = []
    for channels, unit, (swing, scatter) in (
        (sensors.gyroscope, radians, _TURNING),
        (sensors.accelerometer, GRAVITY if is_gravity(GRAVITY * size) else 1.0, _SHAKING),
    ):
        for c in channels:
            sudden = readings[c]["swing"] > max(swing / unit, 3 * white[c])
            # A gyro that is merely white and large is more likely in degrees than turning.
            smooth = spread[c] > 2 * white[c] or c in sensors.accelerometer
            if sudden or (weighs and smooth and spread[c] > scatter / unit):
                moving.append(c)
    return sorted(moving)


def _moments(readings: Any) -> Floats:
    return np.array([mean_and_variance(channel) for channel in readings]).T
