"""A stream's tracks. It keeps no filter for each: it holds their rows, and uses them in pieces."""

from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Fields, Ints
from mdm_core._delivery import roster
from mdm_core._delivery.arrivals import DUPLICATE, NEW, Arrivals, records, restored
from mdm_core._delivery.cost import buffer_capacity
from mdm_core._delivery.pieces import intervals, starts_of, whole_tracks
from mdm_core._delivery.roster import KNOWN_TRACKS, LIVE_TRACKS, LONGEST_PIECE, ROSTER, TRACK, Rows
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._plan import Plan

_RECENT = 255  # intervals from which the usual one is taken
# A batch this long may have more tracks than are known, so the last few are known as a whole.
_LONG_BATCH, _DIGESTS = 64, 64
_ARRAYS = ("t", "recent", "ages", "digests")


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
    # How many samples were the first of their piece, the second, and so on. The last has the rest.
    ages: Ints = field(default_factory=lambda: np.zeros(LONGEST_PIECE + 1, np.int64))
    digests: Ints = field(default_factory=_none)

    def fields(self) -> Fields:
        fields = {name: getattr(self, name) for name in ("roster", "known", *_ARRAYS)}
        held = {} if self.held is None else {"held": self.held.fields()}
        return {"stamped": np.array(self.stamped), **fields, **held}

    @classmethod
    def from_fields(cls, plan: Plan, stored: Fields) -> Self:
        return cls(
            plan,
            bool(stored["stamped"]),
            Samples.from_fields(stored["held"]) if "held" in stored else None,
            roster=restored(stored["roster"], ROSTER),
            known=restored(stored["known"], TRACK),
            **{name: stored[name].copy() for name in _ARRAYS if name in stored},
        )

    @property
    def most_live(self) -> int:
        """Fewer for a wide or costly model, so that each has room for a piece that tells much."""
        states = max((len(part.model.F) for part in self.plan.parts), default=1)
        return max(min(LIVE_TRACKS, buffer_capacity(self.plan) // (states + 4)), 1)

    @property
    def unlinked(self) -> int:
        return int(self.roster["unlinked"][0])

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
            samples = join_samples(self.held, samples, self.plan.model)
        t = batch.t if self.stamped else first + np.cumsum(batch.verdicts == NEW)
        after, rows = self._opened(samples, np.concatenate([self.t, t]), digests)
        room = buffer_capacity(self.plan)
        roster.enter(after.roster, after.known, rows, batch.labels, self.most_live, room)
        waits = rows.piece < 0
        waits[len(self.t) :] &= batch.verdicts == NEW
        return after._parted(samples, rows, waits)

    def flush(self) -> tuple[Self, list[Samples]]:
        """Return all that is held. Tracks that go on will do so in new pieces."""
        if self.held is None:
            return self, []
        after, rows = self._opened(self.held, self.t, self.digests)
        roster.complete_all(after.roster, after.known, rows)
        return after._parted(self.held, rows, rows.piece < 0)

    def whole(self, record: Arrivals) -> tuple[Self, list[Samples]]:
        """Return a whole record's tracks, each as one piece."""
        samples, rows = whole_tracks(record, self.plan.model)
        return self._counted(samples, record.t[rows]), [samples] if len(samples) else []

    def _opened(self, samples: Samples, t: Ints, digests: Ints) -> tuple[Self, Rows]:
        """Return a copy for the kernels to change, and their view of the rows."""
        assert samples.track is not None
        spare = bytes((KNOWN_TRACKS - len(self.known)) * TRACK.itemsize)
        known = records(TRACK, self.known.tobytes() + spare)
        piece, before, newest = (np.full(size, -1) for size in (len(t), len(t), KNOWN_TRACKS))
        rows = Rows(t, samples.z, samples.track.copy(), piece, before, newest, np.zeros(1, int))
        totals = restored(self.roster, ROSTER)
        return replace(self, roster=totals, known=known, digests=digests), rows

    def _parted(self, samples: Samples, rows: Rows, waits: Any) -> tuple[Self, list[Samples]]:
        """Keep the rows that wait, and put the others together as pieces."""
        samples = replace(samples, interval=np.zeros(len(samples)), track=rows.track)
        after = replace(
            self,
            held=samples[waits] if waits.any() else None,
            t=rows.t[waits],
            known=self.known[: self.roster["entered"][0]],
        )
        due = np.flatnonzero(rows.piece >= 0)
        if not len(due):
            return after, []
        due = due[np.lexsort((rows.t[due], rows.piece[due]))]
        pieces, t, begins = samples[due], rows.t[due], starts_of(rows.piece[due])
        pieces.interval = intervals(pieces, t if self.stamped else None, begins, self.plan.model)
        return after._counted(pieces, t), [pieces]

    def _counted(self, pieces: Samples, t: Ints) -> Self:
        place = np.arange(len(pieces))
        age = place - np.maximum.accumulate(place * np.isnan(pieces.interval))
        ages = self.ages + np.bincount(age.clip(max=LONGEST_PIECE), minlength=len(self.ages))
        rising = np.flatnonzero(pieces.interval > 0)[-_RECENT:] if self.stamped else place[:0]
        recent = np.concatenate([self.recent, np.abs(t[rising] - t[rising - 1])])[-_RECENT:]
        return replace(self, ages=ages, recent=recent)


def _digest(batch: Arrivals) -> int:
    digest = blake2b(digest_size=8)
    for column in (batch.track, batch.t, batch.labels["fingerprint"]):
        digest.update(np.ascontiguousarray(column).data)
    return int.from_bytes(digest.digest(), "little", signed=True)
