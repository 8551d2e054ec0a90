"""The compiled path of a batch: judge it by number and by stamp, use what is new, and count."""

from typing import Any, cast

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._delivery.arrivals import (
    CLASH,
    CLOCK,
    DUPLICATE,
    LATE,
    NEW,
    NUMBER,
    STAMP,
    UNNAMED,
    UNSURE,
    elapsed,
    int64,
    mixed,
)
from mdm_core._delivery.clock import (
    POSITION,
    RECENT,
    Pace,
    advance,
    repeats_last,
    shortest_interval,
)
from mdm_core._delivery.judge import STRETCH, judge
from mdm_core._delivery.ledger import (
    ALL_CHANNELS,
    LEDGER,
    UNNUMBERED,
    newest_span,
    next_used,
    record,
)
from mdm_core._jit import compiled, kernel

_BATCHES = 64  # known by their digests; more than a sender has under way at once
_IN_PART = 1  # a digest's last bit: some of the batch was rejected
_MEMORY = 5000  # used samples over which the rejected ones fade by a factor of e
_FADED = 0.5  # of one rejected sample, below which its cause has not been seen lately
NOTHING_WAITS = -(2**63)  # in place of the highest stamp that waits
_ZERO, _NO_STAMP = int64(0), int64(NOTHING_WAITS)
_NO, _YES = cast(tuple[bool, bool], (np.False_, np.True_))  # no literals either

STATE = np.dtype(
    [
        ("samples", "<i8"),
        ("duplicates", "<i8"),
        ("late", "<i8"),  # rejected, for any cause
        ("mistaken", "<i8"),  # of the duplicates, those that proved not to be
        ("next_seq", "<i8"),
        ("dropped", "<f4", UNSURE - DUPLICATE),  # lately, by cause
        ("lag", "<f4"),  # the most seconds by which one of them trailed
        ("position", POSITION),
        ("ledger", LEDGER),
        ("stretches", STRETCH, 2),
        ("batches", "<i8"),  # how many had samples used, and a ring of the latest ones' digests
        ("digests", "<u4", _BATCHES),
        ("digest", "<u4"),  # of the batch in hand, or 0
        ("resent", "?"),  # whether it came before and was used in part, so that it is no restart
    ]
)


@kernel
def place(
    states: Any, labels: Any, z: Floats, intervals: Floats, pace: Pace, stamped: bool
) -> tuple[int, int, int, int]:
    """Judge a batch and use it at once. Return the fields of its receipt."""
    state, sender = states[0], int64(labels[0].sender)
    position, newest = state.position, state.position.last
    if _was_used_whole(state, labels, stamped):
        return _count(state, labels, stamped, newest)
    restarted, start = _judge_numbers(state, labels, stamped), _ZERO
    while start < len(labels):
        rows = slice(start, _end_of_stretch(labels, start) if stamped else len(labels))
        stretch, steps, start = labels[rows], position.steps, rows.stop
        if stamped and stretch[0].verdict[STAMP] == DUPLICATE:
            continue
        # While one sender numbers its samples on, they are new whatever its clock does.
        numbers_on = sender == position.sender and stretch[0].key[NUMBER] > position.number
        if stamped and not (numbers_on and _is_ahead(state, sender, NUMBER, stretch)):
            # A sender that seems new may only have been forgotten, unless it starts from 0.
            certain = restarted and (labels[0].key[NUMBER] == 0 or not state.ledger.forgot)
            _judge(state, CLOCK, STAMP, stretch, _NO_STAMP, restarted, certain)
        advance(position, stretch, z[rows], intervals[rows], pace, stamped, restarted, _NO)
        restarted &= position.steps == steps
        if stamped:
            _record(state, CLOCK, STAMP, stretch, _ZERO)
    _record_numbers(state, labels, stamped)
    return _count(state, labels, stamped, newest)


