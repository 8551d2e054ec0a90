"""A whole record, as the samples that its timeline lets through."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mdm_core._delivery.arrivals import Arrivals
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import BatchError
from mdm_core._fit.ordering import Order, by_number, recordings
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._plan import Plan
from mdm_core._stream import Readings

# A record whose steps take less is prepared only once: one read in batches, and one in memory.
_KEPT_BYTES, _KEPT_BYTES_IN_MEMORY = 16_000_000, 256_000_000
_HEAD = 2048  # samples, which are enough to judge the stamps by


class OutOfOrder(Exception):
    """The samples read so far are void. The next read gives the record sorted."""


class Record:
    """The batches as conditioned samples, read again for each pass unless they are kept.

    A record that has tracks, or proves to be out of order, is held in memory and sorted.
    """

    def __init__(
        self,
        plan: Plan,
        batches: Callable[[], Iterable[Batch]],
        *,
        keep_samples: bool,
        numbered: bool = False,
    ) -> None:
        """If `numbered`, each sample knows its `row` in the batches, counted from 0."""
        plan.check()
        self.plan, self._batches, self._keep = plan, batches, keep_samples
        self.budget = _KEPT_BYTES_IN_MEMORY if keep_samples else _KEPT_BYTES
        self.head: Samples | None = None  # the first samples, once the record has been read
        self._kept: list[Samples] | None = None
        self._in_order, self._numbered = True, numbered
        self.timeline, self.readings = Timeline(plan), Readings(plan)

    def read(self) -> Iterable[Samples]:
        """Unless the samples are kept, going through them may raise OutOfOrder, once."""
        if self._keep and self._kept is None:
            try:
                self._kept = list(self._read())
            except OutOfOrder:
                self._kept = list(self._read())
        return self._read() if self._kept is None else self._kept

    def stretch(self, rows: int, *, latest: bool = False, brief: bool = False) -> Samples:
        """Return so many of the first samples, or of the latest. They may share arrays.

        Args:
            brief: stop early at samples with matrices of their own, which take much memory.
        """
        pieces, count = deque[Samples](), 0
        try:
            for samples in self.read():
                pieces.append(samples)
                count += len(samples)
                while latest and count - len(pieces[0]) >= rows:
                    count -= len(pieces.popleft())
                if (count >= rows and not latest) or (brief and samples.matrices):
                    break
        except OutOfOrder:
            return self.stretch(rows, latest=latest, brief=brief)
        return join_samples(pieces, self.plan.model)[slice(-rows, None) if latest else slice(rows)]

    def _read(self) -> Iterator[Samples]:
        self.timeline, self.readings, self.head = Timeline(self.plan), Readings(self.plan), None
        for samples in self._as_given() if self._in_order else self._sorted():
            self.readings.condition(samples)
            if room := _HEAD - len(self.head or ()):
                first = samples[np.arange(min(room, len(samples)))]  # a copy
                self.head = join_samples([self.head or first[:0], first], self.plan.model)
            yield samples

    def _checked(self) -> Iterator[Arrivals]:
        first = 0
        for batch in filter(len, map(self.timeline.check, self._batches())):
            if self._numbered:
                batch.samples.row, first = np.arange(first, first + len(batch)), first + len(batch)
            yield batch

    def _as_given(self) -> Iterator[Samples]:
        order = Order(self.plan.spec.lateness or 0.0)
        for batch in self._checked():
            due = self.timeline.place(batch)[0] if order.allows(batch) else None
            if due is None or order.lost_some(batch):
                self._in_order, self._keep = False, True
                raise OutOfOrder
            yield from due
        yield from self.timeline.flush()

    def _sorted(self) -> Iterator[Samples]:
        batches = list(self._checked())
        if any(batch.track is not None for batch in batches):
            if len({(batch.track is None, batch.stamped) for batch in batches}) > 1:
                raise BatchError("track: give every batch a track, and t to all of them or none.")
            yield from self.timeline.place_whole_tracks(by_number(batches))
            return
        if all(batch.stamped for batch in batches):
            for recording in recordings(batches, self.plan.model):
                yield from self.timeline.place_sorted(recording)
            return
        for batch in by_number(batches):
            self.timeline.check_sequel(batch)
            yield from self.timeline.place(batch)[0]
        yield from self.timeline.flush()
