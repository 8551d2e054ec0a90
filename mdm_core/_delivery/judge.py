"""Judge samples whose keys their source has passed before: resent, late, or after a restart.

A stretch of rising keys comes from one run, so what one of its samples shows holds for all. It
rules a run out when it has other readings under that run's keys, or falls between its samples.
"""

from typing import Any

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
)
from mdm_core._delivery.clock import FAR, NEAR, RECENT, recent_stamp, usual_interval
from mdm_core._delivery.ledger import look_up, newest_span, next_used
from mdm_core._jit import compiled

# A second device looks like a clock that was set back, until the first has been silent this long.
_PATIENCE = 200
_SETTLED = 4096  # samples after a restart, beyond which the run before it is taken to be over

# The latest stretch that was not used. Sent one by one, samples show little until they add up.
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


@compiled
def judge(
    state: Any, source: int, axis: int, labels: Any, newest: int, restarted: bool, certain: bool
) -> int:
    """Set the verdicts by one key. Samples behind the source are NEW only if it has restarted.

    Args:
        newest: the highest stamp that waits in the buffer, if that is ahead of the ledger.
        restarted: whether the numbering has shown a restart, so that the clock may have one too.
        certain: whether it has also shown that these samples are no resend.

    Returns:
        How many samples of earlier batches now prove to have been no duplicates.
    """
    ledger, stretch = state.ledger, state.stretches[axis]
    at = newest_span(ledger, source)
    reached, current = ledger.spans[at].last, 1 << ledger.spans[at].run
    # A sample with the last stamp may still add channels, whereas the last number is spent.
    open_from = reached + (axis == NUMBER)
    first, last = labels[0].key[axis], labels[-1].key[axis]
    interval = 1.0 if axis == NUMBER else usual_interval(state.position)
    step = elapsed(first, stretch.last)
    goes_on = stretch.source == source and step > 0 and (step <= NEAR * interval or not interval)
    if not goes_on:
        stretch.recognised = stretch.ruled_out = stretch.length = stretch.assumed = 0
    began = stretch.first if stretch.length else first
    length = stretch.length + len(labels)
    if axis == STAMP and state.position.stamps <= 4 and last > began:
        own = elapsed(last, began) / (length - 1)  # one of the first stamps may be the wrong one
        interval = min(interval, own) if interval else own

    recognised, distinct, differing, misfit = _evidence(state, source, axis, labels, current)
    seen_now = differing | (misfit & ~recognised)
    ruled_out = seen_now | (stretch.ruled_out & ~recognised)
    replayed = (recognised | stretch.recognised) & ~ruled_out

    if first < open_from and not replayed:
        covering = 0
        for k in range(len(labels)):
            covering |= _look_up(state, source, axis, labels[k], current)[0]
        unexplained = not covering & ~seen_now
        at_start = abs(elapsed(began, _first_key(ledger, at))) <= NEAR * interval
        at_start &= elapsed(reached, began) > NEAR * interval or began == _first_key(ledger, at)
        same_device = restarted and labels[0].channels & state.position.channels
        if (
            (differing and unexplained and (axis == NUMBER or at_start))
            or (ruled_out and not covering & ~ruled_out and length >= _PATIENCE)
            or (ruled_out & current and at_start and length >= NEAR)
            or (same_device and (ruled_out or (certain and covering)))
            or _has_jumped(ledger, at, stretch, source, first, last, interval)
        ):
            return stretch.assumed

    newest = max(newest, reached)
    follows = first >= open_from and elapsed(first, newest) <= NEAR * interval
    if follows:  # a coarse sensor repeats its old readings by chance
        replayed &= distinct | stretch.recognised
    settled = max(state.position.steps - state.position.began_at, length) > _SETTLED
    used, assumed = False, 0
    for k in range(len(labels)):
        label = labels[k]
        covering, gapless, same, other, unfit = _look_up(state, source, axis, label, current)
        candidates = covering & ~(ruled_out | other | unfit)
        if label.key[axis] >= open_from:
            follows |= settled or elapsed(label.key[axis], newest) <= NEAR * interval
            if candidates & (replayed | same & distinct):
                verdict = DUPLICATE
            elif candidates & ~current and not follows:
                verdict = UNSURE
            else:
                verdict, used, follows = NEW, True, True
        elif not candidates:
            verdict = CLASH if axis == STAMP and covering & (differing | other) else LATE
        else:
            newest = max(newest, label.key[axis])
            replayed |= 0 if candidates & current else candidates
            # In a forgotten gap, only a stream that was never late gets the benefit of the doubt.
            sure = candidates & (gapless | recognised) or (axis == STAMP and not state.late)
            verdict = DUPLICATE if sure else LATE
            assumed += verdict == DUPLICATE
        label.verdict[axis] = verdict

    stretch.source, stretch.first, stretch.last = source, began, last
    stretch.recognised = 0 if used or (follows and not goes_on and first >= open_from) else replayed
    stretch.ruled_out = 0 if replayed else ruled_out
    stretch.length = 0 if used or recognised else min(length, 2**30)
    stretch.assumed = min(stretch.assumed + assumed, stretch.length)
    return 0


@compiled
def _evidence(
    state: Any, source: int, axis: int, labels: Any, current: int
) -> tuple[int, int, int, int]:
    """Return the runs with one of these samples; those of them where its readings are unique in
    the stretch; the runs with other readings under one of the keys; and those it does not fit.
    """
    recognised = distinct = differing = misfit = 0
    for k in range(len(labels)):
        if k and labels[k].key[axis] == labels[k - 1].key[axis]:
            continue  # the ledger knows only the first sample of a stamp
        _, _, same, other, unfit = _look_up(state, source, axis, labels[k], current)
        recognised, differing, misfit = recognised | same, differing | other, misfit | unfit
        if same:
            equal = 0
            for j in range(max(k - 256, 0), min(k + 256, len(labels))):
                equal += labels[j].fingerprint == labels[k].fingerprint
            distinct |= same if equal == 1 else 0
    if axis == STAMP and state.position.shared:  # then another reading at a stamp proves little
        return recognised, distinct, 0, misfit | differing
    return recognised, distinct, differing, misfit


@compiled
def _look_up(
    state: Any, source: int, axis: int, label: Any, current: int
) -> tuple[int, int, int, int, int]:
    """Ask the ledger, and then the latest stamps, which are known one by one."""
    covering, gapless, same, other, misfit = look_up(state.ledger, source, axis, label)
    if axis == STAMP and covering & current:
        for back in range(min(state.position.stamps, RECENT) - 1):
            later, earlier = (
                recent_stamp(state.position, back),
                recent_stamp(state.position, back + 1),
            )
            if earlier > later:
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
    ledger: Any, at: int, stretch: Any, source: int, first: int, last: int, interval: float
) -> bool:
    """Whether keys that were never used are too far behind to be late."""
    newest, before = ledger.spans[at], ledger.spans[max(at - 1, 0)]
    if (  # the source goes on where it was before one stray key
        newest.first == newest.last
        and before.run == newest.run
        and 0 < elapsed(first, before.last) <= NEAR * interval < elapsed(newest.first, first)
    ):
        return True
    ahead = next_used(ledger, source, first)
    if stretch.source == source and stretch.first > first:  # a backlog, drained newest first
        ahead = min(ahead, stretch.first)
    return elapsed(ahead, last) > FAR * interval > 0
