"""What is true of every IMU: its range of rates, its two sensors, gravity, and its units."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks.notices import listed
from mdm_core._inputs.spec import Spec
from mdm_core._results import Notice
from mdm_core._steps.readings import mean_and_variance, white_variance

_GRAVITY = 9.81
_PERIODS = (1e-5, 1.0)  # seconds
_GYRO = re.compile(r"gyr|angular_?(v|r)|omega|(?<![a-z])([gw][_. ]?[xyz]|rate)(?![a-z])")
_ACCELEROMETER = re.compile(r"acc|force|(?<![a-z])[af][_. ]?[xyz](?![a-z])")
# Motion, in rad/s and m/s². Within a few dozen samples no sensor's bias moves by the first
# figure, and over a whole record no noise is as large as the second.
_TURNING, _SHAKING = (0.03, 0.2), (0.3, 1.0)
# Several times those of the poorest gyros: rad/s/√Hz, and rad/s at rest.
_MOST_DENSITY, _MOST_BIAS = 5e-3, 0.5
_FIRST, _LAST = [0, 1, 2], [3, 4, 5]


def rate_fault(period: float | None) -> str | None:
    """Return the cause and the remedy if no IMU is sampled at this interval."""
    if period is None or _PERIODS[0] <= period <= _PERIODS[1]:
        return None
    return (
        f"The samples are {period:.4g} s apart, and no IMU runs at {1 / period:.4g} Hz. Give the "
        "stamps' unit with time_unit (--time-unit ms, us or ns), or the interval in seconds "
        "with dt (--dt)."
    )


def named_gyro(names: Sequence[str] | None) -> list[int] | None:
    """Return the gyro's three channels, if either sensor's names tell them, past a shared path."""
    paths = [name.lower().split(".") for name in names or ()]
    lower = [".".join(p for p in path if not all(p in other for other in paths)) for path in paths]
    forces = [c for c, name in enumerate(lower) if _ACCELEROMETER.search(name)]
    rates = [c for c, name in enumerate(lower) if _GYRO.search(name) and c not in forces]
    return other_three(forces) if len(forces) == 3 else rates if len(rates) == 3 else None


def other_three(channels: Sequence[int]) -> list[int]:
    return [c for c in range(6) if c not in channels]


def _is_gravity(size: float) -> bool:
    return 0.85 * _GRAVITY < size < 1.15 * _GRAVITY


class Imu:
    """Six channels' readings, told apart by name, else by where gravity is, else by their order."""

    def __init__(self, spec: Spec, names: Sequence[str], readings: Any) -> None:
        self._spec, self._names, self._readings = spec, names, readings
        self._means, self._variances = np.array([mean_and_variance(c) for c in readings]).T
        self._white = np.sqrt([white_variance(channel) for channel in readings])
        self._radians = np.pi / 180 if spec.angle_unit == "deg" else 1.0  # in the gyro's unit
        by_gravity = (
            other_three(three)
            for unit in (1.0, _GRAVITY)  # m/s², then g
            for three in (_LAST, _FIRST)
            if _is_gravity(unit * self._length(three))
        )
        self.gyro = named_gyro(spec.channels) or next(by_gravity, _FIRST)
        self._accelerometer = other_three(self.gyro)
        self._weight = self._length(self._accelerometer)

    def mistakes(self, period: float | None) -> list[str]:
        unnamed_and_swapped = self._spec.channels is None and self.gyro == _LAST
        order = (
            "Gravity is in the first three channels, which the preset imu calls the gyro's. "
            "Name the channels (channels, or a header row), or put the gyro first (--columns)."
        )
        return list(filter(None, [rate_fault(period), order if unnamed_and_swapped else None]))

    def motion(self) -> Notice | None:
        # The limits are physical, so they need some sign that the readings are in physical units.
        weighs = 0.7 * _GRAVITY < self._weight < 2 * _GRAVITY
        quiet = self._radians * self._white[self.gyro].max() < 0.05
        if not weighs and not (self._weight < 2 * _GRAVITY and quiet):
            return None
        force_unit = _GRAVITY if _is_gravity(_GRAVITY * self._weight) else 1.0
        moving = []
        for c, name in enumerate(self._names):
            is_gyro, white, spread = c in self.gyro, self._white[c], self._variances[c] ** 0.5
            unit, (swing, scatter) = (
                (self._radians, _TURNING) if is_gyro else (force_unit, _SHAKING)
            )
            sudden = self._readings[c]["swing"] > max(swing / unit, 3 * white)
            # A gyro that is merely white and large is more likely in degrees than turning.
            smooth = spread > 2 * white or not is_gyro
            if sudden or (weighs and smooth and spread > scatter / unit):
                moving.append(name)
        if not moving:
            return None
        return Notice(
            "not_at_rest",
            f"{listed(moving)}: the readings show motion, which the preset imu counts as noise. "
            "Record the IMU lying still, or cut the record to a still stretch. If it was still "
            'and the gyro reads degrees, set angle_unit to "deg" (--angle-unit deg).',
        )

    def unit_fault(self, densities: Floats) -> str | None:
        """Return the cause and the remedy if the sensors are not in m/s² and the spec's unit."""
        if not self._readings["inner"].any():
            return None
        names, weight = ", ".join(self._names[c] for c in self._accelerometer), self._weight
        gyro_weighs = _is_gravity(self._length(self.gyro)) and self._is_steady(self.gyro)
        if gyro_weighs and not _is_gravity(weight):
            return (
                f"by their names {names} are the accelerometer, but gravity is in the other "
                "three channels. Correct the names."
            )
        # A sensor's three axes are about equally noisy.
        alike = all(axes.max() < 2 * axes.min() for axes in (self._white[::2], self._white[1::2]))
        alternate = alike and self._white.max() > 4 * self._white.min()
        if alternate and not named_gyro(self._spec.channels):
            return (
                "the channels seem to alternate between gyro and accelerometer. Name them "
                "gx, gy, gz, ax, ay and az, or give the gyro's three first (--columns)."
            )
        if _is_gravity(weight):  # a real IMU, then, and not noise in units of its own
            return self._gyro_fault(densities[self.gyro].max())
        in_g = _is_gravity(_GRAVITY * weight)
        if in_g or weight > 100 or (weight > 1 and self._is_steady(self._accelerometer)):
            return (
                f"the accelerometer reads {weight:.4g} at rest, so it is not in m/s², which "
                f"this format needs. Convert {names}{': multiply by 9.81' if in_g else ''}."
            )
        return None

    def _gyro_fault(self, density: float) -> str | None:
        unit, bias = self._spec.angle_unit, np.abs(self._means[self.gyro]).max()
        if not (self._radians * density > _MOST_DENSITY or self._radians * bias > _MOST_BIAS):
            return None
        if self.motion():
            remedy = "The record shows motion (not_at_rest): record the IMU lying still."
        elif unit == "rad":
            remedy = 'If it reads deg/s, set angle_unit to "deg" (--angle-unit deg).'
        else:
            remedy = "If it reads counts, convert them."
        return (
            f"no gyro at rest has a noise density of {density:.3g} {unit}/s/√Hz and a bias of "
            f"{bias:.3g} {unit}/s. {remedy}"
        )

    def _length(self, three: list[int]) -> float:
        """The root mean square length of three channels' vector, which turning does not change."""
        return float(np.sqrt((self._means**2 + self._variances)[three].sum()))

    def _is_steady(self, three: list[int]) -> bool:
        """Whether three channels' vector stands well clear of its own noise."""
        return bool((self._means[three] ** 2).sum() > 100 * self._variances[three].sum())
