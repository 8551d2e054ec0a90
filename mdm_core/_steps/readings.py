"""Each channel's raw readings: unwrap angles, and keep statistics that reveal mistakes."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._jit import compiled, inlined, kernel

STUCK_STREAK = 32  # equal readings in a row after which a sensor may be stuck
_RARELY = 0.1  # a channel that repeats more often is coarse, and its long streaks may be real
_BLOCK = 32  # readings to a block, whose mean shows motion that single readings hide in noise

READINGS = np.dtype(
    [
        ("seen", "<i8"),
        ("last", "<f8"),
        ("turns", "<f8"),  # what unwrapping adds to an angle
        ("leap", "<f8"),  # an angle's last change, if it may have been into a spike; else 0
        ("run", "<i8"),  # the streak of repeats up to now. The name is that of the stored form
        ("repeat_share", "<f8"),  # the share of repeats before that streak
        ("stuck_at", "<i8"),  # the latest sample in a streak too long to be chance, or 0
        ("step", "<f8"),  # the smallest change
        # These fade with the half-life.
        ("repeats", "<f8"),
        ("changes", "<f8"),
        ("on_grid", "<f8"),  # changes that are whole steps
        ("squares", "<f8"),  # sum of the squared changes
        # A code for missing values is the lowest or the highest reading, so these two are kept
        # apart from the inner ones. Each pair is (lowest, highest).
        ("extreme", "<f8", (2,)),
        ("extreme_count", "<i8", (2,)),  # 0 before the first reading
        ("extreme_at", "<i8", (2,)),  # the latest sample with that value
        ("inner_extreme", "<f8", (2,)),
        ("origin", "<f8"),  # the first inner reading, taken off the others to keep their digits
        ("inner", "<f8"),  # their count; it fades, as do their sums
        ("inner_sum", "<f8"),
        ("inner_squares", "<f8"),
        # The block that is being filled, and those before it.
        ("block_count", "<i8"),
        ("block_sum", "<f8"),
        ("block_low", "<f8"),
        ("block_high", "<f8"),
        ("blocks", "<i8"),
        ("block_mean", "<f8"),  # of the last whole block
        ("swing", "<f8"),  # the largest change from one block's mean to the next, which fades
    ]
)


@kernel
def condition(
    channels: Any,
    z: Floats,
    breaks: Ints,
    full_turn: Floats,
    first: int,
    decay: float,
    drop_stuck: bool,
) -> None:
    """Unwrap `z` in place, and blank a stuck sensor's readings, which hold no noise to learn.

    Args:
        breaks: the rows at which a track begins. No change is taken from one track to the next.
        first: the number of z's first sample in the stream.
    """
    for c in range(min(len(channels), z.shape[1])):
        channel, start = channels[c], 0
        _follow_values(channel, z, c, first, decay)
        for i in range(len(breaks) + 1):
            stop = breaks[i] if i < len(breaks) else len(z)
            while start < stop and np.isnan(channel.last):  # a first reading has no change
                channel.last, start = z[start, c], start + 1
                channel.seen += not np.isnan(channel.last)
            _follow_changes(
                channel, z[start:stop], c, full_turn[c], first + start, decay, drop_stuck
            )
            if i < len(breaks):
                channel.last, channel.turns, channel.leap, start = np.nan, 0.0, 0.0, stop


# Both loops hold their running sums in local variables: through the record they take twice as long.
@compiled
def _follow_changes(
    channel: Any, z: Floats, c: int, full_turn: float, first: int, decay: float, drop_stuck: bool
) -> None:
    seen, last, turns, streak = channel.seen, channel.last, channel.turns, channel.run
    repeats, changes, on_grid = channel.repeats, channel.changes, channel.on_grid
    squares, step = channel.squares, channel.step
    for k in range(len(z)):
        value = z[k, c]
        if np.isnan(value):
            continue
        change, last, seen = value - last, value, seen + 1
        if seen == 1:
            continue
        if full_turn:
            wraps = _wraps(channel, change, full_turn, squares / changes if changes else np.inf)
            change, turns = change - wraps, turns - wraps
            z[k, c] = value + turns
        if change == 0 and streak >= STUCK_STREAK:
            if channel.repeat_share**streak < 1e-12:
                channel.stuck_at = first + k
            if drop_stuck and channel.repeat_share < _RARELY:
                z[k, c] = np.nan
                continue
        if decay < 1:
            repeats, changes = decay * repeats, decay * changes
            on_grid, squares = decay * on_grid, decay * squares
        if change == 0:
            if streak == 0:
                channel.repeat_share = repeats / (repeats + changes + 10)
            repeats, streak = repeats + 1, streak + 1
            continue
        streak, changes, squares = 0, changes + 1, squares + change * change
        if step == 0 or abs(change) < step:
            step = abs(change)
        steps = abs(change) / step
        on_grid += (steps < 1e6) & (abs(steps - np.rint(steps)) < 0.05)
    channel.seen, channel.last, channel.turns, channel.run = seen, last, turns, streak
    channel.repeats, channel.changes, channel.on_grid = repeats, changes, on_grid
    channel.squares, channel.step = squares, step


@inlined
def _wraps(channel: Any, change: float, full_turn: float, usual_square: float) -> float:
    """Return the whole turns in an angle's change.

    The shortest ways into and out of a spike of about half a turn may add up to a whole one. So
    a reading that is back where a rare leap began goes back the way that the leap came.
    """
    leap, channel.leap = channel.leap, 0.0
    back = full_turn * np.rint((change + leap) / full_turn)
    if leap and abs(change + leap - back) < full_turn / 8:
        return float(back)
    wraps = full_turn * np.rint(change / full_turn)
    # A wheel that turns this far at every sample does not leap.
    if (change - wraps) ** 2 > max((full_turn / 4) ** 2, 4 * usual_square):
        channel.leap = change - wraps
    return float(wraps)


@compiled
def _follow_values(channel: Any, z: Floats, c: int, first: int, decay: float) -> None:
    count, total, squares = channel.inner, channel.inner_sum, channel.inner_squares
    filled, block = channel.block_count, channel.block_sum
    low, high = channel.block_low, channel.block_high
    for k in range(len(z)):
        value = z[k, c]
        if np.isnan(value):
            continue
        if filled == 0:
            block, low, high = 0.0, value, value
        filled, block, low, high = filled + 1, block + value, min(low, value), max(high, value)
        if filled == _BLOCK:
            # Without its lowest and highest reading, so that a spike is not taken for motion.
            _end_block(channel, (block - low - high) / (_BLOCK - 2), decay)
            filled = 0
        times = 1
        if not channel.inner_extreme[0] < value < channel.inner_extreme[1]:
            value, times = _widen(channel, value, first + k, count == 0)
        if times:
            offset = value - channel.origin
            count, total = decay * count + times, decay * total + times * offset
            squares = decay * squares + times * offset * offset
    channel.inner, channel.inner_sum, channel.inner_squares = count, total, squares
    channel.block_count, channel.block_sum = filled, block
    channel.block_low, channel.block_high = low, high


@inlined
def _widen(channel: Any, value: float, number: int, no_inner: bool) -> tuple[float, int]:
    """Take in a reading at the edge of the range. Return what is inner now, and how many times."""
    extreme, count = channel.extreme, channel.extreme_count
    inner, times = value, int(extreme[0] < value < extreme[1])
    distinct = extreme[0] < extreme[1]
    for side in range(2):
        beyond = value > extreme[1] if side else value < extreme[0]
        if beyond and distinct:
            inner, times = extreme[side], count[side]
        if beyond or count[side] == 0:
            extreme[side], count[side] = value, 0
        if value == extreme[side]:
            count[side], channel.extreme_at[side] = count[side] + 1, number
    if times:
        ends = channel.inner_extreme
        if no_inner:
            channel.origin = ends[0] = ends[1] = inner
        ends[0], ends[1] = min(ends[0], inner), max(ends[1], inner)
    return inner, times


@inlined
def _end_block(channel: Any, mean: float, decay: float) -> None:
    if channel.blocks:
        channel.swing = max(channel.swing * decay**_BLOCK, abs(mean - channel.block_mean))
    channel.blocks, channel.block_mean = channel.blocks + 1, mean


def mean_and_variance(channel: Any) -> tuple[float, float]:
    """Return those of a channel's readings, without the two extremes. NaN before any reading."""
    count, total, squares = channel["inner"], channel["inner_sum"], channel["inner_squares"]
    if count:
        return channel["origin"] + total / count, max(squares / count - (total / count) ** 2, 0.0)
    counts = channel["extreme_count"]
    return (channel["extreme"][counts.argmax()], 0.0) if counts.any() else (np.nan, np.nan)


def white_variance(channel: Any) -> float:
    """The variance of the white noise that would change as much from reading to reading."""
    count = channel["repeats"] + channel["changes"]
    return channel["squares"] / count / 2 if count else np.nan
