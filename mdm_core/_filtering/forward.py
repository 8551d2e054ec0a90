"""The Kalman filter over a chunk of samples, which tells spikes from jumps as it goes.

A reading past the limit is left out. If the next few are past it too, the state has jumped: the
filter goes back to the first of them, forgets the state there, and runs on. If they then
contradict each other as well, they were a burst of garbage, and the jump is taken back.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._filtering.belief import Belief, take_reading, trim, variance
from mdm_core._jit import compiled, inlined, kernel
from mdm_core._sums.matrices import copy, row_dot, transform
from mdm_core._sums.unbounded.annihilate import predict_directions
from mdm_core._sums.unbounded.gate import IN_A_ROW, LIMIT, POWER_SCATTER, POWER_SPAN

LONGEST_SPIKE = IN_A_ROW - 1  # readings
_WIDENING = 1.5  # of `power` by each spike; more would outrun its decay at one spike in ten
NO_NEWS = 1e-13  # the share of a variance below which what is left of it is round-off

# A reading's marks, as bits.
SPIKE = 1
MISLED = 2  # it fixed the state, unchecked, and the readings that follow contradict it
JUMP = 4  # the first reading after one
_FIXES = 8
IN_BURST = 16  # it is in a stretch of bad readings, of which none is a jump or widens the limit
REJECTED = SPIKE | MISLED

SPIKE_GATE = np.dtype(
    [
        ("unit", "<f8"),  # the variance of a score that is taken as normal
        ("power", "<f8"),  # recent mean square of the scores, in that unit
        ("streak", "<i8"),  # readings past the limit, in a row
        ("streak_start", "<i8"),
        ("checked", "?"),  # whether a reading has passed since the state was last forgotten
    ]
)


class Chunk(NamedTuple):
    """N samples, and the model at each. The channels' noises are independent."""

    z: Floats  # (N, m), NaN where a channel is missing
    drive: Floats  # (N, n), the known input's effect; (0, n) without one
    restart: Bools  # (N,)
    move: Ints  # (N,), row of F, Q and G, which lead into the sample
    F: Floats  # (moves, n, n)
    Q: Floats  # (moves, n, n)
    G: Floats  # (moves, n, k), directions of the unknown input
    variant: Ints  # (N,), row of H and r
    H: Floats  # (variants, m, n)
    r: Floats  # (variants, m)
    declared: Floats  # (n, any), the directions that a restart or a jump leaves unknown


class History(NamedTuple):
    """The filter's belief before a chunk, and then after each of its samples."""

    x: Floats  # (N + 1, n)
    P: Floats  # (N + 1, n, n)
    basis: Floats  # (N + 1, n, n)
    rank: Ints  # (N + 1,)


@kernel
def filter_chunk(
    chunk: Chunk,
    marks: Any,
    gate: Any,
    history: History,
    predicted: Floats,
    memory: Floats,
    sizes: tuple[int, ...],
    scratch: Floats,
) -> None:
    """Fill `history` from its first row on.

    Args:
        marks: (N, m). With a gate the filter sets them, and with an empty one it obeys them.
        predicted: (N, 2, m), gets each reading's prediction and its standard deviation.
        memory, sizes: of a Belief.
    """
    belief, k, opened_at = Belief(memory, sizes), 0, 0
    recall(history, 0, belief)
    while k < len(chunk.z):
        if is_opened(chunk, marks, k):
            opened_at = k
            for channel in gate:
                channel.streak, channel.checked = 0, False
        _predict(chunk, marks, k, history, belief, scratch)
        for c in range(chunk.z.shape[1]):
            copy(chunk.H[chunk.variant[k], c : c + 1], belief.h)
            predicted[k, 0, c] = row_dot(belief.h, 0, belief.x)
            predicted[k, 1, c] = np.sqrt(variance(belief) + chunk.r[chunk.variant[k], c])
        doubter = _update(chunk, marks, gate, k, predicted, belief)
        if doubter >= 0:
            k = _go_back(marks, gate, doubter, opened_at, k)
            recall(history, k, belief)
            continue
        k += 1
        if belief.rank[0]:
            trim(belief)
        _record(belief, history, k)


@inlined
def is_opened(chunk: Chunk, marks: Any, k: int) -> bool:
    """Whether nothing is known of how the declared states got to this sample."""
    opened = chunk.restart[k]
    for mark in marks[k]:
        opened |= mark & JUMP != 0
    return bool(opened)


