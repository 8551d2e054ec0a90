"""Tests of one channel's readings and residues. Thresholds keep false alarms well under 2%."""

from typing import Any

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