@kernel
def place_bare(states: Any, labels: Any, z: Floats, intervals: Floats, pace: Pace) -> None:
    """Use a batch with neither stamps nor numbers, whose first samples alone have labels.

    All of it is new, so the judges need not be compiled.
    """
    state, position, sender = states[0], states[0].position, int64(labels[0].sender)
    restarted = newest_span(state.ledger, sender) < 0 and sender != UNNAMED
    advance(position, labels, z, intervals, pace, None, restarted, _NO)
    _record_numbers(state, labels, _NO)
    state.digest, state.resent = 0, False
    state.samples += len(z)
    _fade(state, len(z))
    count = len(z) - len(labels)
    if count:
        state.next_seq += count
        position.number += count
        position.steps += count
        span = state.ledger.spans[newest_span(state.ledger, sender)]
        span.last, span.channels = position.number, ALL_CHANNELS
        interval = intervals[len(labels) - 1]
        for k in range(len(labels), len(z)):
            intervals[k] = interval


@kernel
def judge_for_buffer(states: Any, labels: Any, newest: int) -> tuple[int, bool]:
    """Judge a batch for the buffer, by its stamps alone: numbers say nothing of the order.

    Returns:
        The first sample after the clock was set back, where the judging stopped, or else -1. And
        whether all the samples are new and simply follow those that wait.
    """
    state, position, start, in_order = states[0], states[0].position, _ZERO, True
    if _was_used_whole(state, labels, _YES):
        return -1, False
    while start < len(labels):
        stretch = labels[start : _end_of_stretch(labels, start)]
        _judge(state, CLOCK, STAMP, stretch, newest, stretch[0].key[NUMBER] == 0, _NO)
        for label in stretch:
            t = label.key[STAMP]
            if label.verdict[STAMP] == NEW and position.stamps and t <= position.last:
                if t < position.last:
                    return start, False
                # It is too late to join the sample that has left.
                label.verdict[STAMP] = DUPLICATE if repeats_last(position, label) else LATE
            in_order &= label.verdict[STAMP] == NEW and t > newest
            newest = max(newest, t) if label.verdict[STAMP] == NEW else newest
        start += len(stretch)
    return -1, in_order


@kernel
def settle(
    states: Any,
    labels: Any,
    waiting: Any,
    z: Floats,
    intervals: Floats,
    pace: Pace,
    limits: tuple[int, int, int, int],
) -> tuple[tuple[int, int, int, int], int, bool]:
    """Count a batch that was offered to the buffer, and use the waiting samples that are due.

    Args:
        limits: the highest stamp that waited before, where the clock was set back or -1,
            the lateness and the capacity.

    Returns:
        The fields of the receipt, how many samples were due, and what `release` says of them.
    """
    state, highest, (newest, set_back, lateness, capacity) = states[0], NOTHING_WAITS, limits
    if set_back >= 0:  # `judge_for_buffer` has last seen only the rest of the batch
        state.digest = _digest(labels)
    receipt = _count(state, labels, _YES, newest)
    # Due by this batch's stamps and not by the highest ever seen, which may be a stray one.
    for label in labels[max(set_back, 0) :]:
        if label.verdict[STAMP] == NEW:
            highest = max(highest, label.key[STAMP])
    if labels[-1].key[NUMBER] < 0:
        state.next_seq += receipt[0]
    elif receipt[0] and (highest >= newest or set_back >= 0):
        _expect(state, labels[-1])
    # The condition keeps the difference within 64 bits.
    until = highest - lateness if highest >= NOTHING_WAITS + lateness else NOTHING_WAITS
    if len(waiting) > capacity:
        until = max(until, waiting[-capacity].key[STAMP])
    due = 0
    while due < len(waiting) and waiting[due].key[STAMP] < until:
        due += 1
    return receipt, due, due == 0 or release(states, waiting[:due], z, intervals, pace)


