"""Many streams at once: the list, and a fleet's estimates.

Both are polled, so neither may cost an estimate for each of very many streams. Each request
computes for a bounded time, starting with the streams of which its knowledge is oldest. A small
fleet is thus always up to date, and a large one is brought up to date in turns.
"""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from mdm_core import MdmError
from service.store.errors import DamagedStream, StreamNotFound, unwrap
from service.store.layout import stream_hash
from service.store.layout.index import Index
from service.store.layout.stream_hash import StoredStream
from service.store.reads.estimates import Digest, Estimates, etag_of
from service.store.redis.database import Database
from service.store.threads import off_loop

Row = TypeVar("Row")
Found = dict[str, StoredStream | None]  # by id; None is a damaged stream

_STREAMS_PER_READ = 250
_LIST_SECONDS = 0.25
_FILTER_SECONDS = 2.0
_ESTIMATES_SECONDS = 5.0  # half of Prometheus's default timeout
_DROPPED = "samples_dropped"


@dataclass(frozen=True, slots=True)
class Summary:
    id: str
    status: str  # an estimate's, or "damaged"
    samples: int | None = None
    updated: float | None = None
    warnings: tuple[str, ...] = ()  # their codes


@dataclass(frozen=True, slots=True)
class FleetEstimate:
    id: str
    updated: float | None = None
    json: bytes | None = None  # None for a damaged stream
    current: bool = True  # whether it covers every acknowledged sample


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


class _Condition(NamedTuple):
    """What is known of a stream without computing its estimate."""

    status: str
    warnings: tuple[str, ...]
    as_of: float  # infinite if it is current


