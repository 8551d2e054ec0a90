"""Estimates, computed once for each version of a stream, whoever asks and for what."""

import asyncio
from collections.abc import AsyncIterator, Callable, Container
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import orjson

from mdm_core import Estimate, MdmError, Spec
from service.store.cache import Cache
from service.store.errors import DamagedStream, Unavailable, contained
from service.store.layout import keys, stream_hash
from service.store.layout.stream_hash import (
    OPERATION_ID_BYTES,
    READABLE_FORMATS,
    Condition,
    StoredStream,
)
from service.store.redis.database import Database
from service.store.threads import off_loop

T = TypeVar("T")

_WATCH_SECONDS = 0.25
_SLOW_AT_ONCE = 1


class TaggedEstimate(NamedTuple):
    etag: str  # with its quotes
    json: bytes | None  # the estimate, unless the caller has it already


class Digest(NamedTuple):
    """What polls and lists need of an estimate. It is small enough to keep for a fleet."""

    etag: str
    json: bytes | None  # None if the stream is damaged
    condition: Condition
    updated: float  # the stream's, when this was computed


@dataclass(frozen=True, slots=True)
class FleetEstimate:
    id: str
    updated: float | None = None
    json: bytes | None = None  # None for a damaged stream. A scrape's holds only the figures
    current: bool = True  # whether it covers every acknowledged sample
    reason: str | None = None  # why it is damaged


class Snapshot(NamedTuple):
    spec: Spec
    estimate: Estimate
    digest: Digest


class Estimates:
    def __init__(self, database: Database, digests_bytes: int, snapshots_bytes: int) -> None:
        self._database = database
        self._digests: Cache[Digest] = Cache(digests_bytes)
        self._snapshots: Cache[Snapshot] = Cache(snapshots_bytes)
        self._underway: dict[tuple[str, str], asyncio.Task[Snapshot]] = {}
        self._slow = asyncio.Semaphore(_SLOW_AT_ONCE)

    async def get(self, stream_id: str, dt: float | None, known: Container[str]) -> TaggedEstimate:
        """An unchanged stream costs one small read."""
        (reply,) = await self._database.run(
            [("HMGET", keys.key_of(stream_id), "format", "version")]
        )
        if isinstance(reply, Unavailable):
            raise reply
        if isinstance(reply, list) and reply[0] in READABLE_FORMATS and reply[1]:
            etag = etag_of(reply[1], dt)
            if etag in known:
                return TaggedEstimate(etag, None)
            if (latest := self.latest(stream_id, dt)) and latest.etag == etag and latest.json:
                return TaggedEstimate(etag, latest.json)
        stored = await stream_hash.read_one(self._database, stream_id)  # or say what is wrong
        digest = (await self.snapshot(stream_id, stored, dt)).digest
        return TaggedEstimate(digest.etag, digest.json)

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

    def latest(self, stream_id: str, dt: float | None = None) -> Digest | None:
        """The last that this worker computed. The stream may have changed since."""
        return self._digests.get((stream_id, dt))

    async def digest(self, stream_id: str, stored: StoredStream, dt: float | None = None) -> Digest:
        """For a request that covers many streams, which no one of them may fail."""
        etag = etag_of(stored.version, dt)
        if (latest := self.latest(stream_id, dt)) and latest.etag == etag:
            return latest
        try:
            return (await self.snapshot(stream_id, stored, dt)).digest
        except MdmError:  # A discrete model has no other interval than its own.
            digest = (await self.digest(stream_id, stored))._replace(etag=etag)
        except DamagedStream as error:
            digest = Digest(etag, None, Condition.of(error), stored.info.updated)
        self._remember(stream_id, dt, digest)
        return digest

    async def snapshot(
        self, stream_id: str, stored: StoredStream, dt: float | None = None
    ) -> Snapshot:
        etag = etag_of(stored.version, dt)
        if (kept := self._snapshots.get((stream_id, dt))) and kept.digest.etag == etag:
            self._remember(stream_id, dt, kept.digest)
            return kept
        key = (stream_id, etag)
        if key not in self._underway:  # Callers who saw the same version share one computation.
            self._underway[key] = asyncio.create_task(self._compute(stream_id, stored, dt))
            self._underway[key].add_done_callback(lambda _: self._underway.pop(key))
        return await asyncio.shield(self._underway[key])

    async def run(self, stored: StoredStream, work: Callable[..., T], *arguments: Any) -> T:
        """Do work on a stream's estimate in a thread.

        Slow estimates queue here. Many at once would fill the threads, and leave the event loop
        too small a share of the interpreter's lock to serve the other streams.
        """
        async with self._slow if stored.info.slow_estimate else nullcontext():
            return await off_loop(work, *arguments)

    async def _compute(self, stream_id: str, stored: StoredStream, dt: float | None) -> Snapshot:
        snapshot = await self.run(stored, _snapshot, stream_id, stored, dt)
        self._remember(stream_id, dt, snapshot.digest)
        size_bytes = 4 * (len(snapshot.digest.json or b"") + len(stored.state))
        self._snapshots.put((stream_id, dt), snapshot, size_bytes)
        return snapshot

    def _remember(self, stream_id: str, dt: float | None, digest: Digest) -> None:
        self._digests.put((stream_id, dt), digest, len(digest.json or b""))


def etag_of(version: bytes, dt: float | None = None) -> str:
    operation = version[:OPERATION_ID_BYTES].decode("ascii", "ignore")
    return f'"{operation}"' if dt is None else f'"{operation}-{dt!r}"'


def _snapshot(stream_id: str, stored: StoredStream, dt: float | None) -> Snapshot:
    """Raise MdmError if `dt` does not suit the model, and DamagedStream for any other failure."""
    estimator = stored.estimator(stream_id)
    try:
        estimate = estimator.estimate(dt)
        # Copied, because orjson's own buffer can be many times its length.
        json = bytes(memoryview(orjson.dumps(estimate.to_dict())))
    except Exception as error:
        if dt is None or not isinstance(error, MdmError):
            raise DamagedStream.of(stream_id, error) from error
        with contained(stream_id):  # `dt` is to blame only if there is an estimate without it.
            estimator.estimate()
        raise
    digest = Digest(etag_of(stored.version, dt), json, Condition.of(estimate), stored.info.updated)
    return Snapshot(estimator.spec, estimate, digest)