@kernel
def release(states: Any, labels: Any, z: Floats, intervals: Floats, pace: Pace) -> bool:
    """Use samples that leave the buffer. Return whether each is a sample of its own."""
    state, steps = states[0], states[0].position.steps
    advance(state.position, labels, z, intervals, pace, _YES, _NO, _YES)
    _record(state, CLOCK, STAMP, labels, _ZERO)
    return bool(state.position.steps - steps == len(labels))


@kernel
def count_judged(states: Any, labels: Any, stamped: bool) -> tuple[int, int, int, int]:
    """Count a batch that was judged elsewhere. Return the fields of its receipt."""
    states[0].digest = 0
    return _count(states[0], labels, stamped, _NO_STAMP)


@compiled
def _end_of_stretch(labels: Any, start: int) -> int:
    """Where the stamps fall, or the samples that their numbers show to be resent begin or end."""
    resent = labels[start].verdict[STAMP] == DUPLICATE
    for k in range(start + 1, len(labels)):
        falls = labels[k].key[STAMP] < labels[k - 1].key[STAMP]
        if falls or (labels[k].verdict[STAMP] == DUPLICATE) != resent:
            return k
    return len(labels)


@compiled
def _is_ahead(state: Any, source: int, axis: int, labels: Any) -> bool:
    """The usual case: the keys follow their source's last, and no earlier run has been there."""
    at, first = newest_span(state.ledger, source), labels[0].key[axis]
    return at < 0 or (
        first > state.ledger.spans[at].last
        and next_used(state.ledger, source, first) > labels[-1].key[axis]
    )


@compiled
def _judge(
    state: Any, source: int, axis: int, labels: Any, newest: int, restarted: bool, certain: bool
) -> None:
    if not _is_ahead(state, source, axis, labels):
        mistaken = judge(state, source, axis, labels, newest, restarted, certain)
        state.mistaken += mistaken
        state.dropped[UNSURE - LATE] += mistaken


@compiled
def _judge_numbers(state: Any, labels: Any, stamped: bool) -> bool:
    """Return whether the batch begins a sender's run."""
    first, sender = labels[0], int64(labels[0].sender)
    at, position = newest_span(state.ledger, sender), state.position
    if at < 0 or first.key[NUMBER] < 0:
        return at < 0 and sender != UNNAMED
    # A stamp later than any before is no resend, whatever its number.
    if not (stamped and position.stamps and first.key[STAMP] > position.highest):
        _judge(state, sender, NUMBER, labels, _NO_STAMP, _NO, _NO)
    for label in labels:
        verdict = label.verdict[NUMBER]
        # Stamps, where there are any, decide what the numbers have not shown to be resent.
        label.verdict[STAMP] = NEW if stamped and verdict != DUPLICATE else verdict
    return first.verdict[NUMBER] == NEW and first.key[NUMBER] <= state.ledger.spans[at].last


@compiled
def _record_numbers(state: Any, labels: Any, stamped: bool) -> None:
    """Samples without numbers take the next ones, so that a sender can go on from `next_seq`."""
    numbered, sender = labels[0].key[NUMBER] >= 0, int64(labels[0].sender)
    for label in labels:
        verdict = label.verdict[STAMP]
        if not numbered:
            label.key[NUMBER], label.verdict[NUMBER] = state.next_seq, verdict
            state.next_seq += verdict == NEW
        elif verdict != DUPLICATE:  # a new number is spent even on a sample that its stamp doubles
            label.verdict[NUMBER] = verdict
    if not numbered:
        state.position.number = state.next_seq - 1
    at = newest_span(state.ledger, sender)
    span = state.ledger.spans[max(at, 0)]
    follows = at >= 0 and span.flags & UNNUMBERED and span.last == labels[0].key[NUMBER] - 1
    if stamped and not numbered and follows:  # the ledger's room is of more use to the stamps
        span.last, span.channels = state.next_seq - 1, ALL_CHANNELS
        return
    _record(state, sender, NUMBER, labels, int64(UNNUMBERED * (not numbered)))
    for k in range(len(labels) - 1 if numbered else -1, -1, -1):
        if labels[k].verdict[NUMBER] == NEW:
            _expect(state, labels[k])
            break


