"""A stream's tracks. It keeps no filter for each: it holds their rows, and uses them in pieces."""

from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Bools, Fields, Ints, copied, records, restored
from mdm_core._delivery import roster
from mdm_core._delivery.arrivals import DUPLICATE, NEW, Arrivals
from mdm_core._delivery.cost import track_capacity
from mdm_core._delivery.pieces import intervals, starts_of, whole_tracks
from mdm_core._delivery.roster import (
    KNOWN_TRACKS,
    LIVE_TRACKS,
    LONGEST_PIECE,
    ROSTER,
    TRACK,
    TrackRows,
)
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._plan import Plan

_RECENT = 255  # intervals from which the usual one is taken
# A batch this long may have more tracks than are known, so the last few are known as a whole.
_LONG_BATCH, _DIGESTS = 64, 64
_MARKS = 512  # frames back, among which a late one is told from a resend
_ARRAYS = ("t", "recent", "digests", "marks")


def _none() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Tracks:
    """Never changed, only replaced, so that an update that fails can go back to it."""

    plan: Plan
    stamped: bool
    held: Samples | None = None  # the rows of live tracks, as they came, with their slots
    t: Ints = field(default_factory=_none)  # of those; without stamps, their place in the stream
    roster: Any = field(default_factory=lambda: records(ROSTER, ROSTER.itemsize))
    known: Any = field(default_factory=lambda: records(TRACK, 0))
    recent: Ints = field(default_factory=_none)  # intervals within tracks, in nanoseconds
    digests: Ints = field(default_factory=_none)
    marks: Ints = field(default_factory=_none)  # the highest that were used, in order

    def fields(self) -> Fields:
        fields = {name: getattr(self, name) for name in ("roster", "known", *_ARRAYS)}
        if self.held is not None and self.held.track is not None:  # small, as each push stores it
            lean = {"interval": np.empty(0), "track": self.held.track.astype(np.int16)}
            fields["held"] = self.held.fields() | lean
        return {"stamped": np.array(self.stamped), **fields}

    @classmethod
    def from_fields(cls, plan: Plan, stored: Fields) -> Self:
        if held := stored.get("held"):
            full = {"interval": np.zeros(len(held["z"])), "track": held["track"].astype(np.int64)}
            held = Samples.from_fields(held | full)
        return cls(
            plan,
            bool(stored["stamped"]),
            held,
            roster=restored(stored["roster"], ROSTER),
            known=restored(stored["known"], TRACK),
            **{name: stored[name].copy() for name in _ARRAYS if name in stored},
        )

    @property
    def most_live(self) -> int:
        """Fewer for a wide or costly model, so that each has room for a piece that tells much."""
        states = max((len(part.model.F) for part in self.plan.parts), default=1)
        return max(min(LIVE_TRACKS, track_capacity(self.plan) // (states + 4)), 1)

    @property
    def unlinked(self) -> int:
        return int(self.roster["unlinked"][0])

    @property
    def ages(self) -> Ints:
        """How many samples were a track's first, its second, and so on. The last has the rest."""
        return np.asarray(self.roster["ages"][0])

    @property
    def typical_interval(self) -> float | None:
        """The median of the recent ones, in seconds."""
        count = len(self.recent)
        return float(np.sort(self.recent)[(count - 1) // 2] / 1e9) if count else None

    def enter(self, batch: Arrivals) -> tuple[Self, list[Samples]]:
        """Judge the batch's rows that are still NEW. Return the pieces that are complete now."""
        digests = self.digests
        if self.stamped and len(batch) >= _LONG_BATCH:
            if (digest := _digest(batch)) in digests:
                batch.verdicts[:] = DUPLICATE
                return self, []
            digests = np.append(digests[1 - _DIGESTS :], digest)
        samples, first = batch.samples, self.roster["samples"][0]
        if self.held is not None:
            samples = join_samples([self.held, samples], self.plan.model)
        t = batch.t if self.stamped else first + np.cumsum(batch.verdicts == NEW)
        t, marks = np.concatenate([self.t, t]), _marks(batch)
        # The kernel changes copies, with room for every track.
        spare = bytes((KNOWN_TRACKS - len(self.known)) * TRACK.itemsize)
        known, totals = records(TRACK, self.known.tobytes() + spare), copied(self.roster)
        assert samples.track is not None
        piece, before, newest = (np.full(size, -1) for size in (len(t), len(t), KNOWN_TRACKS))
        rows = TrackRows(
            t, samples.z, samples.track.copy(), piece, before, newest, np.zeros(1, int)
        )
        limits = self.most_live, track_capacity(self.plan)
        roster.enter(totals, known, rows, batch.labels, self._unseen(marks), *limits)

        samples, used = replace(samples, track=rows.track), batch.verdicts == NEW
        waits = piece < 0
        waits[len(self.t) :] &= used
        after = replace(
            self,
            held=samples[waits] if waits.any() else None,
            t=t[waits],
            roster=totals,
            known=known[: totals["entered"][0]],
            digests=digests,
            marks=np.union1d(self.marks, marks[used])[-_MARKS:],
        )
        return after._as_pieces(samples, t, piece)

    def flush(self) -> tuple[Self, list[Samples]]:
        """Return all that is held. Tracks that go on will do so in new pieces."""
        if self.held is None or self.held.track is None:
            return self, []
        totals, known = copied(self.roster), copied(self.known)
        totals["held"] = known["rows"] = 0
        after = replace(self, held=None, t=_none(), roster=totals, known=known)
        _, first, which = np.unique(self.held.track, return_index=True, return_inverse=True)
        return after._as_pieces(self.held, self.t, first[which])

    def whole(self, record: Arrivals) -> tuple[Self, list[Samples]]:
        """Return a whole record's tracks, each as one piece."""
        samples, rows = whole_tracks(record, self.plan.model)
        place, totals = np.arange(len(samples)), copied(self.roster)
        age = place - np.maximum.accumulate(place * np.isnan(samples.interval))
        totals["ages"] += np.bincount(age.clip(max=LONGEST_PIECE), minlength=LONGEST_PIECE + 1)
        after = replace(self, roster=totals, recent=self._recent_with(samples, record.t[rows]))
        return after, [samples] if len(samples) else []

    def _unseen(self, marks: Ints) -> Bools:
        """Which marks are above the lowest, and came neither before nor earlier in the batch."""
        begins = starts_of(marks)
        distinct, first = np.unique(marks[begins], return_index=True)
        lowest = (self.marks if len(self.marks) else marks)[0]
        unseen = np.zeros(begins.sum(), dtype=bool)
        unseen[first] = (distinct > lowest) & ~np.isin(distinct, self.marks)
        return unseen[begins.cumsum() - 1]

    def _as_pieces(self, samples: Samples, t: Ints, piece: Ints) -> tuple[Self, list[Samples]]:
        """Put the rows that have a piece's number together, in order of that and of time."""
        due = np.flatnonzero(piece >= 0)
        if not len(due):
            return self, []
        due = due[np.lexsort((t[due], piece[due]))]
        pieces, t, begins = samples[due], t[due], starts_of(piece[due])
        pieces.interval = intervals(pieces, t if self.stamped else None, begins, self.plan.model)
        return replace(self, recent=self._recent_with(pieces, t)), [pieces]

    def _recent_with(self, pieces: Samples, t: Ints) -> Ints:
        rising = np.flatnonzero(self.stamped & (pieces.interval > 0))[-_RECENT:]
        return np.concatenate([self.recent, np.abs(t[rising] - t[rising - 1])])[-_RECENT:]


def _marks(batch: Arrivals) -> Ints:
    """Each row's stamp, with a hash of its channels for the last byte, as those may come apart."""
    return np.asarray(batch.t & ~0xFF | batch.labels["fingerprint"] >> 24)


def _digest(batch: Arrivals) -> int:
    digest = blake2b(digest_size=8)
    for column in (batch.track, batch.t, batch.labels["fingerprint"]):
        digest.update(np.ascontiguousarray(column).data)
    return int.from_bytes(digest.digest(), "little", signed=True)
