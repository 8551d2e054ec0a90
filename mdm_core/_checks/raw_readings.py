"""Warnings about the raw readings: what hides their noise, and what they were mistaken for.

Each names the option that mends it, as a field of the spec and as a flag of the command.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from mdm_core._checks.imu import Imu
from mdm_core._checks.notices import listed
from mdm_core._inputs.spec import Spec, preset_of
from mdm_core._results import Notice
from mdm_core._steps.readings import STUCK_STREAK, mean_and_variance, white_variance

Coarseness = Literal["held", "quantized"] | None

_MIN_READINGS = 8
_FAR = 8.0  # standard deviations of the other readings, and steps of their resolution
# Noise does not hit one value this often and none near it, so then one deviation is far enough.
_OFTEN = 6
_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])")
_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng|longitude)(?![a-z])")
# A car's lateral and longitudinal motion is shortened to lat and lon too.
_NOT_DEGREES = re.compile(r"acc|vel|speed|err|(?<![a-z])m(?![a-z])")
_ACCURACY = re.compile(r"(?<![a-z])([hvpg]?dop|ep[hv]|[hv]_?acc|sigma)(?![a-z])|accuracy")
_FREQUENCY = re.compile(r"freq|(?<![a-z])[kmg]?hz(?![a-z])")


class RawChannel(NamedTuple):
    name: str
    readings: Any  # its record of READINGS
    coarse: Coarseness


class _Code(NamedTuple):
    text: str
    times: int
    channel: str


def coarseness(readings: Any, variance: float) -> tuple[Coarseness, float]:
    """Return what hides the channel's noise, if anything, and how large a variance it could hide.

    Args:
        variance: the channel's estimated R, or NaN.
    """
    repeats, changes, step = readings["repeats"], readings["changes"], readings["step"]
    if repeats + changes < _MIN_READINGS - 1:
        return None, 0.0
    if changes < 1e-3:
        return "held", np.inf
    share, mean_square = repeats / (repeats + changes), readings["squares"] / changes
    by_chance = step / np.sqrt(2 * np.pi * mean_square)  # of repeats, from rounding alone
    if share > max(0.4, 2.5 * by_chance) or share > max(0.15, 25 * by_chance):
        return "held", mean_square / 2
    # A steady trend also moves by whole steps, but never repeats.
    on_grid = readings["on_grid"] > 0.9 * changes and share > 0.01
    # A signal that moves by many steps at a time turns its rounding into white noise, which R
    # takes in like any other. If that R is 0, it is because the signal is smooth.
    slow = mean_square < (2 * step) ** 2
    if share > 0.4 or (on_grid and slow and changes > 12 and variance < step**2 / 8):
        return "quantized", step**2 / 12
    return None, 0.0


def reading_notices(
    spec: Spec, channels: Sequence[RawChannel], oldest: float, period: float | None
) -> list[Notice]:
    """Return at most one warning of each code. It names the cause, so it replaces a general one.

    Args:
        channels: in the model's order.
        oldest: the number of the last sample that the estimate has forgotten.
        period: seconds between samples.
    """
    # Readings that were converted to metres no longer show the user's code.
    codes = [] if spec.coordinates else [code for c in channels for code in _codes(c, oldest)]
    # A streak of codes is not a stuck sensor.
    coded = {code.channel for code in codes}
    others = [c for c in channels if c.name not in coded]
    notices = [*_missing(codes), *_hidden_noise(others, oldest, spec.outliers != "keep")]
    if all(channel.readings["seen"] < _MIN_READINGS for channel in channels):
        return notices
    mistakes = [*_degrees(spec, channels), *_accuracy(spec, channels), *_frequency(spec, channels)]
    if spec.model.preset == "imu":
        imu = Imu(spec, [c.name for c in channels], np.array([c.readings for c in channels]))
        mistakes += imu.mistakes(period)
        if not codes and (motion := imu.motion()):
            notices.append(motion)
    return [*notices, Notice("model_mismatch", " ".join(mistakes))] if mistakes else notices


def _hidden_noise(
    channels: Sequence[RawChannel], oldest: float, rejected: bool
) -> Iterator[Notice]:
    """`rejected` says whether a long streak of one value is left out of the estimate."""
    held = [c.name for c in channels if c.coarse == "held"]
    stuck = [c.name for c in channels if c.readings["stuck_at"] > oldest]
    if held:
        yield Notice(
            "stuck_values",
            f"{listed(held)}: readings repeat far more often than noise would allow, which hides "
            "the noise from R. Send each reading once, when it is taken, or null in between.",
        )
    elif stuck:
        # While it lasts, a filter is fed a dead value.
        lasts = any(c.name in stuck and c.readings["run"] >= STUCK_STREAK for c in channels)
        yield Notice(
            "stuck_values",
            f"{listed(stuck)}: the same value came more than {STUCK_STREAK} times in a row, which "
            "says nothing of the noise. Check the sensor, and send null while it is not measuring.",
            "note" if rejected and not lasts else "serious",
        )
    if coarse := [c for c in channels if c.coarse == "quantized"]:
        steps = listed([f"{c.readings['step']:.3g} ({c.name})" for c in coarse])
        yield Notice(
            "quantized",
            f"Readings move in steps of {steps}, too coarse to show the noise. "
            "Log more digits, or give the filter an R of at least step²/12.",
        )


def _codes(channel: RawChannel, oldest: float) -> Iterator[_Code]:
    """A code is a channel's lowest or highest value, when it recurs far from all the others."""
    readings = channel.readings
    if readings["inner"] < _MIN_READINGS:
        return
    scatter = mean_and_variance(readings)[1] ** 0.5
    for side, count in enumerate(readings["extreme_count"].tolist()):
        value = float(readings["extreme"][side])
        gap = abs(value - readings["inner_extreme"][side])
        least = max((1.0 if count >= _OFTEN else _FAR) * scatter, _FAR * readings["step"])
        if count > 1 and readings["extreme_at"][side] > oldest and gap > least:
            yield _Code(repr(value).removesuffix(".0"), count, channel.name)