@compiled
def _expect(state: Any, label: Any) -> None:
    """`next_seq` is for senders without a name, and follows a named one only while it is alone."""
    if label.sender == UNNAMED or newest_span(state.ledger, UNNAMED) < 0:
        state.next_seq = label.key[NUMBER] + 1


@compiled
def _record(state: Any, source: int, axis: int, labels: Any, flags: int) -> None:
    interval = 1.0 if axis == NUMBER else np.float64(state.position.typical)
    if axis == STAMP and state.position.stamps < RECENT // 2:  # too early to rule any gap out
        interval = 0.0
    elif axis == STAMP and (state.late or state.position.stamps <= RECENT):
        interval = min(interval, shortest_interval(state.position))  # the median may be a gap
    entered, began = record(state.ledger, source, axis, labels, interval, flags)
    for stretch in state.stretches:
        if began:  # its sets of runs are out of date
            stretch.recognised = stretch.ruled_out = stretch.length = 0
        if entered and stretch.source == source:
            stretch.length = stretch.assumed = 0


@compiled
def _digest(labels: Any) -> int:
    digest = mixed(np.uint64(0), labels[0].sender)
    for label in labels:
        digest = mixed(mixed(digest, label.key[STAMP]), label.fingerprint)
    return int(int64(mixed(digest, labels[0].key[NUMBER]) >> np.uint64(32))) & ~_IN_PART


@compiled
def _was_used_whole(state: Any, labels: Any, stamped: bool) -> bool:
    """Mark a batch as duplicates if it repeats a recent one, which is what most resends do."""
    source, axis = (CLOCK, STAMP) if stamped else (int64(labels[0].sender), NUMBER)
    state.digest = _digest(labels) if stamped or labels[0].key[NUMBER] >= 0 else 0
    state.resent = False
    # Digests can be equal by chance, so a batch that is plainly new is not compared.
    known = newest_span(state.ledger, source) >= 0
    if not state.digest or (known and _is_ahead(state, source, axis, labels[:1])):
        return False
    for digest in state.digests:
        state.resent |= digest == state.digest + _IN_PART
        if digest == state.digest:
            for label in labels:
                label.verdict[STAMP] = DUPLICATE
            return True
    return False


@compiled
def _fade(state: Any, used: int) -> None:
    for cause in range(len(state.dropped)):
        state.dropped[cause] *= np.exp(-used / _MEMORY)


@compiled
def _count(state: Any, labels: Any, stamped: bool, newest: int) -> tuple[int, int, int, int]:
    used = faded = duplicates = clashes = int64(0)
    quiet, dropped = state.dropped[CLASH - LATE] < _FADED, state.dropped
    for label in labels:
        verdict = label.verdict[STAMP]
        if verdict < DUPLICATE:
            used, newest = used + 1, max(newest, label.key[STAMP])
        elif verdict == DUPLICATE:
            duplicates += 1
        else:
            _fade(state, used - faded)
            faded = used
            if verdict == LATE:
                lag = elapsed(newest, label.key[STAMP]) / 1e9 if stamped else 0.0
                state.lag = max(lag, state.lag if dropped[0] >= _FADED else 0.0)
            dropped[verdict - LATE] += 1
            clashes += verdict == CLASH
    _fade(state, used - faded)
    # Clashes pass for duplicates where a logger repeats one stamp, and where a writer's numbers
    # were taken by samples that had none: that is how a writer learns of a second sender.
    if clashes and (not stamped or (clashes == 1 and quiet)):
        duplicates, state.mistaken = duplicates + clashes, state.mistaken + clashes
    rejected = len(labels) - used - duplicates
    if used and state.digest:
        state.digests[state.batches % _BATCHES] = state.digest + _IN_PART * (rejected > 0)
        state.batches += 1
    state.samples += used
    state.duplicates += duplicates
    state.late += rejected
    return used, duplicates, rejected, state.samples
