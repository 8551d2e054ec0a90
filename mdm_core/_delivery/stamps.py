"""Tell new time stamps from resent ones, and both from a jump of the sender's clock.

A stamp that lies in time already covered is a resend or a clock that was set back. Constant
memory cannot hold every sample, so landmarks decide: fingerprints of a few samples, dense in
the recent past and ever sparser further back. A resend meets them; a new clock runs past them.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import Ints
from mdm_core._jit import compiled

NEW, SAME_INSTANT, JUMP, DUPLICATE, LATE = range(5)

_NEAR = 16  # typical intervals within which a step is neither a pause nor a jump back
_FAR = 1000  # typical intervals beyond which a step forward may be a wrong clock
_PATIENCE = 16  # samples in a row that it takes to believe in a clock set back
_FRESH_EPOCH = 4096  # samples after a reset during which the old clock's batches may be resent
_RECENT, _SPANS, _LEVELS, _HEAD = 16, 8, 30, 6

_LANDMARK = np.dtype([("t", "<i8"), ("mark", "<u4"), ("epoch", "<i4")])
# Time covered without a pause. `mark` is its first sample's.
_SPAN = np.dtype([("first", "<i8"), ("last", "<i8"), ("mark", "<u4"), ("epoch", "<i4")])
_SCALARS = (
    "count",  # distinct stamps applied
    "last",
    "last_mark",
    "last_channels",  # bit per channel read at `last`
    "epoch",  # goes up each time the clock is set back; 0 marks an empty slot
    "epoch_start",  # `count` at that moment
    "intervals",  # how many have been seen
    "spans",  # slots in use; the last is the current one
    "run_length",  # of the rising, doubtful stamps up to `run_last`
    "run_last",
    "run_epoch",  # of the landmark that the run met last, or 0
    "run_misses",  # landmarks passed since then
)
STAMPS = np.dtype(
    [(name, "<i8") for name in _SCALARS]
    + [("longest", "<f8"), ("recent", "<i8", _RECENT), ("interval", "<f8", _RECENT - 1)]
)


def new_memory() -> tuple[Any, Any, Any]:
    """Return empty stamps, spans and landmarks."""
    return np.zeros(1, STAMPS), np.zeros(_SPANS, _SPAN), np.zeros(2 * _LEVELS + _HEAD, _LANDMARK)


@compiled
def elapsed(later: int, earlier: int) -> float:
    """Subtract exactly, unless the difference would overflow."""
    rough = float(later) - float(earlier)
    return rough if abs(rough) > 4e18 else float(later - earlier)


@compiled
def typical(stamps: Any) -> float:
    """Return the median of the recent intervals in nanoseconds, or 0 before the first."""
    count = min(stamps.intervals, _RECENT - 1)
    median = np.inf if count else 0.0
    for i in range(count):
        within = 0
        for j in range(count):
            within += stamps.interval[j] <= stamps.interval[i]
        if 2 * within >= count:
            median = min(median, stamps.interval[i])
    return median


@compiled
def is_next(stamps: Any, t: int) -> bool:
    """Whether a stamp follows the last without a pause. The usual case skips the median."""
    step, size = elapsed(t, stamps.last), _RECENT - 1
    newest = stamps.interval[(stamps.intervals - 1) % size]
    before = stamps.interval[(stamps.intervals - 2) % size]
    return step > 0 and (step <= _NEAR * min(newest, before) or step <= _NEAR * typical(stamps))


@compiled
def after_pause(stamps: Any, t: int) -> int:
    """Judge a new stamp that does not follow the last closely. Pauses that recur are no jumps."""
    step = elapsed(t, stamps.last)
    far = stamps.intervals >= 4 and step > max(_FAR * typical(stamps), 4 * stamps.longest)
    return JUMP if step < 0 or far else NEW


@compiled
def continues_replay(stamps: Any, spans: Any, t: int) -> bool:
    """Whether a stamp carries on a resend from before the clock was set back."""
    if stamps.run_length == 0 or stamps.run_epoch in (0, stamps.epoch):
        return False
    return 0 <= elapsed(t, stamps.run_last) <= _NEAR * typical(stamps) and covered(stamps, spans, t)


@compiled
def covered(stamps: Any, spans: Any, t: int) -> bool:
    for i in range(stamps.spans):  # noqa: SIM110 (numba compiles no generators)
        if spans[i].first <= t <= spans[i].last:
            return True
    return False


@compiled
def scan_doubtful(
    stamps: Any, spans: Any, landmarks: Any, t: Ints, marks: Ints, start: int
) -> tuple[int, bool]:
    """Judge the rising stamps from `start` on that lie behind the last or in covered time.

    Returns:
        Where the samples to skip end, and whether the sample there is new all the same.
    """
    if stamps.run_length == 0 or t[start] < stamps.run_last:
        stamps.run_length = stamps.run_epoch = stamps.run_misses = 0
        stamps.run_last = t[start] - 1
    inside, ahead = covered(stamps, spans, t[start]), t[start] > stamps.last
    end = resent = start
    while end < len(t) and t[end] >= stamps.run_last and covered(stamps, spans, t[end]) == inside:
        if t[end] >= stamps.last and not (
            end == start or ahead or continues_replay(stamps, spans, t[end])
        ):
            if t[end] == stamps.last and _meet_landmarks(
                stamps, spans, landmarks, t[end], marks[end]
            ):
                resent = end = end + 1
            break
        if _meet_landmarks(stamps, spans, landmarks, t[end], marks[end]):
            resent = end + 1
        end += 1
    if resent == end:
        return end, False
    met = stamps.run_epoch != 0
    if stamps.run_length >= _PATIENCE and (stamps.run_misses > met or not inside):
        return resent, True
    if not met and _plainly_new(stamps, spans, t[start], inside):
        return start, True
    return end, False


@compiled
def _plainly_new(stamps: Any, spans: Any, t: int, inside: bool) -> bool:
    """Whether a stamp that met no landmark can be believed without waiting for more."""
    if t > stamps.last:  # a pause while a reset clock runs through its old readings again
        rerun = False
        for i in range(stamps.spans):
            rerun |= (
                spans[i].epoch != stamps.epoch and spans[i].first <= stamps.last <= spans[i].last
            )
        return rerun and stamps.count - stamps.epoch_start > _FRESH_EPOCH
    at_origin = True
    for i in range(stamps.spans):
        at_origin &= t <= spans[i].first
    return (at_origin or not inside) and elapsed(stamps.last, t) > _NEAR * typical(stamps)


@compiled
def _meet_landmarks(stamps: Any, spans: Any, landmarks: Any, t: int, mark: int) -> bool:
    """Advance the run to `t`, and return whether this very sample is on record."""
    met = 0
    for i in range(len(landmarks)):
        landmark = landmarks[i]
        if landmark.epoch and landmark.t == t and landmark.mark == mark:
            met = landmark.epoch
        elif landmark.epoch and stamps.run_last < landmark.t <= t:
            stamps.run_misses += stamps.run_epoch in (0, np.int64(landmark.epoch))
    for i in range(stamps.spans):
        if spans[i].first == t and spans[i].mark == mark:
            met = spans[i].epoch
    if met:
        stamps.run_epoch, stamps.run_misses = met, 0
    stamps.run_length += t > stamps.run_last
    stamps.run_last = t
    return met != 0


@compiled
def skipped_as(stamps: Any, spans: Any, t: int) -> int:
    """LATE for a stamp that is known never to have been applied, else DUPLICATE."""
    earlier = False
    for i in range(min(stamps.count - stamps.epoch_start, _RECENT)):
        stamp = stamps.recent[(stamps.count - 1 - i) % _RECENT]
        if stamp == t:
            return DUPLICATE
        earlier |= stamp < t
    recent = earlier and t < stamps.last and stamps.run_epoch in (0, stamps.epoch)
    return LATE if recent or not covered(stamps, spans, t) else DUPLICATE


@compiled
def remember(stamps: Any, spans: Any, landmarks: Any, t: int, mark: int) -> None:
    """Record an applied sample with a new stamp."""
    paused = stamps.count == 0 or not is_next(stamps, t)
    if stamps.count == 0 or t < stamps.last:
        stamps.epoch += 1
        stamps.epoch_start, stamps.longest = stamps.count, 0.0
    else:
        step = elapsed(t, stamps.last)
        stamps.interval[stamps.intervals % (_RECENT - 1)] = step
        stamps.intervals += 1
        stamps.longest = max(stamps.longest, step)
    if paused:
        _open_span(stamps, spans, t, mark)
    spans[stamps.spans - 1].last = t
    stamps.recent[stamps.count % _RECENT] = t
    stamps.count += 1
    stamps.last, stamps.last_mark, stamps.last_channels, stamps.run_length = t, mark, 0, 0
    landmark = landmarks[_landmark_slot(stamps.count)]
    landmark.t, landmark.mark, landmark.epoch = t, mark, stamps.epoch


@compiled
def _landmark_slot(count: int) -> int:
    """Samples 1, 4, 16, ... stay. Of the rest, keep the last two per number of trailing zeros."""
    level = 0
    while count % 2 == 0 and level < _LEVELS - 1:
        count, level = count // 2, level + 1
    if count == 1 and level % 2 == 0 and level < 2 * _HEAD:
        return 2 * _LEVELS + level // 2
    return 2 * level + count // 2 % 2


@compiled
def _open_span(stamps: Any, spans: Any, t: int, mark: int) -> None:
    if stamps.spans == _SPANS:  # close the shortest pause, or else forget the oldest clock
        gone, shortest = 0, np.inf
        for i in range(1, _SPANS):
            pause = elapsed(spans[i].first, spans[i - 1].last)
            if spans[i].epoch == spans[i - 1].epoch and pause < shortest:
                gone, shortest = i, pause
        if gone:
            spans[gone - 1].last = spans[gone].last
        for i in range(gone, _SPANS - 1):
            spans[i] = spans[i + 1]
        stamps.spans -= 1
    span = spans[stamps.spans]
    span.first, span.mark, span.epoch = t, mark, stamps.epoch
    stamps.spans += 1
