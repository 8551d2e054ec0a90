"""Step from one used sample to the next: the interval, what was missed, and jumps of the clock."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._delivery.arrivals import (
    CLASH,
    DUPLICATE,
    JOINS,
    MAX_SEQ,
    NEW,
    NUMBER,
    OWN_E,
    OWN_F,
    OWN_G,
    OWN_H,
    STAMP,
    elapsed,
    same_channels,
    same_readings,
)
from mdm_core._jit import compiled, inlined

NEAR = 16  # intervals within which a step is no pause
FAR = 1000  # intervals beyond which a step may be a wrong clock or a wrong number
RECENT = 16  # stamps that are known one by one, and whose intervals give the median
FEW_STAMPS = 4  # up to so many, one wrong stamp can set the median
_PARTS = 4  # rows of one stamp whose resends are recognised
# A buffer that is read out, as over USB or Bluetooth, holds less than this. Longer is a pause.
_LONGEST_BURST, _LONGEST_BURST_NS = 256, 1e9
MOST_PERIODS = 1e15  # in one interval, so that a float64 still counts them exactly
Pace = tuple[bool, float, bool]  # of a model: whether it is continuous, its dt or 0, any input

POSITION = np.dtype(
    [
        ("steps", "<i8"),  # samples handed on; those that were merged count once
        ("missed", "<i8"),
        ("jumps", "<i8"),
        ("jumped_at", "<i8"),  # `steps` at the latest jump
        ("began_at", "<i8"),  # `steps` at the latest restart of a sender or of the clock
        ("number", "<i8"),  # the last sample's, and its sender
        ("sender", "<u4"),
        ("stamped", "?"),  # whether the last sample had a time
        ("shared", "?"),  # whether a stamp has ever come with two readings of one channel
        ("stamps", "<i8"),  # how many distinct ones were used
        ("last", "<i8"),
        ("highest", "<i8"),
        ("channels", "<i8"),  # read at `last`
        ("parts", "<u4", _PARTS),  # fingerprints of the latest samples at `last`
        ("recent", "<i8", RECENT),  # a ring of stamps
        ("typical", "<f4"),  # the median interval, refreshed now and then
        ("longest", "<f4"),
        ("covered", "<f8"),  # time without the pauses, and the periods in it
        ("periods", "<i8"),
        ("paused_at", "<i8"),  # `stamps` at the latest long interval
    ]
)


@inlined
def usual_interval(position: Any) -> float:
    """In nanoseconds, or 0 while unknown. Where stamps come in bursts, the median is too short."""
    return max(position.typical, position.covered / max(position.periods, 1))


@inlined
def recent_stamp(position: Any, back: int) -> int:
    return position.recent[(position.stamps - 1 - back) % RECENT]


@compiled
def shortest_interval(position: Any) -> float:
    shortest = np.inf
    for i in range(min(position.stamps, RECENT) - 1):
        step = _recent_interval(position, i)
        if step > 0:
            shortest = min(shortest, step)
    return shortest


@inlined
def _recent_interval(position: Any, back: int) -> float:
    return elapsed(recent_stamp(position, back), recent_stamp(position, back + 1))


@compiled
def _median_interval(position: Any) -> float:
    """The lower median of those that rise, found by counting: a kernel has no room to sort."""
    count, below, median = min(position.stamps, RECENT) - 1, 0.0, np.inf
    for i in range(count):
        step, rising, within = _recent_interval(position, i), 0, 0
        if below < step < median:
            for j in range(count):
                other = _recent_interval(position, j)
                rising, within = rising + (other > 0), within + (0 < other <= step)
            below, median = (below, step) if 2 * within >= rising else (step, median)
    return median if median < np.inf else 0.0


@compiled
def advance(
    position: Any,
    labels: Any,
    z: Floats,
    intervals: Floats,
    pace: Pace,
    stamps: bool | None,
    restarted: bool,
    reordered: bool,
) -> None:
    """Fill in the intervals of the samples that are still NEW, and judge those that share a stamp.

    Args:
        stamps: whether they have any. With None, the code for stamps is not even compiled.
        restarted: whether the first of them begins a sender's run.
        reordered: whether they were sorted by time, and may be of several senders.
    """
    (continuous, period, has_input), stamped = pace, False if stamps is None else stamps
    for k in range(len(labels)):
        label = labels[k]
        if label.verdict[STAMP] != NEW:
            continue
        t, number, missed, seconds = label.key[STAMP], label.key[NUMBER], 0, np.nan
        follows = label.sender == position.sender and number > position.number >= 0
        if follows:
            missed = number - position.number - 1
        position.number, position.sender = number, label.sender
        jumped = False
        if stamps is not None and stamped:
            step = elapsed(t, position.last) if position.stamps else np.nan
            # Numbers that were sorted by time, or leap far, may skip more than time had room for.
            if step > 0 and missed and (reordered or missed > FAR):
                room = step / position.typical if position.typical else 0.0
                missed = min(missed, int(min(max(np.rint(room) - 1, 0), MOST_PERIODS)))
            if step == 0:
                label.verdict[STAMP] = _share_stamp(position, label, z[k], reordered and k > 0)
                if label.verdict[STAMP] >= DUPLICATE:
                    continue
            else:
                jumped = _enter_stamp(position, label, step, missed)
            seconds = step / 1e9 if position.stamped else np.nan
        if label.verdict[STAMP] == JOINS:
            intervals[k] = 0.0
            continue
        # A sample that is missed takes its input and its matrices with it.
        driven = has_input or label.own & (OWN_F | OWN_G | OWN_E) != 0
        # A sender that restarts was away for an unknown time. Short runs are joined all the same,
        # or a job that sends one sample each time it starts would never get an estimate.
        away = restarted and position.steps - position.began_at >= NEAR and (driven or not stamped)
        if jumped or away or position.steps == 0:
            intervals[k] = np.nan
        elif seconds == 0 and not follows:  # the same instant, unless a number says it is the next
            intervals[k] = 0.0
        else:
            dt = 0.0 if label.own & OWN_F else period  # its own F spans the whole interval
            intervals[k] = _interval(position, missed, seconds, continuous, dt, driven)
        if jumped:
            position.jumps, position.jumped_at = position.jumps + 1, position.steps
        if restarted or jumped:
            position.began_at, restarted = position.steps, False
        position.steps += 1
        position.stamped = stamped


@compiled
def repeats_last(position: Any, label: Any) -> bool:
    """Whether a sample with the last stamp is a resend, as far as fingerprints can tell."""
    comparable = False
    for part in position.parts:
        if same_readings(part, label.fingerprint):
            return True
        comparable |= same_channels(part, label.fingerprint)
    # With nothing to compare it to, a row that adds no channel is most likely a resend.
    apart = label.key[NUMBER] >= 0 or label.own & OWN_H
    return not (comparable or apart or label.channels & ~position.channels)


@compiled
def _share_stamp(position: Any, label: Any, z: Floats, may_join: bool) -> int:
    """Return the verdict on a sample with the same stamp as the last."""
    if repeats_last(position, label):
        return DUPLICATE
    repeated = label.channels & position.channels
    if label.key[NUMBER] >= 0 or label.own & OWN_H:  # a sample in its own right
        position.shared |= repeated != 0
        # A second reading under a coarse stamp is a period of the sensor, though no time passed.
        position.periods += repeated != 0 and position.stamps >= RECENT
    elif repeated == label.channels:
        position.shared = True
        return CLASH
    else:
        for c in range(len(z)):
            z[c] = np.nan if repeated >> c & 1 else z[c]
        repeated = 0
    for i in range(_PARTS - 1, 0, -1):
        position.parts[i] = position.parts[i - 1]
    position.parts[0] = label.fingerprint
    position.channels |= label.channels
    return JOINS if may_join and not repeated else NEW


@inlined
def _enter_stamp(position: Any, label: Any, step: float, missed: int) -> bool:
    """Move on to a new stamp, and return whether the clock has jumped. Pauses that recur do not."""
    t = label.key[STAMP]
    # A night's pause may be a few times the last night's, and is still no jump.
    far = position.stamps > FEW_STAMPS and step > max(FAR * position.typical, 4 * position.longest)
    position.longest = max(position.longest, step) if step > 0 else 0.0
    if step > 0 and position.stamps >= RECENT:
        # The wait between two bursts is short and recurs. Any other long interval is a pause.
        long = step > NEAR * (missed + 1) * position.typical
        soon = position.paused_at and position.stamps - position.paused_at <= _LONGEST_BURST
        if not long or (soon and step <= _LONGEST_BURST_NS):
            position.covered += step
            position.periods += missed + 1
        if long:
            position.paused_at = position.stamps
    position.highest = max(position.highest, t) if position.stamps else t
    position.recent[position.stamps % RECENT] = position.last = t
    position.stamps += 1
    position.channels = label.channels
    for i in range(_PARTS):
        position.parts[i] = 0 if i else label.fingerprint
    # The median costs more than all else here, and changes slowly.
    if position.stamps <= RECENT or position.stamps % (4 * RECENT) == 0:
        position.typical = _median_interval(position)
    return far or step < 0


@inlined
def _interval(
    position: Any, missed: int, seconds: float, continuous: bool, dt: float, driven: bool
) -> float:
    periods = missed + 1.0
    if dt > 0 and seconds > 0:
        periods = max(periods, min(np.rint(seconds / dt), MOST_PERIODS))
    position.missed = min(position.missed + int(periods) - 1, MAX_SEQ)
    if not continuous:
        return np.nan if driven and periods > 1 else periods
    if driven and missed:
        return np.nan
    return periods * (dt if dt > 0 else 1.0) if np.isnan(seconds) else seconds