@inlined
def _predict(
    chunk: Chunk, marks: Any, k: int, history: History, belief: Belief, scratch: Floats
) -> None:
    F = chunk.F[chunk.move[k]]
    for i in range(len(F)):
        belief.x[i] = row_dot(F, i, history.x[k]) + (chunk.drive[k, i] if len(chunk.drive) else 0.0)
    copy(chunk.Q[chunk.move[k]], belief.P)
    transform(F, history.P[k], belief.P, 1.0, scratch)
    G = chunk.declared if is_opened(chunk, marks, k) else chunk.G[chunk.move[k]]
    if history.rank[k] or G.shape[1]:
        belief.rank[0] = predict_directions(history.basis[k], history.rank[k], F, G, belief)


@inlined
def _update(chunk: Chunk, marks: Any, gate: Any, k: int, predicted: Floats, belief: Belief) -> int:
    """Take in a sample. Return a channel whose readings put the state in doubt, or else -1."""
    for c in range(chunk.z.shape[1]):
        if len(gate):
            marks[k, c] &= MISLED | JUMP | IN_BURST
        if np.isnan(chunk.z[k, c]) or marks[k, c] & REJECTED:
            continue
        copy(chunk.H[chunk.variant[k], c : c + 1], belief.h)
        r = chunk.r[chunk.variant[k], c]
        total, innovation = variance(belief) + r, chunk.z[k, c] - row_dot(belief.h, 0, belief.x)
        if total == np.inf:
            marks[k, c] |= _FIXES
        elif total == 0 or (total < NO_NEWS * predicted[k, 1, c] ** 2 < np.inf and r == 0):
            continue
        elif len(gate) and marks[k, c] & IN_BURST:
            if innovation**2 > LIMIT**2 * gate[c].unit * total:
                marks[k, c] |= SPIKE
                continue
        elif len(gate) and not _passes(gate[c], innovation**2 / total, k):
            marks[k, c] |= SPIKE
            if gate[c].streak > (LONGEST_SPIKE if gate[c].checked else 1):
                return c
            continue
        take_reading(belief, total, r)
        for i in range(len(belief.x)):
            belief.x[i] += belief.gain[i, 0] * innovation
    return -1


@inlined
def _passes(channel: Any, square: float, k: int) -> bool:
    square /= channel.unit
    if square > LIMIT**2 * max(1.0, channel.power - POWER_SCATTER):
        if channel.streak == 0:
            channel.streak_start = k
        channel.streak += 1
        return False
    if channel.streak:
        _widen_limit(channel)
    channel.power += (square - channel.power) / POWER_SPAN
    channel.checked = True
    return True


@inlined
def _widen_limit(channel: Any) -> None:
    """After a streak, so that noise that has grown gets through. Within one, a jump would too."""
    channel.power = max(channel.power, 1.0) * _WIDENING**channel.streak
    channel.streak = 0


@compiled
def _go_back(marks: Any, gate: Any, c: int, opened_at: int, k: int) -> int:
    """Mark a jump, or take one back, or blame a start's first readings. Return where to go on.

    Each call marks a new jump or widens the limit, so the filter gets further in the end.
    """
    start = gate[c].streak_start
    if gate[c].checked and not marks[start, c] & JUMP:
        marks[start, c] |= JUMP
    else:
        _widen_limit(gate[c])
        start, jumped = opened_at, False
        for other in range(marks.shape[1]):
            jumped |= marks[start, other] & JUMP != 0
        if jumped:
            for other in range(marks.shape[1]):
                marks[start, other] &= MISLED
                gate[other].checked = True
            marks[start, c] = MISLED
        else:
            _blame_fixers(marks[start:k])
    for channel in gate:
        channel.streak = 0
    return int(start)


@compiled
def _blame_fixers(marks: Any) -> None:
    for row in range(marks.shape[0]):
        for c in range(marks.shape[1]):
            if marks[row, c] & _FIXES:
                marks[row, c] |= MISLED


@inlined
def recall(history: History, k: int, belief: Belief) -> None:
    for i in range(len(belief.x)):
        belief.x[i] = history.x[k, i]
    copy(history.P[k], belief.P)
    belief.rank[0] = history.rank[k]
    copy(history.basis[k], belief.basis[: history.rank[k]])


@inlined
def _record(belief: Belief, history: History, k: int) -> None:
    for i in range(len(belief.x)):
        history.x[k, i] = belief.x[i]
    copy(belief.P, history.P[k])
    history.rank[k] = belief.rank[0]
    copy(belief.basis, history.basis[k, : belief.rank[0]])
