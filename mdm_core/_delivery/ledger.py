"""Which stamps and numbers have been used, in constant memory.

The ledger is a list of spans of keys. No key between two spans was used, and each span keeps the
fingerprint of its first sample. When the list is full, two neighbours become one. So it is exact
about the latest samples, the first ones and the gaps, and ever coarser elsewhere.

A run is the spans of one source, a sender or the clock, between two restarts. They stand together
and in order. A set of runs is an integer with a bit for each.
"""

from typing import Any

import numpy as np

from mdm_core._delivery.arrivals import (
    CLOCK,
    DUPLICATE,
    NUMBER,
    STAMP,
    UNNAMED,
    elapsed,
    int64,
    same_channels,
    same_readings,
)
from mdm_core._jit import compiled, inlined

# The spans take under 1 KB of the state that each push stores. A set of runs is stored in 16 bits.
SPANS, RUNS = 38, 16
_GAP = 1.5  # usual steps; from here on, a step rounds to two periods
_RESEND_REACH = 256  # samples from a batch's end, within which each gap gets a span
_RESTARTS_RARER = 8  # than resends, so that a run's start is remembered so much more coarsely
_WIDE_GAP = 8  # a gap's width counts so many times a span's: every sample in it may still come
ALL_CHANNELS = 0xFFFFFFFF
AFTER_GAP = 1  # there is room for a sample between it and the span before
HAS_GAPS = 2  # it has swallowed such a gap, or some of its stamps lack a channel
UNNUMBERED = 4  # its numbers were not the sender's, so other readings under them are no restart

_SPAN = np.dtype(
    [
        ("first", "<i8"),
        ("last", "<i8"),
        ("fingerprint", "<u4"),
        ("channels", "<u4"),
        ("run", "u1"),
        ("flags", "u1"),
    ]
)
LEDGER = np.dtype(
    [
        ("count", "<i4"),
        ("forgot", "?"),  # whether a run has had to make room
        ("source", "<u4", RUNS),
        ("spans", _SPAN, SPANS + 1),
    ]
)


@inlined
def channel_bits(channels: int) -> int:
    """A span has 32 bits for the channels, so beyond that two channels share one."""
    return (channels | channels >> 32) & ALL_CHANNELS


@compiled
def newest_span(ledger: Any, source: int) -> int:
    """Return the index of the span that the source has reached, or -1."""
    for i in range(ledger.count - 1, -1, -1):
        if ledger.source[ledger.spans[i].run] == source:
            return i
    return -1


@compiled
def next_used(ledger: Any, source: int, key: int) -> int:
    """Return the lowest key from `key` on that lies in a span."""
    lowest = 2**63 - 1
    for i in range(ledger.count):
        span = ledger.spans[i]
        if ledger.source[span.run] == source and span.last >= key:
            lowest = min(lowest, max(span.first, key))
    return lowest


@compiled
def look_up(ledger: Any, source: int, axis: int, label: Any) -> tuple[int, int, int, int, int]:
    """Return five sets of runs, by what each says of a sample.

    They are the runs that may have used it; those of them with no forgotten gap there; those that
    did use it; those that have other readings under its key; and those that it does not fit.
    """
    key, channels = label.key[axis], channel_bits(label.channels)
    covering = gapless = same = other = misfit = 0
    for i in range(ledger.count):
        span = ledger.spans[i]
        if key > span.last or ledger.source[span.run] != source:
            continue
        run = 1 << span.run
        if key < span.first:
            before = ledger.spans[max(i - 1, 0)]
            between = before.run == span.run and before.last < key
            if between and channels & span.channels and not span.flags & AFTER_GAP:
                misfit |= run
            continue
        # Under one stamp, gateways may send different channels. A number has only one sample.
        differs = channels & ~span.channels != 0
        if not differs:
            covering |= run
            gapless |= 0 if span.flags & HAS_GAPS else run
        differs &= axis == NUMBER
        if key == span.first and span.fingerprint:
            if same_readings(span.fingerprint, label.fingerprint):
                same |= run
            else:
                differs |= axis == NUMBER or same_channels(span.fingerprint, label.fingerprint)
        if differs and span.flags & UNNUMBERED:
            misfit |= run
        elif differs:
            other |= run
    return covering, gapless, same, other, misfit


