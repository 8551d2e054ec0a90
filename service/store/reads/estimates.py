"""Estimates for pollers and watchers, computed once for each version of a stream."""

import asyncio
from collections.abc import AsyncIterator, Container
from contextlib import suppress
from typing import NamedTuple

import orjson

from service.store.cache import Cache
from service.store.errors import Unavailable
from service.store.layout import keys, stream_hash
from service.store.layout.stream_hash import FORMAT, OPERATION_ID_BYTES, StoredStream
from service.store.redis.database import Database
from service.store.threads import off_loop

_WATCH_SECONDS = 0.25


class TaggedEstimate(NamedTuple):
    etag: str  # with its quotes
    json: bytes | None  # the estimate, unless the caller has it already


class Estimates:
    def __init__(self, database: Database, cache_bytes: int) -> None:
        self._database = database
        self._latest: Cache[TaggedEstimate] = Cache(cache_bytes)
        self._underway: dict[tuple[str, str], asyncio.Task[TaggedEstimate]] = {}

    async def get(self, stream_id: str, dt: float | None, known: Container[str]) -> TaggedEstimate:
        command = ("HMGET", keys.key_of(stream_id), "format", "version")
        (reply,) = await self._database.run([command])
        if isinstance(reply, Unavailable):
            raise reply
        if not isinstance(reply, list) or reply[0] != FORMAT or not reply[1]:
            return await self._compute(stream_id, dt)  # which finds out what is wrong
        etag = _etag(reply[1], dt)
        if etag in known:
            return TaggedEstimate(etag, None)
        latest = self._latest.get((stream_id, dt))
        if latest and latest.etag == etag:
            return latest
        # Callers who saw the same version share one computation, of that version or a later one.
        key = (stream_id, etag)
        if key not in self._underway:
            self._underway[key] = asyncio.create_task(self._compute(stream_id, dt))
            self._underway[key].add_done_callback(lambda _: self._underway.pop(key))
        return await asyncio.shield(self._underway[key])

    async def watch(self, stream_id: str, dt: float | None) -> AsyncIterator[TaggedEstimate]:
        """Polling adds nothing to a push, merges bursts, and misses nothing in a failover."""
        seen: tuple[str, ...] = ()
        while True:
            with suppress(Unavailable):
                tagged = await self.get(stream_id, dt, seen)
                if tagged.json is not None:
                    seen = (tagged.etag,)
                    yield tagged
            await asyncio.sleep(_WATCH_SECONDS)

    async def _compute(self, stream_id: str, dt: float | None) -> TaggedEstimate:
        stored = await stream_hash.read_one(self._database, stream_id)
        json = await off_loop(_estimate_json, stream_id, stored, dt)
        tagged = TaggedEstimate(_etag(stored.version, dt), json)
        self._latest.put((stream_id, dt), tagged, len(json))
        return tagged


def _estimate_json(stream_id: str, stored: StoredStream, dt: float | None) -> bytes:
    json = orjson.dumps(stored.estimator(stream_id).estimate(dt).to_dict())
    return bytes(memoryview(json))  # orjson's own buffer can be many times its length


def _etag(version: bytes, dt: float | None) -> str:
    operation = version[:OPERATION_ID_BYTES].decode("ascii", "ignore")
    return f'"{operation}"' if dt is None else f'"{operation}-{dt!r}"'
