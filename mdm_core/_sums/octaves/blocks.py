"""The kernel: means of blocks of 1, 2, 4, … readings, and the squares of their differences.

Tier j holds the latest means of 2ʲ readings, and passes the mean of each pair up. Its pairs are
also the blocks of octave j + 1, whose residues therefore come every half block. The first octaves,
which have no tier below them, are taken from tier 0 as well. An unbroken stretch of readings goes
through one tier at a time, in plain loops.

A gap is bridged by interpolation at the tier where it is one or two blocks long, so that its ends
are means of about as many readings as it lacks. Only octaves with much longer blocks use the
bridge, and they keep count of the variance that it adds.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._jit import compiled, inlined, kernel
from mdm_core._workspace import Workspace, array

_LONGEST_BRIDGE = 2  # blocks; a longer gap is left to the tier above, where it is half as long
_SPARSEST = 4096  # slots between the readings of a slow channel that tier 0 still bridges
_MODULO = 2**32 - 1
_NO_GAPS = 1e-3  # a mean gap below which it is not worth a step for each reading to follow it
_FULL = 16  # more blocks than any residue spans
_STRETCH = 512  # readings at once, so that the rows stay in the fastest cache
_START = _SPARSEST + 256  # of a stretch in the rows. Bridges and the latest means go before it.
_ROOM = _START + _STRETCH

TIER = np.dtype(
    [
        ("next", "<u4"),  # the number of the block that is due, modulo 2³²
        ("held", "i1"),  # latest blocks that follow on without a gap
        ("usable", "i1"),  # those of them with no bridge that is too long for a pair of blocks
        ("usable_4", "i1"),  # and for four
        ("bridge", "<f4"),  # the longest in the latest block, in blocks
        ("excess", "<f4"),  # the share that bridges add to that block's white variance
        ("excesses", "<f8"),  # summed over the residues of order 2
    ]
)
# What only the readings themselves, tier 0, need.
FIRST_TIER = np.dtype([("fourth", "<f8"), ("last_gap", "<f4"), ("mean_gap", "<f4")])


class Blocks(NamedTuple):
    """T tiers, and residues of the orders 1 to D, where D is 2, 3 or 4. All sums fade alike."""

    tiers: Any  # (T,) TIER
    means: Floats  # (T, 2D + 1 but at least 7), newest first
    ends: Floats  # (T, 4), each block's last reading, for a clock; else (T, 0)
    squares: Floats  # (T − 1, D), the sum of the squared residues of each octave and order
    counts: Floats  # (T − 1, D), their number
    first: Any  # (1,) FIRST_TIER; `fourth` sums the fourth powers of octave 0 at order 2


def new_blocks(tiers: int, orders: int, clock: bool) -> Blocks:
    return Blocks(
        np.zeros(tiers, TIER),
        np.zeros((tiers, max(2 * orders + 1, 7))),
        np.zeros((tiers, 4 * clock)),
        np.zeros((tiers - 1, orders)),
        np.zeros((tiers - 1, orders)),
        np.zeros(1, FIRST_TIER),
    )


class _Rows(Workspace):
    """A stretch of blocks at one tier, with the entries of TIER for each."""

    SIZES = ("room",)
    mean: Floats = array("room")
    end: Floats = array("room")
    bridge: Any = array("room", np.float32)
    excess: Any = array("room", np.float32)
    usable: Ints = array("room", np.int64)
    usable_4: Ints = array("room", np.int64)
    residue: Floats = array("room")


def add_readings(blocks: Blocks, slots: Ints, values: Floats, decay: float) -> None:
    """Take in readings in rising slots. Slot 0 starts every tier anew."""
    _add_readings(blocks, slots, values, decay, np.empty(len(_Rows.ARRAYS) * _ROOM))


@kernel
def _add_readings(b: Blocks, slots: Ints, values: Floats, decay: float, memory: Floats) -> None:
    rows, k, clock = _Rows(memory, (_ROOM,)), 0, b.ends.shape[1] > 0
    while k < len(slots):
        number, count, fade = slots[k], _unbroken(slots[k : k + _STRETCH]), decay
        for j in range(len(b.tiers) if number == 0 else 0):
            b.tiers[j].next = b.tiers[j].held = 0
        first, stop, stretch, k = _START, _START + count, values[k : k + count], k + count
        for i in range(count):
            rows.mean[_START + i] = stretch[i]
        for i in range(count if clock else 0):
            rows.end[_START + i] = stretch[i]
        for i in range(count):
            rows.bridge[_START + i] = rows.excess[_START + i] = 0.0
        longest, shared = _note_gap(b.first[0], (number - b.tiers[0].next) & _MODULO)
        for _ in range(count - 1 if b.first[0].mean_gap > _NO_GAPS else 0):
            _note_gap(b.first[0], 0)
        for j in range(len(b.tiers)):
            tier = b.tiers[j]
            gap = (number - tier.next) & _MODULO
            if gap > longest or not tier.held:
                tier.held = tier.usable = tier.usable_4 = 0
            elif gap:
                _bridge(b, j, rows, first, gap, shared)
                number, first = number - gap, first - gap
            unpaired = number & 1 and not tier.held
            _enter(b, j, rows, first, stop)
            tier.next = number + stop - first
            _add_residues(b, j, rows, first, stop, fade)
            stop = _pair_up(rows, first, first + (2 if unpaired else ~number & 1), stop, clock)
            if stop == first:
                break
            number, fade = (number >> 1) + unpaired, fade * fade
            longest, shared = _LONGEST_BRIDGE, 0.0


@inlined
def _unbroken(slots: Ints) -> int:
    for i in range(len(slots)):
        if slots[i] != slots[0] + i:
            return i
    return len(slots)


@inlined
def _note_gap(first: Any, gap: int) -> tuple[float, float]:
    """Return the longest gap that tier 0 bridges, and the excess from sharing an end.

    A channel that is read less often than the others has gaps throughout, and no tier above
    could bridge them.
    """
    # Random losses leave a gap past four times their mean once in fifty.
    longest = min(_LONGEST_BRIDGE + 4 * first.mean_gap, _SPARSEST)
    shared = 0.5 * first.last_gap
    if gap or first.mean_gap > _NO_GAPS:
        first.mean_gap += (min(gap, longest) - first.mean_gap) * (1 / 16)
        first.last_gap = gap if gap <= longest else 0
    return longest, shared


@compiled
def _bridge(b: Blocks, j: int, rows: _Rows, first: int, gap: int, shared: float) -> None:
    """Put `gap` blocks before the stretch, on a curve from the tier's latest mean."""
    # Only the orders above 2 must be blind to a parabola.
    curvature = _curvature(b, j, gap + 1) if b.squares.shape[1] > 2 else 0.0
    # The two ends stand in for the gap, so white noise in them counts for more.
    excess, mean = (1 + rows.excess[first]) * (1 + gap / 2) + shared, b.means[j, 0]
    for left in range(gap, 0, -1):
        mean += (rows.mean[first] - mean) / (left + 1) - curvature * left / 2
        rows.mean[first - left], rows.end[first - left] = mean, np.nan
        rows.bridge[first - left], rows.excess[first - left] = gap + 1, excess


