"""The warnings, each with its cause and its remedy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import residues
from mdm_core._estimate.results import Notice
from mdm_core._inputs.spec import Spec
from mdm_core._steps.readings import STUCK_RUN

_COSTLY_LOSS = 6.0  # variance of a window over that of the unbounded one
_DISAGREEMENT = 6.0
_HALF_LIVES = 8  # after which an event has left the estimate


class Channel(NamedTuple):
    name: str
    readings: Any
    gate: Any
    moments: Any
    coarse: str | None


def listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def window_notice(
    window: int, names: list[str], loss: Floats, needed: int | None
) -> Iterator[Notice]:
    """`loss` is each parameter's variance over the unbounded window's; infinite if it has none."""
    remedy = 'Use the method "efficient" with the window "auto".'
    if lost := [names[i] for i in np.flatnonzero(np.isinf(loss))]:
        longer = f"L = {needed}" if needed and needed > window else "a longer one"
        cause = f"A window of {window} cannot identify {listed(lost)}; {longer} can."
        yield Notice("window_too_short", f"{cause} {remedy}")
    elif (loss > _COSTLY_LOSS).any():
        worst = int(loss.argmax())
        yield Notice(
            "window_too_short",
            f"With a window of {window}, the standard error of {names[worst]} is "
            f"{np.sqrt(loss[worst]):.3g} times what the same samples allow. {remedy}",
        )


def boundary_notice(names: list[str]) -> Notice:
    return Notice(
        "at_boundary",
        f"The raw estimate is not positive semidefinite, so {listed(names)} was constrained. "
        "Some of this noise is too small to tell from zero: read the intervals, collect more "
        "samples, or declare it known.",
    )


def disagreement_notice(errors: float) -> Iterator[Notice]:
    """`errors` is how far a sliding window's α is from the unbounded one's."""
    if errors > _DISAGREEMENT:
        yield Notice(
            "model_mismatch",
            f"The window's estimate is {errors:.0f} standard errors from the unbounded window's. "
            "Either the model does not describe the data, or its channels or states differ too "
            'much in scale for a sliding window. Use "efficient" with the window "auto".',
        )


def stream_notices(
    spec: Spec, channels: list[Channel], samples: int, jumps: int, jumped_at: int
) -> Iterator[Notice]:
    half_life = None if spec.half_life == "auto" else spec.half_life
    oldest = max(samples - _HALF_LIVES * half_life, 0) if half_life else 0
    yield from _shape_notice(channels, oldest)
    yield from _outlier_notice(spec, [c for c in channels if c.gate["outlier_at"] > oldest])
    yield from _reading_notices(channels, oldest)
    if changed := [c for c in channels if c.moments["changed_at"] > oldest]:
        remedy = (
            f"The estimate follows it within a few half-lives of {half_life:g} samples."
            if half_life
            else "The estimate averages old and new: set half_life to follow it, or reset."
        )
        names = listed([c.name for c in changed])
        yield Notice("noise_changed", f"The size of the noise on {names} has changed. {remedy}")
    if jumps and jumped_at >= oldest:
        yield Notice(
            "time_jump",
            f"The time stamps jumped {jumps} time(s), last at sample {jumped_at + 1}. Samples on "
            "both sides count, and nothing is carried across. Unless that was a long pause, check "
            "the sender's clock; send seq too, so that resends never depend on it.",
        )


def _shape_notice(channels: list[Channel], oldest: float) -> Iterator[Notice]:
    # While the weights catch up with a change, the residues are heavy-tailed.
    changing = {c.name for c in channels if c.moments["changed_at"] > oldest}
    if odd := [
        c for c in channels if c.name not in changing and residues.is_non_gaussian(c.moments)
    ]:
        skew, kurtosis = residues.shape(odd[0].moments)
        yield Notice(
            "non_gaussian",
            f"The residues of {listed([c.name for c in odd])} are not Gaussian (skewness "
            f"{skew:.2f}, excess kurtosis {kurtosis:.2f}). The estimates and intervals allow for "
            "that; a filter that uses them should not trust Gaussian gates or confidence bounds.",
        )


def _outlier_notice(spec: Spec, channels: list[Channel]) -> Iterator[Notice]:
    if not channels:
        return
    count = sum(int(c.gate["outliers"]) for c in channels)
    fate = (
        'and left out. Check the sensor; if they are real noise, set outliers to "keep".'
        if spec.outliers == "reject"
        else 'and are in the estimate. If they are faults, set outliers to "reject".'
    )
    names = listed([c.name for c in channels])
    yield Notice("outliers", f"{count} reading(s) of {names} were far outside the noise, {fate}")


def _reading_notices(channels: list[Channel], oldest: float) -> Iterator[Notice]:
    held = [c.name for c in channels if c.coarse == "held"]
    stuck = [c.name for c in channels if c.readings["stuck_at"] > oldest]
    if held:
        yield Notice(
            "stuck_values",
            f"{listed(held)}: readings repeat far more often than noise would allow, which hides "
            "the noise from R. Send each reading once, when it is taken, or null in between.",
        )
    elif stuck:
        yield Notice(
            "stuck_values",
            f"{listed(stuck)}: the same value came more than {STUCK_RUN} times in a row, which "
            "says nothing of the noise. Check the sensor, and send null while it is not measuring.",
        )
    if coarse := [c for c in channels if c.coarse == "quantized"]:
        steps = listed([f"{c.readings['step']:.3g} ({c.name})" for c in coarse])
        yield Notice(
            "quantized",
            f"Readings move in steps of {steps}, too coarse to show the noise. "
            "Log more digits, or give the filter an R of at least step²/12.",
        )