def _missing(codes: Sequence[_Code]) -> Iterator[Notice]:
    if codes:
        where = listed(
            [f"{code.text} comes {code.times} times in {code.channel}" for code in codes]
        )
        # After a space, a command line would take -1e+30 for an option.
        flags = {f"--missing{'=' if 'e' in code.text else ' '}{code.text}" for code in codes}
        yield Notice(
            "outliers",
            f"{where}, far from every other reading. That looks like a code for a missing value. "
            f"Send null in its place, or read the file with {' '.join(sorted(flags))}.",
        )


def _words(name: str) -> str:
    """Lower case, with camelCase taken apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _degrees(spec: Spec, channels: Sequence[RawChannel]) -> Iterator[str]:
    if spec.coordinates or not spec.model.preset or len(channels) < 2:
        return

    def named(pattern: re.Pattern[str], limit: float) -> RawChannel | None:
        fitting = (c for c in channels if abs(mean_and_variance(c.readings)[0]) <= limit)
        return next((c for c in fitting if pattern.search(_words(c.name))), None)

    remedy = (
        'For metres, set coordinates to "geodetic" (--coordinates geodetic), with latitude first '
        "and longitude second."
    )
    latitude, longitude = named(_LATITUDE, 90), named(_LONGITUDE, 360)
    pair = [c for c in (latitude, longitude) if c and not _NOT_DEGREES.search(_words(c.name))]
    if len(pair) == 2:
        yield (
            f"{pair[0].name} and {pair[1].name} are a latitude and a longitude, so these "
            f"variances are in degrees². {remedy}"
        )
    elif preset_of(spec).is_tracker and _look_like_degrees(spec, channels[:2]):
        yield (
            f"{channels[0].name} and {channels[1].name} look like a latitude and a longitude. "
            f"If so, these variances are in degrees². {remedy}"
        )


def _look_like_degrees(spec: Spec, pair: Sequence[RawChannel]) -> bool:
    """Far from the origin for all that they move, by steps that would be metres on the Earth."""
    if spec.channels and all(re.match("[xy]$|east|north", c.name.lower()) for c in pair):
        return False
    means, variances = np.abs([mean_and_variance(c.readings) for c in pair]).T
    steps = np.sqrt([white_variance(c.readings) for c in pair])
    in_range = 10 < means.max() <= 180 and 0.01 < means.min() <= 85
    return bool(in_range and variances.max() < 1 and 1e-9 < steps.min() <= steps.max() < 3e-4)


def _accuracy(spec: Spec, channels: Sequence[RawChannel]) -> Iterator[str]:
    figures = [c for c in channels if _ACCURACY.search(_words(c.name))]
    if spec.model.preset and 0 < len(figures) < len(channels):
        name = figures[0].name
        if figures[0].readings["extreme"][0] >= 0:
            yield (
                f"{name} is the sensor's own accuracy figure, but it is fitted as a channel. "
                f"Give it as sigma (--sigma {name}), and it scales each sample's R."
            )


def _frequency(spec: Spec, channels: Sequence[RawChannel]) -> Iterator[str]:
    if spec.model.preset != "clock":
        return
    names = []
    for name, readings, _ in channels:
        mean, variance = mean_and_variance(readings)
        # A phase wanders off, by the sum of its changes. A frequency stays by its nominal value.
        stays = variance < white_variance(readings) * max(readings["seen"] / 100, 2)
        oscillator = mean > 1e3 and np.sqrt(variance) < mean * (1e-6 if stays else 1e-8)
        mains = min(abs(mean - 50), abs(mean - 60)) < 0.05 and variance < 0.1**2
        in_words = _FREQUENCY.search(name.lower()) and "phase" not in name.lower()
        if in_words or oscillator or mains:
            names.append(f"{name} (near {mean:.6g})")
    if names:
        yield (
            f"{listed(names)} looks like a frequency, but the preset clock takes a phase: a time "
            "error in seconds. Fit a frequency with the preset level (--preset level)."
        )