@compiled
def _curvature(b: Blocks, j: int, bridge: int) -> float:
    """The second difference at tier j, taken from a tier above, where it has less noise."""
    length = 1.0
    while length < 2 * bridge and j + 1 < len(b.tiers) and b.tiers[j + 1].held > 2:
        j, length = j + 1, 2 * length
    if b.tiers[j].held <= 2 or length < bridge - 2:
        return 0.0
    return (b.means[j, 0] - 2 * b.means[j, 1] + b.means[j, 2]) / (length * length)


@inlined
def _enter(b: Blocks, j: int, rows: _Rows, first: int, stop: int) -> None:
    """Put the tier's latest blocks before the stretch, and keep its last ones in their place."""
    tier = b.tiers[j]
    tier.held = min(tier.held + stop - first, _FULL)
    _exchange(b.means[j], rows.mean, first, stop)
    _exchange(b.ends[j], rows.end, first, stop)
    rows.bridge[first - 1], tier.bridge = tier.bridge, rows.bridge[stop - 1]
    rows.excess[first - 1], tier.excess = tier.excess, rows.excess[stop - 1]
    usable, usable_4 = tier.usable + 0, tier.usable_4 + 0  # as wide integers
    while first < stop and rows.bridge[first]:  # bridges come first in a stretch
        rows.usable[first] = usable = usable + 1 if rows.bridge[first] <= 1 else 0
        rows.usable_4[first] = usable_4 = usable_4 + 1 if rows.bridge[first] <= 2 else 0
        first += 1
    for i in range(stop - first):
        at, usable, usable_4 = np.uintp(first + i), usable + 1, usable_4 + 1
        rows.usable[at], rows.usable_4[at] = usable, usable_4
    tier.usable, tier.usable_4 = min(usable, _FULL), min(usable_4, _FULL)


@compiled
def _exchange(latest: Floats, row: Floats, first: int, stop: int) -> None:
    for back in range(len(latest)):
        row[first - 1 - back] = latest[back]
    for back in range(len(latest)):
        latest[back] = row[stop - 1 - back]