@compiled
def record(
    ledger: Any, source: int, axis: int, labels: Any, interval: float, flags: int
) -> tuple[int, bool]:
    """Enter the samples that were used. Return how many, and whether that began a run.

    Args:
        interval: the usual step of the keys. A step that is clearly longer is a gap.
        flags: for the new spans.
    """
    at, began, entered, gaps = newest_span(ledger, source), -1, 0, 0
    read = int64(ledger.spans[max(at, 0)].channels)  # at the latest key
    for k in range(len(labels)):
        label = labels[k]
        if label.verdict[axis] >= DUPLICATE:
            continue
        key, span, left = label.key[axis], ledger.spans[max(at, 0)], len(labels) - 1 - k
        if key != span.last and at >= 0 and axis == STAMP:  # the last stamp gets no more channels
            span.flags |= HAS_GAPS * (read != span.channels)
        read = channel_bits(label.channels) | (read if at >= 0 and key == span.last else 0)
        if at < 0 or key < span.last or (key == span.last and axis == NUMBER):
            at, began = _begin_run(ledger, source, label, axis, flags), k
        elif key > span.last:
            gap = _GAP * interval < elapsed(key, span.last)
            gaps += gap
            # Of a long batch, only the spans are made that would outlast the batch itself.
            lasting = not entered or _is_round(left) or (began >= 0 and _is_round(k - began))
            if lasting or ledger.count < SPANS or (gap and (gaps <= SPANS or left < _RESEND_REACH)):
                at = _insert(ledger, at + 1, int64(span.run), label, axis, flags | AFTER_GAP * gap)
            else:
                span.last = key
                span.flags |= HAS_GAPS * gap
        span = ledger.spans[at]
        span.flags |= HAS_GAPS * (axis == STAMP and key > span.first and read & ~span.channels != 0)
        span.channels |= read if axis == STAMP else channel_bits(label.channels)
        entered += 1
    return entered, began >= 0


@inlined
def _is_round(count: int) -> bool:
    """0, 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on: the spacing that merging would leave."""
    return count <= 3 * (count & -count)


@compiled
def _begin_run(ledger: Any, source: int, label: Any, axis: int, flags: int) -> int:
    taken = 0
    for i in range(ledger.count):
        taken |= 1 << ledger.spans[i].run
    run = int64(0)
    while taken >> run & 1:
        run += 1
    if run == RUNS:
        run = _forget_oldest_run(ledger)
    ledger.source[run] = source
    return _insert(ledger, int64(ledger.count), run, label, axis, flags)


@compiled
def _forget_oldest_run(ledger: Any) -> int:
    """But not the clock's present one, nor the unnamed sender's: they never get a new name."""
    spans, i = ledger.spans, 0
    clock, unnamed = newest_span(ledger, CLOCK), newest_span(ledger, UNNAMED)
    while (clock >= 0 and spans[i].run == spans[clock].run) or (
        unnamed >= 0 and spans[i].run == spans[unnamed].run
    ):
        i += 1
    run, ledger.forgot = int64(spans[i].run), True
    while i < ledger.count and spans[i].run == run:
        _remove(ledger, i)
    return int(run)


@compiled
def _insert(ledger: Any, at: int, run: int, label: Any, axis: int, flags: int) -> int:
    """Add a span of one sample, and return the index of the span that then holds it."""
    for i in range(ledger.count, at, -1):
        ledger.spans[i] = ledger.spans[i - 1]
    span = ledger.spans[at]
    span.first = span.last = label.key[axis]
    span.fingerprint, span.channels = label.fingerprint, channel_bits(label.channels)
    span.run, span.flags = run, flags
    ledger.count += 1
    if ledger.count <= SPANS:
        return at
    gone = _cheapest_merge(ledger, at)
    kept, span = ledger.spans[gone - 1], ledger.spans[gone]
    kept.last = span.last
    uneven = kept.channels != span.channels and ledger.source[span.run] == CLOCK
    kept.flags |= HAS_GAPS if uneven or span.flags & (AFTER_GAP | HAS_GAPS) else 0
    kept.channels |= span.channels
    _remove(ledger, gone)
    return at - (gone < at)


@inlined
def _remove(ledger: Any, at: int) -> None:
    ledger.count -= 1
    for i in range(at, ledger.count):
        ledger.spans[i] = ledger.spans[i + 1]


@compiled
def _cheapest_merge(ledger: Any, spared: int) -> int:
    """Return the span to merge with the one before it.

    Resends reach back from the end of a run and restarts return to its start, so a span may be as
    wide as it is far from both. Gaps are worth more, as late samples come to fill them, and a run
    is worth less with each that has begun since.
    """
    spans, best, least = ledger.spans, 0, np.inf
    end, clock_runs, sender_runs = ledger.count - 1, 0, 0
    while end >= 0:
        start = end
        while start and spans[start - 1].run == spans[end].run:
            start -= 1
        of_clock = ledger.source[spans[end].run] == CLOCK
        clock_runs, sender_runs = clock_runs + of_clock, sender_runs + (not of_clock)
        for i in range(start + 1, end + 1):
            before, span = spans[i - 1], spans[i]
            age = elapsed(spans[end].last, before.last)
            distance = min(age, _RESTARTS_RARER * elapsed(span.first, spans[start].first))
            worth = elapsed(span.last, before.first) / distance
            if span.flags & AFTER_GAP or span.channels != before.channels:
                worth += 1 + _WIDE_GAP * elapsed(span.first, before.last) / distance
            worth /= clock_runs if of_clock else sender_runs
            if worth < least and i != spared:
                best, least = i, worth
        end = start - 1
    return best
