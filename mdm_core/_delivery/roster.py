"""The tracks that a stream knows: which of their rows are new, and when a piece is complete.

The pieces depend on the order of the rows, and not on their batching.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._delivery.arrivals import (
    CLASH,
    DUPLICATE,
    NEW,
    NUMBER,
    OWN_H,
    STAMP,
    same_channels,
)
from mdm_core._delivery.ledger import channel_bits
from mdm_core._jit import compiled, kernel

KNOWN_TRACKS, LIVE_TRACKS = 4096, 3000
# A piece loses as many readings as there are states, which at this length is about 1%.
LONGEST_PIECE = 256
# A round is the usual number of samples from one of a track's to its next: one frame, for a
# tracker. Trackers give a track up after about 30 frames. Where room is short, 2 must do.
_IDLE_ROUNDS, _CROWDED_ROUNDS = 32, 2
_FIRST_ROUND = 2.0**15  # assumed until a track goes on, so that a crowded first frame is kept
_ROUND_SPAN = 1024  # samples in its mean
_SWEEP_EVERY = 256  # samples between looks for idle tracks, and the least that makes one idle
_YOUNG = 16  # rows, up to which an earlier stamp is a late sample and not another track
# Two more verdicts on a new row.
_ANOTHER = -1  # its label now stands for another track
_ALONE = -2  # the piece that it belongs in has been used

ROSTER = np.dtype(
    [
        ("samples", "<i8"),  # used so far. It is the roster's clock, as tracks share no other
        ("entered", "<i8"),  # slots passed; they are given out in a ring
        ("live", "<i8"),
        ("held", "<i8"),  # rows
        ("round", "<f8"),
        ("rounds", "<i8"),  # behind that mean
        ("restarted_at", "<i8"),  # `samples` when a label last began again with other readings
        ("ages", "<i8", LONGEST_PIECE + 1),  # how many were a track's first, its second, and so on
        ("unlinked", "<i8"),  # samples that were late or found no room: pieces of their own
    ]
)
TRACK = np.dtype(
    [
        ("key", "<i8"),
        ("first", "<i8"),  # stamps
        ("last", "<i8"),
        ("seen_at", "<i8"),  # `samples` at its latest row
        ("fingerprint", "<u4"),  # of its first row
        ("channels", "<u4"),  # read at `last`
        ("rows", "<i2"),  # held
        ("age", "<i2"),  # rows in all its pieces, up to LONGEST_PIECE
        ("live", "?"),
        ("replayed", "?"),  # whether its first row has come again since its latest new one
    ]
)


class TrackRows(NamedTuple):
    """Those that were held, and then a batch's."""

    t: Ints
    z: Floats
    track: Ints  # the slot. A batch's rows come with their key, which is replaced
    piece: Ints  # a number that rises as pieces are completed; else -1
    before: Ints  # the piece's row before this one, or -1
    newest: Ints  # for each slot, its latest row or -1
    completed: Ints  # (1,), how many pieces


@kernel
def enter(
    rosters: Any,
    tracks: Any,
    rows: TrackRows,
    labels: Any,
    unseen: Bools,
    most_live: int,
    room: int,
) -> None:
    """Judge the batch with these labels, which say what their numbers have shown.

    Args:
        unseen: which of its rows fill a gap in the stamps of all tracks, and so are no resends.
        room: how many rows may be held.
    """
    roster, held = rosters[0], len(rows.t) - len(labels)
    for k in range(held):
        rows.before[k], rows.newest[rows.track[k]] = rows.newest[rows.track[k]], k
    for k in range(held, len(rows.t)):
        label = labels[k - held]
        if label.verdict[STAMP] != NEW:
            continue
        slot, verdict = _find(roster, tracks, rows.track[k]), _ANOTHER
        if slot < 0:
            slot = _free_slot(roster, tracks)
        elif rows.t[k] > tracks[slot].last:
            verdict = NEW
            _time_round(roster, tracks[slot])
        else:
            verdict = _judge(roster, tracks[slot], rows, slot, k, label, unseen[k - held])
        if verdict >= DUPLICATE:
            label.verdict[STAMP] = verdict
            continue
        track, t = tracks[slot], rows.t[k]
        if verdict == _ANOTHER or t < track.first:
            track.key, track.first, track.fingerprint = rows.track[k], t, label.fingerprint
        rows.track[k] = slot
        if verdict == _ALONE:
            _set_apart(roster, rows, k)
            continue
        # A long piece ends only between stamps, unless the stamps have stopped moving.
        if verdict == _ANOTHER or track.rows >= LONGEST_PIECE * (1 if t > track.last else 2):
            _complete(roster, tracks, rows, slot)
        if verdict == _ANOTHER or t > track.last:
            track.last, track.channels = t, 0
        track.age *= verdict != _ANOTHER
        track.channels |= channel_bits(label.channels) if t == track.last else 0
        roster.samples += 1
        track.seen_at, track.replayed = roster.samples, False
        _hold(roster, tracks, rows, slot, k, most_live)
        if roster.held > room:
            _complete(roster, tracks, rows, _longest(tracks))
        if roster.samples % _SWEEP_EVERY == 0:
            _retire_idle(roster, tracks, rows)


