"""Warnings on how the samples arrived."""

import math
from collections.abc import Iterator

from mdm_core._delivery.arrivals import CLASH, LATE
from mdm_core._delivery.timeline import Timeline
from mdm_core._results import Notice

_STRAY_FEW = 6  # rejected samples, as one glitch of a link or a clock leaves


def delivery_notices(timeline: Timeline, oldest: float) -> Iterator[Notice]:
    """`oldest` is the first step that still counts in the estimate."""
    if (jumps := timeline["jumps"]) and timeline["jumped_at"] >= oldest:
        yield Notice(
            "time_jump",
            f"The time stamps jumped {jumps} time(s), last at sample {timeline['jumped_at'] + 1}. "
            "Samples on both sides count, and nothing is carried across. Unless that was a long "
            "pause, check the sender's clock; send seq too, so that resends never depend on it.",
        )
    if dropped := dropped_notice(timeline):
        yield dropped


def dropped_notice(timeline: Timeline) -> Notice | None:
    """Name the commonest cause, if more than a stray few of the latest samples were rejected."""
    lately = timeline.state["dropped"][0].tolist()
    if sum(lately) <= _STRAY_FEW:
        return None
    cause = LATE + lately.index(max(lately))
    if cause == LATE:
        why = _why_late(timeline)
    elif cause == CLASH and not timeline.timed:
        why = (
            "Their numbers had been taken by samples that came without seq. Send seq with every "
            "batch, and give each sender a name."
        )
    elif cause == CLASH and timeline.tracks is not None:
        why = (
            "Their tracks had other readings under the same time stamps. Give each object a label "
            "of its own, or send finer stamps."
        )
    elif cause == CLASH:
        why = (
            "Their time stamps had come before, with other readings. Send finer stamps, or seq "
            "with them. If several devices send the same channel, give each a stream of its own. "
            "If the rows are of several objects, label each with track (--track)."
        )
    else:
        why = (
            "The sender or its clock restarted, and they could not be told from resends of earlier "
            "samples. Send seq, with a new sender name each time that the sender starts."
        )
    count = timeline["late"] + timeline["mistaken"]
    return Notice("samples_dropped", f"{count} samples were not used. {why}")


def _why_late(timeline: Timeline) -> str:
    lag, lateness = timeline["lag"], timeline.lateness
    if not lag > 0:
        return (
            "They came after samples with higher numbers. Send batches in order and wait for each "
            "reply, or send t and set lateness, so that they can be put in order."
        )
    cause = f"They came up to {lag:.3g} s behind the newest sample."
    if lateness and lag <= lateness:
        return (
            f"{cause} That is within the lateness, but only {timeline.capacity} samples can wait. "
            "Have the senders send more often, or fit the whole record afterwards."
        )
    # Twice the lag seen so far leaves room for a longer one. It is rounded up to one digit.
    grain = 10.0 ** math.floor(math.log10(2 * lag))
    return (
        f"{cause} {'Raise' if lateness else 'Set'} lateness to about "
        f"{math.ceil(2 * lag / grain) * grain:g}, or send the samples in order of time."
    )
