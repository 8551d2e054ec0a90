"""Tests of one channel's readings and residues. Thresholds keep false alarms well under 2%."""

from typing import Any, Literal

import numpy as np

MIN_RESIDUES = 40
_MIN_KURTOSIS, _MIN_SKEW = 0.4, 0.25
_SHAPE_LIMIT = 4.0  # standard errors


def effective_count(moments: Any) -> float:
    """The effective number of residues, allowing for forgetting."""
    return moments["weight"] ** 2 / moments["weight_squares"] if moments["second"] > 0 else 0.0


def shape(moments: Any) -> tuple[float, float]:
    """Return the residues' skewness and excess kurtosis."""
    variance = moments["second"] / moments["weight"]
    skew = moments["third"] / moments["weight"] / variance**1.5
    return float(skew), float(moments["fourth"] / moments["weight"] / variance**2 - 3)


def is_non_gaussian(moments: Any) -> bool:
    """Whether skewness or kurtosis is too far from the Gaussian's for chance."""
    count = effective_count(moments)
    if count < MIN_RESIDUES:
        return False
    skew, kurtosis = shape(moments)
    # A sample's kurtosis has a long upper tail of its own, until there are thousands in it.
    allowance = 1 + 8 / np.sqrt(count) * (kurtosis > 0)
    skewed = abs(skew) > max(_SHAPE_LIMIT * np.sqrt(15 / count), _MIN_SKEW)
    return bool(
        skewed or abs(kurtosis) > max(_SHAPE_LIMIT * allowance * np.sqrt(24 / count), _MIN_KURTOSIS)
    )


def coarseness(readings: Any, variance: float) -> tuple[Literal["held", "quantized"] | None, float]:
    """Return what hides the channel's noise, if anything, and how large a variance it could hide.

    Args:
        variance: the channel's estimated R, or NaN.
    """
    repeats, changes, step = readings["repeats"], readings["changes"], readings["step"]
    if repeats + changes < 7:
        return None, 0.0
    if changes < 1e-3:
        return "held", np.inf
    share, mean_square = repeats / (repeats + changes), readings["squares"] / changes
    by_chance = step / np.sqrt(2 * np.pi * mean_square)  # of repeats, from rounding alone
    if share > max(0.4, 2.5 * by_chance) or share > max(0.15, 25 * by_chance):
        return "held", mean_square / 2
    # A steady trend also moves by whole steps, but never repeats.
    on_grid = readings["on_grid"] > 0.9 * changes and share > 0.01
    if share > 0.4 or (on_grid and changes > 12 and variance < step**2 / 8):
        return "quantized", step**2 / 12
    return None, 0.0
