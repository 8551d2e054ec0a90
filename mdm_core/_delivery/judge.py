"""Judge samples whose keys their source has passed before: resent, late, or after a restart.

A stretch of rising keys comes from one run, so what one of its samples shows holds for all. It
rules a run out when it has other readings under that run's keys, or falls between its samples.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._delivery.arrivals import (
    CLASH,
    DUPLICATE,
    LATE,
    NEW,
    NUMBER,
    STAMP,
    UNSURE,
    elapsed,
    int64,
)
from mdm_core._delivery.clock import FAR, FEW_STAMPS, NEAR, RECENT, recent_stamp, usual_interval
from mdm_core._delivery.ledger import look_up, newest_span, next_used
from mdm_core._jit import compiled, inlined

# A second device looks like a clock that was set back, until the first has been silent this long.
_PATIENCE = 200
_SETTLED = 4096  # samples after a restart, beyond which the run before it is taken to be over
_NEIGHBOURS = 256  # on either side, among which readings must be unique. It bounds the cost

# The latest stretch that was judged. Sent one by one, samples show little until they add up.
STRETCH = np.dtype(
    [
        ("source", "<u4"),
        ("first", "<i8"),
        ("last", "<i8"),
        ("length", "<i4"),  # since a sample was last used or recognised
        ("assumed", "<i4"),  # how many of these were taken for duplicates
        ("recognised", "<u2"),  # sets of runs
        ("ruled_out", "<u2"),
    ]
)


class Evidence(NamedTuple):
    """What a stretch shows of each run. All are sets of runs."""

    covering: int  # may have used one of its samples
    recognised: int  # did use one
    distinct: int  # did use one whose readings are unique in the stretch, so not by chance
    differing: int  # has other readings under one of its keys
    excluded: int  # differing, or has no room for one of its samples
    ruled_out: int  # excluded, here or by the earlier batches of the stretch
    replayed: int  # recognised, here or by those batches, and not ruled out


@compiled
def judge(
    state: Any, source: int, axis: int, labels: Any, newest: int, restarted: bool, certain: bool
) -> int:
    """Set the verdicts by one key. Samples behind the source stay NEW only if it has restarted.

    Args:
        newest: the highest stamp that waits in the buffer, if that is ahead of the ledger.
        restarted: whether the numbering has restarted, so that the clock may have too.
        certain: whether the numbering also shows that these samples are no resend.

    Returns:
        How many samples of earlier batches now prove to have been no duplicates.
    """
    stretch, at = state.stretches[axis], newest_span(state.ledger, source)
    first, last = labels[0].key[axis], labels[-1].key[axis]
    interval = 1.0 if axis == NUMBER else usual_interval(state.position)
    judged_before = stretch.first if stretch.source == source else first
    step = elapsed(first, stretch.last)
    # A batch continues the last one's stretch if it follows it closely, or if no pace is known.
    goes_on = stretch.source == source and step > 0 and (step <= NEAR * interval or not interval)
    if not goes_on:
        stretch.recognised = stretch.ruled_out = stretch.length = stretch.assumed = 0
    stretch.source, stretch.last = source, last
    stretch.first = stretch.first if stretch.length else first
    stretch.length = min(stretch.length + len(labels), 2**30)  # it is stored in 32 bits
    if axis == STAMP and state.position.stamps <= FEW_STAMPS and last > stretch.first:
        own = elapsed(last, stretch.first) / (stretch.length - 1)  # an early stamp may be wrong
        interval = min(interval, own) if interval else own

    evidence = _gather(state, at, axis, labels)
    behind = _is_behind(state, at, axis, first)
    # A new sender that reads other channels is a second gateway, and has restarted nothing.
    same_device = restarted and labels[0].channels & state.position.channels != 0
    if (behind and not evidence.replayed and not state.resent) and (
        _has_restarted(state, at, axis, evidence, interval, same_device, certain)
        or _has_persisted(state, at, axis, evidence, labels)
        or _has_jumped(state.ledger, at, first, last, judged_before, interval)
    ):
        return stretch.assumed

    newest = max(newest, state.ledger.spans[at].last)
    follows = not behind and elapsed(first, newest) <= NEAR * interval
    # A coarse sensor repeats its old readings by chance, so that must not stop a new run.
    replayed = evidence.replayed & ((evidence.distinct | stretch.recognised) if follows else -1)
    replayed, used, assumed = _give_verdicts(
        state, at, axis, labels, evidence, replayed, newest, interval
    )
    # Evidence is carried into the next batch only while nothing has settled the question.
    stretch.recognised = 0 if used or (follows and not goes_on) else replayed
    stretch.ruled_out = 0 if replayed else evidence.ruled_out
    stretch.length = 0 if used or evidence.recognised else stretch.length
    stretch.assumed = min(stretch.assumed + assumed, stretch.length)
    return 0


@inlined
def _is_behind(state: Any, at: int, axis: int, key: int) -> bool:
    """The last number is spent, whereas the last stamp may still get more channels."""
    return bool(key < state.ledger.spans[at].last + (axis == NUMBER))


@compiled
def _gather(state: Any, at: int, axis: int, labels: Any) -> Evidence:
    covering = recognised = distinct = differing = misfit = 0
    for k in range(len(labels)):
        covers, _, same, other, unfit = _look_up(state, at, axis, labels[k])
        covering |= covers
        if k and labels[k].key[axis] == labels[k - 1].key[axis]:
            continue  # the ledger knows only the first sample of a stamp
        recognised, differing, misfit = recognised | same, differing | other, misfit | unfit
        if same:
            equal = 0
            for j in range(max(k - _NEIGHBOURS, 0), min(k + _NEIGHBOURS, len(labels))):
                equal += labels[j].fingerprint == labels[k].fingerprint
            distinct |= same if equal == 1 else 0
    if axis == STAMP and state.position.shared:  # then another reading at a stamp proves little
        differing, misfit = 0, misfit | differing
    # A resend has samples with no place in its run too: those that were rejected the first time.
    excluded, earlier = differing | (misfit & ~recognised), state.stretches[axis]
    ruled_out = excluded | (int64(earlier.ruled_out) & ~recognised)
    replayed = (recognised | int64(earlier.recognised)) & ~ruled_out
    return Evidence(covering, recognised, distinct, differing, excluded, ruled_out, replayed)


@compiled
def _has_restarted(
    state: Any,
    at: int,
    axis: int,
    evidence: Evidence,
    interval: float,
    same_device: bool,
    certain: bool,
) -> bool:
    """Whether a source has come back to keys that it has used, with new samples."""
    stretch, newest = state.stretches[axis], state.ledger.spans[at]
    start = _first_key(state.ledger, at)
    # Near the start says something only if the run has since moved well away from it.
    at_start = stretch.first == start or (
        abs(elapsed(stretch.first, start)) <= NEAR * interval < elapsed(newest.last, stretch.first)
    )
    # Other readings under a number are a restart. Under a stamp they may be a correction or a
    # second device, except where the clock began.
    unexplained = not evidence.covering & ~evidence.excluded
    if evidence.differing and unexplained and (axis == NUMBER or at_start):
        return True
    # A clock that counts from power-on comes back near its start, but not to the same stamps.
    if at_start and stretch.length >= NEAR and evidence.ruled_out >> newest.run & 1:
        return True
    # The numbers have restarted, so it takes little to believe that the clock has too.
    slight = evidence.ruled_out or (certain and (evidence.covering or at_start))
    return bool(same_device and slight)


@compiled
def _has_persisted(state: Any, at: int, axis: int, evidence: Evidence, labels: Any) -> bool:
    """Whether new samples have come under used keys for too long to be a passing overlap."""
    overlap = int64(state.stretches[axis].length)
    for label in labels:
        overlap -= not _is_behind(state, at, axis, label.key[axis])
    unexplained = not evidence.covering & ~evidence.ruled_out
    return bool(evidence.ruled_out and unexplained and overlap >= _PATIENCE)


@compiled
def _give_verdicts(
    state: Any,
    at: int,
    axis: int,
    labels: Any,
    evidence: Evidence,
    replayed: int,
    newest: int,
    interval: float,
) -> tuple[int, bool, int]:
    """Return the runs replayed, whether any is NEW, and the duplicates."""
    current, position = 1 << state.ledger.spans[at].run, state.position
    age = max(position.steps - position.began_at, state.stretches[axis].length)
    continues_run = age > _SETTLED
    used, duplicates = False, 0
    for label in labels:
        key = label.key[axis]
        covering, gapless, same, other, unfit = _look_up(state, at, axis, label)
        possible = covering & ~(evidence.ruled_out | other | unfit)
        if not _is_behind(state, at, axis, key):
            # After a restart, a leap into an earlier run's keys is more often its resend.
            continues_run |= elapsed(key, newest) <= NEAR * interval
            if possible & (replayed | same & evidence.distinct):
                verdict = DUPLICATE
            elif possible & ~current and not continues_run:
                verdict = UNSURE
            else:
                verdict, used, continues_run = NEW, True, True
        elif not possible:
            # A used number is taken whatever its readings. A used stamp may only be a gap's edge.
            taken = covering if axis == NUMBER else covering & (evidence.differing | other)
            verdict = CLASH if taken else LATE
        else:
            replayed |= 0 if possible & current else possible  # only an earlier run can have it
            # In a forgotten gap, only a stream that was never late gets the benefit of the doubt.
            sure = possible & (gapless | evidence.recognised) or (axis == STAMP and not state.late)
            verdict = DUPLICATE if sure else LATE
            duplicates += verdict == DUPLICATE
        label.verdict[axis] = verdict
    return replayed, used, duplicates


@compiled
def _look_up(state: Any, at: int, axis: int, label: Any) -> tuple[int, int, int, int, int]:
    """Ask the ledger, and then the latest stamps, which are known one by one."""
    run = state.ledger.spans[at].run
    current, source = 1 << run, int64(state.ledger.source[run])
    covering, gapless, same, other, misfit = look_up(state.ledger, source, axis, label)
    if axis == STAMP and covering & current:
        for back in range(min(state.position.stamps, RECENT) - 1):
            later = recent_stamp(state.position, back)
            earlier = recent_stamp(state.position, back + 1)
            if earlier > later:  # the clock was set back here, so the rest are of another run
                break
            if earlier < label.key[STAMP] < later:
                covering &= ~current
                misfit |= gapless & current
    return covering, gapless, same, other, misfit


@compiled
def _first_key(ledger: Any, at: int) -> int:
    while at and ledger.spans[at - 1].run == ledger.spans[at].run:
        at -= 1
    return ledger.spans[at].first


@compiled
def _has_jumped(
    ledger: Any, at: int, first: int, last: int, judged_before: int, interval: float
) -> bool:
    """Whether keys that were never used are too far behind to be late."""
    newest, before = ledger.spans[at], ledger.spans[max(at - 1, 0)]
    if (  # the source goes on where it was before one stray key
        newest.first == newest.last
        and before.run == newest.run
        and 0 < elapsed(first, before.last) <= NEAR * interval < elapsed(newest.first, first)
    ):
        return True
    ahead = next_used(ledger, int64(ledger.source[newest.run]), first)
    if judged_before > first:  # a backlog, drained newest first
        ahead = min(ahead, judged_before)
    return elapsed(ahead, last) > FAR * interval > 0
