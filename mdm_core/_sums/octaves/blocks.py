"""The kernel: means of blocks of 1, 2, 4, … readings, and the squares of their differences.

Level j holds the latest means of 2ʲ readings, and passes the mean of each pair up. Its pairs are
also the blocks of octave j + 1, whose residues therefore come every half block. Octave 0, the
readings themselves, is taken from level 0 as well.

A gap is bridged by interpolation at the level where it is one or two blocks long, so that its ends
are means of about as many readings as it lacks. Only octaves with much longer blocks use the
bridge, and they keep count of the variance that it adds.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._jit import compiled, inlined, kernel

_LONGEST_BRIDGE = 2  # blocks
_FULL = 16  # more blocks than any residue spans

LEVEL = np.dtype(
    [
        ("next", "<i8"),  # the number of the block that is due
        ("held", "i1"),  # latest blocks that follow on without a gap
        ("usable", "i1"),  # those of them with no bridge that is too long for this level
        ("bridge", "<f4"),  # the latest block's longest, in blocks
        ("excess", "<f4"),  # the share that bridges add to the latest block's white variance
        ("excess_sum", "<f8"),  # over the residues of order 2
    ]
)
READINGS = np.dtype([("fourth", "<f8"), ("last_gap", "<f4"), ("mean_gap", "<f4")])


class Blocks(NamedTuple):
    """L levels, and residues of the orders 1 to D."""

    levels: Any  # (L,) LEVEL
    means: Floats  # (L, 2D + 1), newest first
    ends: Floats  # (L, 4), each block's last reading, for a clock; else (L, 0)
    squares: Floats  # (L + 1, D), summed over the residues of each octave and order
    counts: Floats  # (L + 1, D)
    readings: Any  # (1,) READINGS; `fourth` sums fourth powers of octave 0 at order D


def new_blocks(levels: int, orders: int, clock: bool) -> Blocks:
    return Blocks(
        np.zeros(levels, LEVEL),
        np.zeros((levels, 2 * orders + 1)),
        np.zeros((levels, 4 * clock)),
        np.zeros((levels + 1, orders)),
        np.zeros((levels + 1, orders)),
        np.zeros(1, READINGS),
    )


@kernel
def add_readings(
    levels: Any,
    means: Floats,
    ends: Floats,
    squares: Floats,
    counts: Floats,
    readings: Any,
    slots: Ints,
    values: Floats,
    decay: float,
    waiting: Floats,
) -> None:
    """Take in readings in rising slots. Slot 0 starts every level anew.

    Args:
        waiting: (L, 7), work space for each level's block while the gap before it is bridged.
    """
    for k in range(len(slots)):
        if slots[k] == 0:
            for level in levels:
                level.next = level.held = level.usable = 0
        j, number, mean, end, bridge, excess, fade = (
            0,
            slots[k],
            values[k],
            values[k],
            0.0,
            0.0,
            decay,
        )
        bridging = 0  # a bit for each level
        longest, shared = _note_gap(readings[0], number - levels[0].next)
        while True:
            level = levels[j]
            gap = number - level.next
            if gap == 0:
                bridging &= ~(1 << j)
            elif not bridging >> j & 1 and (
                gap > (_LONGEST_BRIDGE if j else longest) or not level.held
            ):
                level.held = level.usable = 0
            else:
                row = waiting[j]
                if not bridging >> j & 1:
                    bridging |= 1 << j
                    row[0], row[1], row[2], row[3] = number, mean, end, bridge
                    row[4], row[5], row[6] = excess, fade, gap
                number, end, bridge = level.next, np.nan, row[6] + 1
                mean = means[j, 0] + (mean - means[j, 0]) / (gap + 1)
                mean -= _curvature(levels, means, j, bridge) * gap / 2
                # The two ends stand in for the gap, so white noise in them counts for more.
                excess = 1 + row[6] / 2 + (0.0 if j else shared) + excess * (1 + row[6] / 2)

            level.next = number + 1
            level.held = min(level.held + 1, _FULL)
            level.usable = min(level.usable + 1, _FULL) if bridge <= 1 else 0
            # A bridge across the edge of a block adds less.
            added = excess * (1 - 0.55 * bridge) if level.usable >= 6 else 0.0
            level.excess_sum = fade * level.excess_sum + added
            if j == 0:
                top = _add_residues(squares, counts, means, ends, 0, mean, end, level.usable, fade)
                readings[0].fourth = fade * readings[0].fourth + top * top
            _add_residues(squares, counts, means, ends, j + 1, mean, end, level.usable, fade)
            pair = 0.5 * (mean + means[j, 0])
            _push(means, j, mean)
            _push(ends, j, end)

            if number & 1 and level.held > 1 and j + 1 < len(levels):
                bridge, excess = 0.5 * max(bridge, level.bridge), 0.5 * (excess + level.excess)
                j, number, mean, fade = j + 1, number >> 1, pair, fade * fade
                continue
            level.bridge, level.excess = bridge, excess
            if not bridging:
                break
            while not bridging >> j & 1:
                j -= 1
            row = waiting[j]
            number, mean, end, bridge, excess, fade = (
                int(row[0]),
                row[1],
                row[2],
                row[3],
                row[4],
                row[5],
            )


@inlined
def _note_gap(readings: Any, gap: int) -> tuple[float, float]:
    """Return the longest gap that level 0 bridges, and the excess from sharing an end.

    A channel that is read less often than the others has gaps throughout, and no level above
    could bridge them.
    """
    longest, shared = _LONGEST_BRIDGE + 4 * readings.mean_gap, 0.5 * readings.last_gap
    if gap or readings.mean_gap > 1e-3:
        readings.mean_gap += (min(gap, longest) - readings.mean_gap) * (1 / 16)
        readings.last_gap = gap if gap <= longest else 0
    return longest, shared


@compiled
def _curvature(levels: Any, means: Floats, j: int, bridge: float) -> float:
    """The second difference at level j, taken from a level above, where it has less noise."""
    if means.shape[1] <= 5:  # a level has none
        return 0.0
    above = j
    while 1 << (above - j) < 2 * bridge and above + 1 < len(levels) and levels[above + 1].held > 2:
        above += 1
    if levels[above].held <= 2 or 1 << (above - j) < bridge - 2:
        return 0.0
    return (means[above, 0] - 2 * means[above, 1] + means[above, 2]) / 4.0 ** (above - j)


@inlined
def _add_residues(
    squares: Floats,
    counts: Floats,
    means: Floats,
    ends: Floats,
    octave: int,
    mean: float,
    end: float,
    usable: int,
    fade: float,
) -> float:
    """Add the residues that end with a new mean, and return the highest order's square."""
    j, width = max(octave - 1, 0), min(octave + 1, 2)
    newest = first = second = third = square = 0.0
    for order in range(squares.shape[1] + 1):
        # One more block, further back, extends the table of differences by one order.
        at = width * order - 1
        block = means[j, at] if order else mean
        if width == 2:
            block = 0.5 * (block + means[j, at + 1])
        d1 = newest - block
        d2 = first - d1
        d3 = second - d2
        residue = d1 if order == 1 else d2 if order == 2 else d3 if order == 3 else third - d3
        newest, first, second, third = block, d1, d2, d3
        if order == 0:
            continue
        counted = usable >= width * (order + 1)
        if order == 1 and ends.shape[1]:  # a clock's Allan variance is of its phase, unaveraged
            residue = end - 2 * ends[j, width - 1] + ends[j, 2 * width - 1]
            counted = usable > 2 * width and not np.isnan(residue)
        square = residue * residue if counted else 0.0
        squares[octave, order - 1] = fade * squares[octave, order - 1] + square
        counts[octave, order - 1] = fade * counts[octave, order - 1] + counted
    return square


@inlined
def _push(table: Floats, j: int, value: float) -> None:
    for i in range(table.shape[1]):
        table[j, i], value = value, table[j, i]
