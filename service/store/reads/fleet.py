"""Many streams at once: the list, and a fleet's estimates.

Both are polled, so neither may cost an estimate for each of very many streams. Each request
computes for a bounded time, starting with the streams of which its knowledge is oldest. A small
fleet is thus always up to date, and a large one is brought up to date in turns.
"""

import math
import time
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from service.store.errors import DamagedStream, StreamNotFound, unwrap
from service.store.layout import stream_hash
from service.store.layout.index import Index
from service.store.layout.stream_hash import Condition, StoredStream
from service.store.reads.estimates import Estimates, FleetEstimate, etag_of
from service.store.reads.scrapes import scrape
from service.store.redis.database import Database
from service.store.threads import off_loop

Row = TypeVar("Row")
Found = dict[str, StoredStream | DamagedStream]  # by id

_STREAMS_PER_READ = 250
_LIST_SECONDS = 0.25
_FILTER_SECONDS = 2.0
_ESTIMATES_SECONDS = 5.0  # half of Prometheus's default timeout
_DROPPED = "samples_dropped"


@dataclass(frozen=True, slots=True)
class Summary:
    id: str
    status: str  # an estimate's, or "damaged"
    samples: int | None
    updated: float | None
    warnings: tuple[str, ...]  # their codes
    serious: tuple[str, ...]
    reason: str | None  # why it is damaged

    @property
    def severity(self) -> str | None:
        return "serious" if self.serious or self.reason else "note" if self.warnings else None


@dataclass(frozen=True, slots=True)
class Page(Generic[Row]):
    streams: list[Row]
    next_cursor: str | None
    total: int  # in the deployment, whatever the selection


class Selection(NamedTuple):
    cursor: str | None
    limit: int
    search: str
    idle: float | None  # seconds without a push, at least
    warning: str | None  # a code, or "any"
    severity: str | None  # "serious", which a damaged stream is too

    @property
    def by_condition(self) -> bool:
        return bool(self.warning or self.severity)

    def keeps(self, known: Condition) -> bool:
        codes = known.serious if self.severity else known.warnings
        if self.warning:
            return bool(codes) if self.warning == "any" else self.warning in codes
        return bool(codes or known.reason)


