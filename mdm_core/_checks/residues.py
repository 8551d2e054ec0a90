"""Warnings on the residues: their shape, size, outliers and jumps. False alarms are under 2%."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdm_core._checks.notices import listed
from mdm_core._gathered import Gathered, Watched
from mdm_core._inputs.spec import Spec
from mdm_core._results import Notice
from mdm_core._shapes.describe import NOTABLE_KURTOSIS, NOTABLE_SKEWNESS
from mdm_core._sums.monitor.scores import effective_count, skew_and_kurtosis

MIN_RESIDUES = 40
_SHAPE_LIMIT = 4.0  # standard errors
_GRAVE_CHANGE = 2.0  # in variance; a filter's covariance is then off by as much
_GRAVE_OUTLIERS = 0.03  # the share of readings beyond which the gate is cutting into real noise
_CATCH_UP = 1000  # samples for which a jump can show in the running means of the scores' size
_MOST_JUMPING = 4  # channels that a warning describes


def _is_non_gaussian(scores: Any) -> bool:
    """Whether skewness or kurtosis is too far from the Gaussian's for chance."""
    count = effective_count(scores)
    if count < MIN_RESIDUES:
        return False
    skew, kurtosis = skew_and_kurtosis(scores)
    # A sample's kurtosis has a long upper tail of its own, until there are thousands in it.
    allowance = 1 + 8 / np.sqrt(count) * (kurtosis > 0)
    skewed = abs(skew) > max(_SHAPE_LIMIT * np.sqrt(15 / count), NOTABLE_SKEWNESS)
    chance = _SHAPE_LIMIT * allowance * np.sqrt(24 / count)
    return bool(skewed or abs(kurtosis) > max(chance, NOTABLE_KURTOSIS))


def residue_notices(gathered: Gathered) -> Iterator[Notice]:
    spec, channels, oldest = gathered.plan.spec, gathered.channels, gathered.oldest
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


def jump_notice(gathered: Gathered) -> Iterator[Notice]:
    """For an estimate that has a `filter`."""
    jumping = [c for c in gathered.channels if c.jumps["count"]]
    if not (jumping := [c for c in jumping if c.jumps["at"].max() > gathered.oldest]):
        return
    causes = [_describe_jumps(gathered, c.name, c.jumps) for c in jumping[:_MOST_JUMPING]]
    if more := len(jumping[_MOST_JUMPING:]):
        causes.append(f"{more} more channel(s) jumped too.")
    followed = gathered.follows_jumps or not gathered.jumps.squares.any()
    remedy = (
        "A shift that lasts is not a bad reading, so `filter` has a Q that follows these. "
        "`mdm filter` and run_filter follow each at once, and smooth more in between."
        if followed
        else "`filter` does not allow for them: let your filter open its covariance at a jump."
    )
    yield Notice("jumps", " ".join([*causes, remedy]), "note" if followed else "serious")


def _describe_jumps(gathered: Gathered, name: str, jumps: Any) -> str:
    period, told = gathered.evidence.period if gathered.time_unit == "s" else None, []
    for at, step, kick in sorted(zip(jumps["at"], jumps["step"], jumps["kick"], strict=True)):
        if at > gathered.oldest:
            rate = f"{kick / (period or 1):+.3g} per {'s' if period else 'sample'} in its rate"
            sizes = [f"{step:+.3g}"] * bool(step) + [rate] * bool(kick)
            told.append(f"{' and '.join(sizes)} at sample {at}")
    if gathered.timeline.tracks is not None:
        told[-1] += " (counting track by track)"
    count = int(jumps["count"])
    some = ", among them" if count > len(told) else ":"
    return f"{name} jumped {'once' if count == 1 else f'{count} times'}{some} {', '.join(told)}."
