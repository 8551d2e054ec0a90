"""Each channel's raw readings: unwrap angles, and watch for held and quantised values."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import inlined, kernel

STUCK_RUN = 32  # equal readings in a row after which a sensor may be stuck
_RARELY = 0.1  # a channel that repeats more often is coarse, and its long runs may be real

READINGS = np.dtype(
    [
        ("seen", "<i8"),
        ("last", "<f8"),
        ("turns", "<f8"),  # what unwrapping adds to an angle
        ("run", "<i8"),  # repeats in a row, up to now
        ("repeat_share", "<f8"),  # the share of repeats before that run
        ("stuck_at", "<i8"),  # the latest sample in a run too long to be chance, or 0
        ("step", "<f8"),  # the smallest change
        # These fade with the half-life.
        ("repeats", "<f8"),
        ("changes", "<f8"),
        ("on_grid", "<f8"),  # changes that are whole steps
        ("squares", "<f8"),  # sum of the squared changes
    ]
)


@kernel
def condition(
    channels: Any, z: Floats, full_turn: Floats, first: int, decay: float, drop_stuck: bool
) -> None:
    """Unwrap `z` in place, and blank a stuck sensor's readings, which hold no noise to learn.

    Args:
        first: the number of z's first sample in the stream.
    """
    for c in range(min(len(channels), z.shape[1])):
        channel = channels[c]
        for k in range(len(z)):
            value = z[k, c]
            if np.isnan(value):
                continue
            blank = False
            if channel.seen:
                change = value - channel.last
                if full_turn[c]:
                    wraps = full_turn[c] * np.rint(change / full_turn[c])
                    change, channel.turns = change - wraps, channel.turns - wraps
                stuck = change == 0 and channel.run >= STUCK_RUN
                if stuck and channel.repeat_share**channel.run < 1e-12:
                    channel.stuck_at = first + k
                blank = stuck and drop_stuck and channel.repeat_share < _RARELY
                if not blank:
                    _note_change(channel, abs(change), decay)
            channel.seen, channel.last = channel.seen + 1, value
            z[k, c] = np.nan if blank else value + channel.turns


@inlined
def _note_change(channel: Any, change: float, decay: float) -> None:
    channel.repeats *= decay
    channel.changes *= decay
    channel.on_grid *= decay
    channel.squares *= decay
    if change == 0:
        if channel.run == 0:
            channel.repeat_share = channel.repeats / (channel.repeats + channel.changes + 10)
        channel.repeats += 1
        channel.run += 1
        return
    channel.run = 0
    channel.changes += 1
    channel.squares += change * change
    if channel.step == 0 or change < channel.step:
        channel.step = change
    steps = change / channel.step
    channel.on_grid += steps < 1e6 and abs(steps - np.rint(steps)) < 0.05