@inlined
def _add_residues(b: Blocks, j: int, rows: _Rows, first: int, stop: int, fade: float) -> None:
    """Add all that end in the stretch, for blocks of 1, 2 or 4 means."""
    orders, clock, tier, row = b.squares.shape[1], b.ends.shape[1] > 0, b.tiers[j], rows.residue
    for up in range(1 if j else 0, min(2 if clock else 3, len(b.squares) - j)):
        width, squares, counts = 1 << up, b.squares[j + up], b.counts[j + up]
        usable = (rows.usable_4 if up == 2 else rows.usable)[first:stop]
        end = _block_means(rows.mean[first - b.means.shape[1] : stop], width, row)
        # Order 1 is the Allan curve that users see, so its residues come every quarter block.
        for at in range(1 if up == 2 else orders):
            end = _differences(row[:end], width)
            residues = row[end - len(usable) : end]
            if at or not (clock or (j and up == 1)):
                _add_squares(squares, counts, at, residues, usable, (at + 2) * width, fade)
            if at == 1 and up == 0:
                b.first[0].fourth = _fourth(b.first[0].fourth, residues, usable, fade)
        if up == 1:
            tier.excesses = _excesses(tier.excesses, rows, first, stop, fade)
        if clock:  # in order 1's place: second differences of single readings of the phase
            end = _block_means(rows.end[first - 2 * width : stop], 1, row)
            for _ in range(2):
                end = _differences(row[:end], width)
            _add_squares(squares, counts, 0, row[:end], usable, 2 * width + 1, fade)


@inlined
def _block_means(means: Floats, width: int, out: Floats) -> int:
    """Write the mean of every `width` neighbours, and return how many there are."""
    count = len(means) + 1 - width
    for i in range(count):
        if width == 1:
            out[i] = means[i]
        elif width == 2:
            out[i] = 0.5 * (means[i] + means[i + 1])
        else:
            out[i] = 0.25 * ((means[i] + means[i + 1]) + (means[i + 2] + means[i + 3]))
    return count


@inlined
def _differences(row: Floats, lag: int) -> int:
    """Write them over the row's first entries, and return how many there are."""
    later = row[lag:]
    for i in range(len(later)):
        row[i] = later[i] - row[i]
    return len(later)


@compiled
def _add_squares(
    squares: Floats, counts: Floats, at: int, residues: Floats, usable: Ints, span: int, fade: float
) -> None:
    """Leave out each residue whose `span` of blocks has a gap."""
    total, count = squares[at], counts[at]
    if fade == 1 and usable[-1] >= len(usable) + span - 1:  # the same sum, three times as fast
        for i in range(len(residues)):
            total += residues[i] ** 2
        if not np.isnan(total):  # as a bridge's phase is
            squares[at], counts[at] = total, count + len(residues)
            return
        total = squares[at]
    for i in range(len(residues)):
        total, count = fade * total, fade * count
        if usable[i] >= span and not np.isnan(residues[i]):
            total, count = total + residues[i] ** 2, count + 1
    squares[at], counts[at] = total, count


@inlined
def _fourth(total: float, residues: Floats, usable: Ints, fade: float) -> float:
    for i in range(len(residues)):
        total = fade * total + ((residues[i] ** 2) ** 2 if usable[i] >= 3 else 0.0)
    return total


@inlined
def _excesses(total: float, rows: _Rows, first: int, stop: int, fade: float) -> float:
    for i in range(first, stop):
        if not rows.excess[i] and (fade == 1 or not total):
            break
        added = rows.excess[i] * (1 - 0.55 * rows.bridge[i])  # less across the edge of a block
        total = fade * total + (added if rows.usable[i] >= 6 else 0.0)
    return total


@inlined
def _pair_up(rows: _Rows, first: int, second: int, stop: int, clock: bool) -> int:
    """Turn the stretch into that of the tier above, and return its end.

    Args:
        second: the first block that completes a pair.
    """
    pairs = max((stop - second + 1) >> 1, 0)
    bridged = rows.bridge[first - 1] or rows.bridge[first]  # else all these entries stay zero
    for k in range(pairs):
        to, i, before = np.uintp(first + k), np.uintp(second + 2 * k), np.uintp(second + 2 * k - 1)
        rows.mean[to] = 0.5 * (rows.mean[i] + rows.mean[before])
        if clock:
            rows.end[to] = rows.end[i]
        if bridged:
            rows.bridge[to] = max(rows.bridge[i], rows.bridge[before]) * np.float32(0.5)
            rows.excess[to] = (rows.excess[i] + rows.excess[before]) * np.float32(0.5)
    return first + pairs