class Fleet:
    def __init__(self, database: Database, index: Index, estimates: Estimates) -> None:
        self._database, self._index, self._estimates = database, index, estimates

    async def summaries(self, selection: Selection) -> Page[Summary]:
        found, next_cursor = await self._select(selection)
        found = await off_loop(_without_damage, found)
        if not selection.warning:  # Otherwise they were selected by what is known now.
            await self._refresh(found, time.monotonic() + _LIST_SECONDS)
        rows = [self._summary(*pair) for pair in found.items()]
        return Page(rows, next_cursor, await self._index.count())

    async def estimates(
        self, selection: Selection, dt: float | None, stale_ok: bool
    ) -> Page[FleetEstimate]:
        deadline = time.monotonic() + _ESTIMATES_SECONDS
        found, next_cursor = await self._select(selection)
        rows = {each: FleetEstimate(each) for each in found if found[each] is None}
        outdated: list[tuple[float, int, str, StoredStream]] = []  # the oldest will go first
        for stream_id, stored in _readable(found):
            latest = self._estimates.latest(stream_id, dt)
            # One from before a reset, or of a deleted namesake, is not merely old.
            usable = latest if latest and latest.updated >= stored.info.began else None
            current = latest is not None and latest.etag == etag_of(stored.version, dt)
            if latest and (current or (usable and stale_ok)):
                rows[stream_id] = FleetEstimate(stream_id, latest.updated, latest.json, current)
            if not current:
                age = usable.updated if usable and stale_ok else -math.inf
                outdated.append((age, len(outdated), stream_id, stored))
        for _, _, stream_id, stored in sorted(outdated):
            digest = await self._digest(stream_id, stored, dt)
            rows[stream_id] = FleetEstimate(stream_id, stored.info.updated, digest and digest.json)
            if time.monotonic() > deadline:
                break

        ids = list(found)
        ready = next((i for i, each in enumerate(ids) if each not in rows), len(ids))
        if ready < len(ids):
            next_cursor = ids[ready - 1]
        return Page([rows[each] for each in ids[:ready]], next_cursor, await self._index.count())

    async def _select(self, selection: Selection) -> tuple[Found, str | None]:
        """A filter that few streams pass runs out of time, and the page is then short."""
        cursor, limit, search, idle, warning = selection
        is_filtered = idle is not None or bool(warning)
        deadline = time.monotonic() + _FILTER_SECONDS
        selected: Found = {}
        while True:
            size = _STREAMS_PER_READ if is_filtered else limit - len(selected)
            ids, cursor = await self._index.page(cursor or "", min(size, _STREAMS_PER_READ), search)
            found = await self._read(ids)
            if idle is not None:
                since = time.time() - idle
                found = {each: s for each, s in _readable(found) if s.info.updated <= since}
            if warning:
                await self._refresh(found, deadline)
                found = {each: s for each, s in _readable(found) if self._warns(each, s, warning)}
            selected |= found
            if len(selected) > limit:
                kept = list(selected)[:limit]
                return {each: selected[each] for each in kept}, kept[-1]
            is_late = (is_filtered or search) and time.monotonic() > deadline
            if cursor is None or len(selected) == limit or is_late:
                return selected, cursor

    async def _read(self, ids: list[str]) -> Found:
        found: Found = {}
        for stream_id, each in zip(ids, await stream_hash.read(self._database, ids), strict=True):
            if isinstance(each, StreamNotFound):
                await self._index.remove(stream_id)
            else:
                found[stream_id] = None if isinstance(each, DamagedStream) else unwrap(each)
        return found

    async def _refresh(self, found: Found, deadline: float) -> None:
        """Compute outdated estimates until the deadline, and mark in `found` what is damaged."""
        known = {each: self._condition(each, stored) for each, stored in _readable(found)}
        # A stream that was warming up is the likeliest to have changed, and goes first.
        for stream_id in sorted(known, key=lambda i: (known[i].status == "ready", known[i].as_of)):
            if (stored := found[stream_id]) and known[stream_id].as_of < math.inf:
                if await self._digest(stream_id, stored, None) is None:
                    found[stream_id] = None
                if time.monotonic() > deadline:
                    return

    async def _digest(
        self, stream_id: str, stored: StoredStream, dt: float | None
    ) -> Digest | None:
        try:
            if dt is not None:
                with suppress(MdmError):  # A discrete model has no other interval than its own.
                    return (await self._estimates.snapshot(stream_id, stored, dt)).digest
            return (await self._estimates.snapshot(stream_id, stored)).digest
        except DamagedStream:
            return None

    def _condition(self, stream_id: str, stored: StoredStream) -> _Condition:
        """From this worker's latest estimate or the latest history point, whichever is newer."""
        info, latest = stored.info, self._estimates.latest(stream_id)
        if latest and latest.etag == etag_of(stored.version):
            return _Condition(latest.status, latest.warnings, math.inf)
        if latest and latest.updated > info.point_time:
            status, warnings, as_of = latest.status, latest.warnings, latest.updated
        else:
            is_current = info.updated == info.point_time and info.warnings is not None
            status, warnings = info.status, info.warnings or ()
            as_of = math.inf if is_current else info.point_time
        others = tuple(code for code in warnings if code != _DROPPED)
        return _Condition(status, others + (_DROPPED,) * info.dropping, as_of)

    def _warns(self, stream_id: str, stored: StoredStream, code: str) -> bool:
        codes = self._condition(stream_id, stored).warnings
        return bool(codes) if code == "any" else code in codes

    def _summary(self, stream_id: str, stored: StoredStream | None) -> Summary:
        if stored is None:
            return Summary(stream_id, "damaged")
        status, warnings, _ = self._condition(stream_id, stored)
        codes = tuple(dict.fromkeys(warnings))
        return Summary(stream_id, status, stored.info.samples, stored.info.updated, codes)


def _readable(found: Found) -> Iterable[tuple[str, StoredStream]]:
    return [(stream_id, stored) for stream_id, stored in found.items() if stored is not None]


def _without_damage(found: Found) -> Found:
    """Damage within the state shows only when it is unpacked."""
    checked = dict.fromkeys(found)
    for stream_id, stored in _readable(found):
        with suppress(DamagedStream):
            stored.estimator(stream_id)
            checked[stream_id] = stored
    return checked
