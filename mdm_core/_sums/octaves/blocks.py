"""The kernel: means of blocks of 1, 2, 4, … readings, and the squares of their differences.

Level j holds the latest means of 2ʲ readings, and passes the mean of each pair up. Its pairs are
also the blocks of octave j + 1, whose residues therefore come every half block. The first octaves,
which have no level below them, are taken from level 0 as well.

A gap is bridged by interpolation at the level where it is one or two blocks long, so that its ends
are means of about as many readings as it lacks. Only octaves with much longer blocks use the
bridge, and they keep count of the variance that it adds.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._jit import compiled, inlined, kernel

_LONGEST_BRIDGE = 2  # blocks
_MODULO = 2**32 - 1
_LEAST_SHARE = 1e-6  # that single precision still adds to a mean without bias
_FULL = 16  # more blocks than any residue spans

LEVEL = np.dtype(
    [
        ("next", "<u4"),  # the number of the block that is due, modulo 2³²
        ("held", "i1"),  # latest blocks that follow on without a gap
        ("usable", "i1"),  # those of them with no bridge that is too long for a pair of blocks
        ("usable_4", "i1"),  # and for four
        ("bridge", "<f4"),  # the longest in the latest block, in blocks
        ("excess", "<f4"),  # the share that bridges add to that block's white variance
        ("mean_excess", "<f4"),  # over the residues of order 2
    ]
)
READINGS = np.dtype([("fourth", "<f8"), ("last_gap", "<f4"), ("mean_gap", "<f4")])


class Blocks(NamedTuple):
    """L levels, and residues of the orders 1 to D, where D is 2, 3 or 4."""

    levels: Any  # (L,) LEVEL
    means: Floats  # (L, 2D + 1 but at least 7), newest first
    ends: Floats  # (L, 4), each block's last reading, for a clock; else (L, 0)
    squares: Floats  # (L − 1, D), the mean square residue of each octave and order
    # (L − 1, D), the weight of the residues behind it. Single precision keeps the stored state
    # small; a count stops at 2²⁴, and from there its mean slowly forgets.
    counts: Any
    readings: Any  # (1,) READINGS; `fourth` is the mean fourth power of octave 0 at order 2


def new_blocks(levels: int, orders: int, clock: bool) -> Blocks:
    return Blocks(
        np.zeros(levels, LEVEL),
        np.zeros((levels, max(2 * orders + 1, 7))),
        np.zeros((levels, 4 * clock)),
        np.zeros((levels - 1, orders)),
        np.zeros((levels - 1, orders), np.float32),
        np.zeros(1, READINGS),
    )


@kernel
def add_readings(
    levels: Any,
    means: Floats,
    ends: Floats,
    squares: Floats,
    counts: Any,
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
        for j in range(len(levels) if slots[k] == 0 else 0):
            levels[j].next = levels[j].held = levels[j].usable = levels[j].usable_4 = 0
        j, number, mean, end = 0, slots[k], values[k], values[k]
        bridge, excess, fade = 0.0, 0.0, decay
        bridging = 0  # a bit for each level with a block in waiting
        longest, shared = _note_gap(readings[0], (number - levels[0].next) & _MODULO)
        while True:
            level, row, bit = levels[j], waiting[j], 1 << j
            gap = (number - level.next) & _MODULO
            if gap == 0:
                bridging &= ~bit
            elif bridging & bit or (level.held and gap <= (_LONGEST_BRIDGE if j else longest)):
                if not bridging & bit:
                    bridging |= bit
                    row[0], row[1], row[2], row[3] = number, mean, end, bridge
                    row[4], row[5], row[6] = excess, fade, gap
                number, end, bridge = number - gap, np.nan, row[6] + 1
                mean = means[j, 0] + (mean - means[j, 0]) / (gap + 1)
                if squares.shape[1] > 2:  # only these orders must be blind to a parabola
                    mean -= _curvature(levels, means, j, bridge) * gap / 2
                # The two ends stand in for the gap, so white noise in them counts for more.
                excess = (1 + excess) * (1 + row[6] / 2) + (0.0 if j else shared)
            else:
                level.held = level.usable = level.usable_4 = 0

            level.next = number + 1
            level.held = min(level.held + 1, _FULL)
            level.usable = usable = min(level.usable + 1, _FULL) if bridge <= 1 else 0
            level.usable_4 = min(level.usable_4 + 1, _FULL) if bridge <= 2 else 0
            own, pair = means[j], 0.5 * (mean + means[j, 0])
            if j == 0:
                square, share = _add_higher(squares[0], counts[0], own, mean, 1, usable, fade)
                readings[0].fourth += share * (square * square - readings[0].fourth)
            if j + 1 < len(squares):  # the top levels hold too few blocks for a residue
                _, share = _add_higher(squares[j + 1], counts[j + 1], own, pair, 2, usable, fade)
                added = excess * (1 - 0.55 * bridge)  # less across the edge of a block
                share = max(share, _LEAST_SHARE) if share else 0.0
                level.mean_excess += share * (added - level.mean_excess)
                if ends.shape[1]:
                    _add_phase(squares, counts, ends[j], j, end, usable, fade)
                else:
                    _add_first(squares, counts, own, j, mean, level, fade)
            _push(ends[j], end)
            _push(own, mean)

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
            number, mean, end = int(row[0]), row[1], row[2]
            bridge, excess, fade = row[3], row[4], row[5]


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
    length = 1.0
    while length < 2 * bridge and j + 1 < len(levels) and levels[j + 1].held > 2:
        j, length = j + 1, 2 * length
    if levels[j].held <= 2 or length < bridge - 2:
        return 0.0
    return (means[j, 0] - 2 * means[j, 1] + means[j, 2]) / (length * length)


@inlined
def _add_first(
    squares: Floats, counts: Any, means: Floats, j: int, mean: float, level: Any, fade: float
) -> None:
    """Order 1 is the Allan curve that users see, so its residues come every quarter block."""
    a, b = mean + means[0], means[1] + means[2]
    if j == 0:
        _average(squares[0], counts[0], 0, mean - means[0], level.usable >= 2, fade)
        _average(squares[1], counts[1], 0, 0.5 * (a - b), level.usable >= 4, fade)
    if j + 2 < len(squares):
        residue = 0.25 * ((a + b) - ((means[3] + means[4]) + (means[5] + means[6])))
        _average(squares[j + 2], counts[j + 2], 0, residue, level.usable_4 >= 8, fade)


@inlined
def _add_phase(
    squares: Floats, counts: Any, ends: Floats, j: int, end: float, usable: int, fade: float
) -> None:
    """In order 1's place, a clock keeps second differences of single readings of its phase."""
    for width in range(2 if j else 1, 3):
        residue = end - 2 * ends[width - 1] + ends[2 * width - 1]
        counted = usable > 2 * width and not np.isnan(residue)
        _average(squares[j + width - 1], counts[j + width - 1], 0, residue, counted, fade)