class Fleet:
    def __init__(self, database: Database, index: Index, estimates: Estimates) -> None:
        self._database, self._index, self._estimates = database, index, estimates

    async def summaries(self, selection: Selection) -> Page[Summary]:
        found, next_cursor = await self._select(selection)
        found = await off_loop(_with_damage_shown, found)
        if not selection.by_condition:  # Otherwise they were selected by what is known now.
            await self._refresh(found, time.monotonic() + _LIST_SECONDS)
        rows = [self._summary(*pair) for pair in found.items()]
        return Page(rows, next_cursor, await self._index.count())

    async def estimates(self, selection: Selection, dt: float | None) -> Page[FleetEstimate]:
        """Each is current, so the page ends early when time runs out."""
        deadline = time.monotonic() + _ESTIMATES_SECONDS
        found, next_cursor = await self._select(selection)
        rows: list[FleetEstimate] = []
        is_late = False
        for stream_id, stored in found.items():
            if isinstance(stored, DamagedStream):
                rows.append(FleetEstimate(stream_id, reason=str(stored)))
                continue
            latest = self._estimates.latest(stream_id, dt)
            if not latest or latest.etag != etag_of(stored.version, dt):
                if is_late:
                    next_cursor = rows[-1].id
                    break
                latest = await self._estimates.digest(stream_id, stored, dt)
                is_late = time.monotonic() > deadline
            reason = latest.condition.reason
            rows.append(FleetEstimate(stream_id, stored.info.updated, latest.json, reason=reason))
        return Page(rows, next_cursor, await self._index.count())

    async def scrape(self, selection: Selection, dt: float | None) -> Page[FleetEstimate]:
        deadline = time.monotonic() + _ESTIMATES_SECONDS
        found, next_cursor = await self._select(selection, at_least=selection.limit)
        scraped = await scrape(self._database, self._estimates, _readable(found), dt, deadline)
        rows = [scraped.get(each) or FleetEstimate(each, reason=str(found[each])) for each in found]
        return Page(rows, next_cursor, await self._index.count())

    async def _select(self, selection: Selection, at_least: int = 0) -> tuple[Found, str | None]:
        """A filter that few streams pass runs out of time, and the page is then short.

        It first looks at `at_least` of the streams that the search finds, however long that takes.
        """
        cursor, limit, search, idle = selection[:4]
        is_filtered = idle is not None or selection.by_condition
        deadline = time.monotonic() + _FILTER_SECONDS
        selected: Found = {}
        while True:
            size = _STREAMS_PER_READ if is_filtered else limit - len(selected)
            ids, cursor = await self._index.page(cursor or "", min(size, _STREAMS_PER_READ), search)
            found = await self._read(ids)
            at_least -= len(ids)
            if idle is not None:
                since = time.time() - idle
                found = {each: s for each, s in _readable(found).items() if s.info.updated <= since}
            if selection.by_condition:
                await self._refresh(found, deadline)
                found = {i: s for i, s in found.items() if selection.keeps(self._known(i, s)[0])}
            selected |= found
            if len(selected) > limit:
                kept = list(selected)[:limit]
                return {each: selected[each] for each in kept}, kept[-1]
            is_late = (is_filtered or search) and at_least <= 0 and time.monotonic() > deadline
            if cursor is None or len(selected) == limit or is_late:
                return selected, cursor

    async def _read(self, ids: list[str]) -> Found:
        found: Found = {}
        for stream_id, each in zip(ids, await stream_hash.read(self._database, ids), strict=True):
            if isinstance(each, StreamNotFound):
                await self._index.remove(stream_id)
            else:
                found[stream_id] = each if isinstance(each, DamagedStream) else unwrap(each)
        return found

    async def _refresh(self, found: Found, deadline: float) -> None:
        """Compute outdated estimates until the deadline."""
        streams = _readable(found)
        known = {each: self._known(each, stored) for each, stored in streams.items()}
        # A stream that was warming up is the likeliest to have changed, and goes first.
        turns = [(c.status == "ready", as_of, each) for each, (c, as_of) in known.items()]
        for _, as_of, stream_id in sorted(turns):
            if as_of < math.inf:
                await self._estimates.digest(stream_id, streams[stream_id])
                if time.monotonic() > deadline:
                    return

    def _known(
        self, stream_id: str, stored: StoredStream | DamagedStream
    ) -> tuple[Condition, float]:
        """What is known without computing, and as of when: infinity if it is current.

        It comes from this worker's latest estimate or the latest history point, whichever is newer.
        """
        if isinstance(stored, DamagedStream):
            return Condition.of(stored), math.inf
        info, latest = stored.info, self._estimates.latest(stream_id)
        if latest and latest.etag == etag_of(stored.version):
            return latest.condition, math.inf
        if latest and latest.updated > info.point_time:
            known, as_of = latest.condition, latest.updated
        else:
            is_current = info.updated == info.point_time and info.serious is not None
            known, as_of = info.condition, math.inf if is_current else info.point_time
        warnings, serious = (
            tuple(dict.fromkeys(c for c in codes if c != _DROPPED)) + (_DROPPED,) * info.dropping
            for codes in (known.warnings, known.serious)
        )
        return known._replace(warnings=warnings, serious=serious), as_of

    def _summary(self, stream_id: str, stored: StoredStream | DamagedStream) -> Summary:
        known, _ = self._known(stream_id, stored)
        info = None if isinstance(stored, DamagedStream) else stored.info
        samples, updated = (info.samples, info.updated) if info else (None, None)
        return Summary(
            stream_id, known.status, samples, updated, known.warnings, known.serious, known.reason
        )


def _readable(found: Found) -> dict[str, StoredStream]:
    return {name: stored for name, stored in found.items() if isinstance(stored, StoredStream)}


def _with_damage_shown(found: Found) -> Found:
    """Damage within the state shows only when it is unpacked."""
    checked = dict(found)
    for stream_id, stored in _readable(found).items():
        try:
            stored.estimator(stream_id)
        except DamagedStream as error:
            checked[stream_id] = error
    return checked
