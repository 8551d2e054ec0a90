"""Warnings on the residues' shape and size. Thresholds keep false alarms well under 2%."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mdm_core._checks.notices import listed
from mdm_core._inputs.spec import Spec
from mdm_core._results import Notice
from mdm_core._shapes.describe import NOTABLE_KURTOSIS, NOTABLE_SKEWNESS

MIN_RESIDUES = 40
_SHAPE_LIMIT = 4.0  # standard errors
_GRAVE_CHANGE = 2.0  # in variance; a filter's covariance is then off by as much
_GRAVE_OUTLIERS = 0.03  # the share of readings beyond which the gate is cutting into real noise
_CATCH_UP = 1000  # samples for which a jump can show in the running means of the scores' size


class Watched(NamedTuple):
    """What the recursion has kept of one channel."""

    name: str
    gate: Any
    scores: Any
    jumps: Any


def effective_count(scores: Any) -> float:
    """The effective number of residues, allowing for forgetting."""
    return scores["weight"] ** 2 / scores["weight_squares"] if scores["second"] > 0 else 0.0


def skew_and_kurtosis(scores: Any) -> tuple[float, float]:
    """Return the residues' skewness and excess kurtosis."""
    variance = scores["second"] / scores["weight"]
    skew = scores["third"] / scores["weight"] / variance**1.5
    return float(skew), float(scores["fourth"] / scores["weight"] / variance**2 - 3)


def _is_non_gaussian(scores: Any) -> bool:
    """Whether skewness or kurtosis is too far from the Gaussian's for chance."""
    count = effective_count(scores)
    if count < MIN_RESIDUES:
        return False
    skew, kurtosis = skew_and_kurtosis(scores)
    # A sample's kurtosis has a long upper tail of its own, until there are thousands in it.
    allowance = 1 + 8 / np.sqrt(count) * (kurtosis > 0)
    skewed = abs(skew) > max(_SHAPE_LIMIT * np.sqrt(15 / count), NOTABLE_SKEWNESS)
    return bool(
        skewed
        or abs(kurtosis) > max(_SHAPE_LIMIT * allowance * np.sqrt(24 / count), NOTABLE_KURTOSIS)
    )


def residue_notices(spec: Spec, channels: list[Watched], oldest: float) -> Iterator[Notice]:
    """`oldest` is the number of the last sample that the estimate has forgotten."""
    yield from _shape_notice(spec, channels, oldest)
    yield from _outlier_notice(spec, [c for c in channels if c.gate["outlier_at"] > oldest])
    yield from _change_notice(spec, [c for c in channels if _has_changed(c, oldest)])


def _has_changed(channel: Watched, oldest: float) -> bool:
    """The scores are large while a filter catches up with a jump, which is no change of noise."""
    scores, named = channel.scores, channel.jumps["at"]
    if scores["changed_at"] <= oldest:
        return False
    since = scores["changed_at"] - named[named > 0]
    after_one = channel.jumps["count"] > len(since) or ((since >= 0) & (since < _CATCH_UP)).any()
    return bool(not after_one or scores["lasting_at"] > oldest)


def _change_notice(spec: Spec, channels: list[Watched]) -> Iterator[Notice]:
    """It is serious while the estimate is far from the noise of the latest few hundred samples."""
    if not channels:
        return
    if spec.half_life is None:
        remedy = 'The estimate averages old and new: set half_life to "auto" to follow it.'
    elif spec.half_life == "auto":
        remedy = "The estimate follows it."
    else:
        remedy = f"The estimate follows it within a few half-lives of {spec.half_life:g} samples."
    ratios = np.array([c.scores["recent_size"][1:] / c.scores["size"] for c in channels]) ** 2
    grave = ratios.max() > _GRAVE_CHANGE or ratios.min() < 1 / _GRAVE_CHANGE
    cause = f"The size of the noise on {listed([c.name for c in channels])} has changed."
    yield Notice("noise_changed", f"{cause} {remedy}", "serious" if grave else "note")


def _shape_notice(spec: Spec, channels: list[Watched], oldest: float) -> Iterator[Notice]:
    # While the weights catch up with a change, the residues are heavy-tailed.
    changing = {c.name for c in channels if c.scores["changed_at"] > oldest}
    if odd := [c for c in channels if c.name not in changing and _is_non_gaussian(c.scores)]:
        skew, kurtosis = skew_and_kurtosis(odd[0].scores)
        whose = "The findings say" if spec.moments else 'Set "moments": true (--moments) to learn'
        yield Notice(
            "non_gaussian",
            f"The residues of {listed([c.name for c in odd])} are not Gaussian (skewness "
            f"{skew:.2f}, excess kurtosis {kurtosis:.2f}). The estimates and intervals allow for "
            "that; a filter that uses them should not trust Gaussian gates or confidence bounds. "
            f"{whose} whether the sensor or the process is the cause.",
            "note",
        )


def _outlier_notice(spec: Spec, channels: list[Watched]) -> Iterator[Notice]:
    if not channels:
        return
    count = sum(int(c.gate["outliers"]) for c in channels)
    fate = (
        'and left out. Check the sensor; if they are real noise, set outliers to "keep".'
        if spec.outliers == "reject"
        else 'and are in the estimate. If they are faults, set outliers to "reject".'
    )
    names = listed([c.name for c in channels])
    cause = f"{count} reading(s) of {names} were far outside the noise"
    many = any(c.gate["outliers"] > _GRAVE_OUTLIERS * c.scores["seen"] + 1 for c in channels)
    grave = many or spec.outliers == "keep"  # one that is kept can outweigh all the other readings
    yield Notice("outliers", f"{cause}, {fate}", "serious" if grave else "note")
