"""Estimates for pollers and watchers, computed once for each version of a stream."""

import asyncio
from collections.abc import AsyncIterator, Container
from contextlib import suppress
from typing import NamedTuple

import orjson

from service.store import records
from service.store.cache import Cache
from service.store.database import Database
from service.store.errors import Unavailable
from service.store.records import FORMAT, OPERATION_ID_BYTES, Record
from service.store.threads import off_loop

_WATCH_SECONDS = 0.25


class Reading(NamedTuple):
    etag: str  # with its quotes
    json: bytes | None  # the estimate, unless the caller has it already


class Readings:
    def __init__(self, database: Database, cache_bytes: int) -> None:
        self._database = database
        self._latest: Cache[Reading] = Cache(cache_bytes)
        self._underway: dict[tuple[str, str], asyncio.Task[Reading]] = {}

    async def get(self, stream_id: str, dt: float | None, known: Container[str]) -> Reading:
        command = ("HMGET", records.key_of(stream_id), "format", "version")
        (reply,) = await self._database.run([command])
        if isinstance(reply, Unavailable):
            raise reply
        if not isinstance(reply, list) or reply[0] != FORMAT or not reply[1]:
            return await self._compute(stream_id, dt)  # which finds out what is wrong
        etag = _etag(reply[1], dt)
        if etag in known:
            return Reading(etag, None)
        latest = self._latest.get((stream_id, dt))
        if latest and latest.etag == etag:
            return latest
        # Callers who saw the same version share one computation, of that version or a later one.
        key = (stream_id, etag)
        if key not in self._underway:
            self._underway[key] = asyncio.create_task(self._compute(stream_id, dt))
            self._underway[key].add_done_callback(lambda _: self._underway.pop(key))
        return await asyncio.shield(self._underway[key])

    async def watch(self, stream_id: str, dt: float | None) -> AsyncIterator[Reading]:
        """Polling adds nothing to a push, merges bursts, and misses nothing in a failover."""
        seen: tuple[str, ...] = ()
        while True:
            with suppress(Unavailable):
                reading = await self.get(stream_id, dt, seen)
                if reading.json is not None:
                    seen = (reading.etag,)
                    yield reading
            await asyncio.sleep(_WATCH_SECONDS)

    async def _compute(self, stream_id: str, dt: float | None) -> Reading:
        record = await records.read_one(self._database, stream_id)
        json = await off_loop(_estimate_json, stream_id, record, dt)
        reading = Reading(_etag(record.version, dt), json)
        self._latest.put((stream_id, dt), reading, len(json))
        return reading


def _estimate_json(stream_id: str, record: Record, dt: float | None) -> bytes:
    json = orjson.dumps(record.estimator(stream_id).estimate(dt).to_dict())
    return bytes(memoryview(json))  # orjson's own buffer can be many times its length


def _etag(version: bytes, dt: float | None) -> str:
    operation = version[:OPERATION_ID_BYTES].decode("ascii", "ignore")
    return f'"{operation}"' if dt is None else f'"{operation}-{dt!r}"'