@compiled
def _find(roster: Any, tracks: Any, key: int) -> int:
    """Live tracks are mostly among the newest, so a search from there is short."""
    for back in range(min(roster.entered, KNOWN_TRACKS)):
        slot = (roster.entered - 1 - back) & (KNOWN_TRACKS - 1)
        if tracks[slot].key == key:
            return int(slot)
    return -1


@compiled
def _free_slot(roster: Any, tracks: Any) -> int:
    while tracks[roster.entered % KNOWN_TRACKS].live:
        roster.entered += 1
    roster.entered += 1
    return int((roster.entered - 1) % KNOWN_TRACKS)


@compiled
def _time_round(roster: Any, track: Any) -> None:
    roster.rounds += 1
    since = roster.samples + 1 - track.seen_at
    roster.round += (since - roster.round) / min(roster.rounds, _ROUND_SPAN)


@compiled
def _judge(
    roster: Any, track: Any, rows: TrackRows, slot: int, k: int, label: Any, unseen: bool
) -> int:
    """Return the verdict on a row that is not ahead of its track."""
    t, earliest, taken = rows.t[k], track.last, False
    if t == track.first and label.fingerprint == track.fingerprint:
        track.replayed = True
        return DUPLICATE
    if t == track.last and label.channels and not channel_bits(label.channels) & track.channels:
        return NEW  # the stamp's other channels, even if its piece has been used meanwhile
    j = rows.newest[slot]
    while j >= 0:
        earliest, equal = min(earliest, rows.t[j]), rows.t[j] == t
        for c in range(rows.z.shape[1] if equal else 0):
            absent, was_absent = np.isnan(rows.z[k, c]), np.isnan(rows.z[j, c])
            equal &= rows.z[k, c] == rows.z[j, c] or (absent and was_absent)
            taken |= not (absent or was_absent)
        if equal:
            return DUPLICATE
        j = rows.before[j]
    apart = label.key[NUMBER] >= 0 or label.own & OWN_H != 0  # may share a stamp with another
    # Other readings where a track began: the tracker has restarted, and gives its labels out anew.
    differs = t == track.first < track.last and same_channels(label.fingerprint, track.fingerprint)
    if differs and not (apart and track.replayed):
        roster.restarted_at = roster.samples
        return _ANOTHER
    if track.seen_at <= roster.restarted_at and not track.replayed:
        return _ANOTHER
    if track.rows and t >= earliest:
        return CLASH if taken and not apart else NEW
    if t < track.first:
        if 0 < track.rows < _YOUNG and earliest == track.first:
            return NEW
        return _ALONE if unseen else _ANOTHER
    # Its time has been used. That makes it a resend, unless its number or stamp says otherwise.
    if label.key[NUMBER] >= 0 and label.verdict[NUMBER] == NEW and not track.replayed:
        return _ANOTHER
    return _ALONE if unseen else DUPLICATE


@compiled
def _hold(roster: Any, tracks: Any, rows: TrackRows, slot: int, k: int, most_live: int) -> None:
    """Add a row to its track's piece.

    A newcomer never displaces a track that is going on: if they took turns, none would get two
    rows in a piece.
    """
    track = tracks[slot]
    if not track.live and roster.live >= most_live:
        stalest = _stalest(tracks)
        if roster.samples - tracks[stalest].seen_at > _CROWDED_ROUNDS * _round(roster):
            _retire(roster, tracks, rows, stalest)
    if not track.live and roster.live >= most_live:
        _set_apart(roster, rows, k)
        return
    roster.live, track.live = roster.live + (not track.live), True
    rows.before[k], rows.newest[slot] = rows.newest[slot], k
    track.rows, roster.held = track.rows + 1, roster.held + 1
    roster.ages[track.age] += 1
    track.age = min(track.age + 1, LONGEST_PIECE)


@compiled
def _set_apart(roster: Any, rows: TrackRows, k: int) -> None:
    rows.piece[k] = rows.completed[0]
    rows.completed[0] += 1
    roster.unlinked += 1


@compiled
def _round(roster: Any) -> float:
    return float(roster.round) if roster.rounds else _FIRST_ROUND


@compiled
def _complete(roster: Any, tracks: Any, rows: TrackRows, slot: int) -> None:
    k = rows.newest[slot]
    while k >= 0:
        rows.piece[k], k = rows.completed[0], rows.before[k]
    rows.completed[0] += 1
    roster.held -= tracks[slot].rows
    tracks[slot].rows, rows.newest[slot] = 0, -1


@compiled
def _retire(roster: Any, tracks: Any, rows: TrackRows, slot: int) -> None:
    _complete(roster, tracks, rows, slot)
    tracks[slot].live, roster.live = False, roster.live - 1


@compiled
def _retire_idle(roster: Any, tracks: Any, rows: TrackRows) -> None:
    since = roster.samples - max(_IDLE_ROUNDS * _round(roster), _SWEEP_EVERY)
    for slot in range(len(tracks)):
        if tracks[slot].live and tracks[slot].seen_at < since:
            _retire(roster, tracks, rows, slot)


@compiled
def _stalest(tracks: Any) -> int:
    stalest, seen_at = 0, 2**62
    for slot in range(len(tracks)):
        if tracks[slot].live and tracks[slot].seen_at < seen_at:
            stalest, seen_at = slot, tracks[slot].seen_at
    return stalest


@compiled
def _longest(tracks: Any) -> int:
    longest = 0
    for slot in range(len(tracks)):
        if tracks[slot].rows > tracks[longest].rows:
            longest = slot
    return longest