@inlined
def _add_higher(
    squares: Floats, counts: Any, means: Floats, a: float, width: int, usable: int, fade: float
) -> tuple[float, float]:
    """Add the residues from order 2 up that end with the block a, of `width` means.

    Returns:
        The square of order 2, and its share of that order's weight.
    """
    # Each block is the mean of two entries, which are the same one where the width is 1.
    w = width - 1
    b, c = 0.5 * (means[w] + means[2 * w]), 0.5 * (means[1 + 2 * w] + means[1 + 3 * w])
    second = (a - b) - (b - c)
    share = _average(squares, counts, 1, second, usable >= 3 * width, fade)
    if len(squares) > 2:
        d = 0.5 * (means[2 + 3 * w] + means[2 + 4 * w])
        third = (a - d) - 3 * (b - c)
        _average(squares, counts, 2, third, usable >= 4 * width, fade)
        if len(squares) > 3:
            e = 0.5 * (means[3 + 4 * w] + means[3 + 5 * w])
            fourth = third - ((b - e) - 3 * (c - d))
            _average(squares, counts, 3, fourth, usable >= 5 * width, fade)
    return second * second, share


@inlined
def _average(
    squares: Floats, counts: Any, at: int, residue: float, counted: bool, fade: float
) -> float:
    counts[at] = count = fade * counts[at] + counted
    if not counted:
        return 0.0
    share = 1 / count
    squares[at] += share * (residue * residue - squares[at])
    return share


@inlined
def _push(row: Floats, value: float) -> None:
    for i in range(len(row)):
        row[i], value = value, row[i]
