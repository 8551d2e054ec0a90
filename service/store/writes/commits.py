"""Carries edits through to their commit, each exactly once and in bounded time.

A quick edit starts from the worker's cache, runs on the event loop and costs one round trip. A
slow one starts from what Redis holds, and runs in a thread for as long as it is still wanted.
"""

import asyncio
import logging
import math
import random
import time
from collections.abc import Mapping
from itertools import islice
from typing import Any

from mdm_core import Estimator
from service.store.cache import Cache
from service.store.errors import ConnectionLost, StreamNotFound, StreamReset, Unavailable
from service.store.layout import keys, stream_hash
from service.store.layout.stream_hash import StoredStream
from service.store.redis.database import Database
from service.store.threads import off_loop
from service.store.writes.attempt import CLAIMED, COMMITTED, Attempt, Outcome
from service.store.writes.edits import Edit
from service.store.writes.locks import StreamLocks

logger = logging.getLogger(__name__)

_STREAMS_PER_PIPELINE = 125
_SECONDS_PER_YIELD = 0.003
_ESTIMATOR_OVERHEAD_BYTES = 8000
_CONTENTION_SECONDS = 60.0
_MANY_STREAMS_SECONDS = 60.0  # after which a request starts no more slow work
_STILL_WANTED_SECONDS = 0.25


class Committer:
    def __init__(
        self, database: Database, max_work: float, stored_bytes: int, estimators_bytes: int
    ) -> None:
        self._database = database
        self._max_work = max_work
        self._stored: Cache[StoredStream] = Cache(stored_bytes)
        # The busiest streams are spared unpacking. An estimator leaves this cache while in use.
        self._estimators: Cache[Estimator] = Cache(estimators_bytes)
        self._locks = StreamLocks()

    async def commit(self, stream_id: str, edit: Edit, start_by: float = math.inf) -> Outcome:
        if not edit.urgent and (outage := await self._locks.acquire(stream_id)):
            return outage
        return (await self._finish([Attempt(stream_id, edit, start_by)]))[stream_id]

    async def commit_many(self, edits: Mapping[str, Edit]) -> dict[str, Outcome]:
        """Each stream commits or fails on its own."""
        waiting, start_by = iter(edits.items()), time.monotonic() + _MANY_STREAMS_SECONDS
        outcomes: dict[str, Outcome] = {}

        async def commit_shares() -> None:
            while share := dict(islice(waiting, _STREAMS_PER_PIPELINE)):
                done = await self._commit_share(share, start_by)
                outcomes.update(done)
                if outage := _total_outage(list(done.values())):
                    outcomes.update((stream_id, outage) for stream_id, _ in waiting)

        # One computes while Redis works for the other.
        await asyncio.gather(commit_shares(), commit_shares())
        return outcomes

    async def _commit_share(self, edits: Mapping[str, Edit], start_by: float) -> dict[str, Outcome]:
        """Streams in use go last, so that no lock is held while waiting for another."""
        free = filter(self._locks.acquire_if_free, edits)
        outcomes = await self._finish([Attempt(each, edits[each], start_by) for each in free])
        busy = [stream_id for stream_id in edits if stream_id not in outcomes]
        later = await asyncio.gather(*(self.commit(each, edits[each], start_by) for each in busy))
        return outcomes | dict(zip(busy, later, strict=True))

    async def _finish(self, attempts: list[Attempt]) -> dict[str, Outcome]:
        """Carry through attempts whose locks are held, and release the locks."""
        deadline = time.monotonic() + _CONTENTION_SECONDS
        try:
            for attempt in attempts:
                attempt.stored = self._stored.get(attempt.stream_id)
                attempt.from_cache = attempt.stored is not None
                attempt.estimator = self._estimators.pop(attempt.stream_id)
            pending = attempts
            while pending:
                await self._prepare(pending)
                await self._send([each for each in pending if each.update and not each.outcome])
                pending = [each for each in pending if each.outcome is None]
                if pending and time.monotonic() > deadline + 10 * pending[0].seconds:
                    break
        finally:
            for attempt in attempts:
                if not attempt.edit.urgent:
                    self._locks.release(attempt.stream_id, _outage(attempt.outcome))
        return {
            attempt.stream_id: attempt.outcome
            or Unavailable("Other senders kept this stream busy. Send the batch again.")
            for attempt in attempts
        }

    async def _prepare(self, attempts: list[Attempt]) -> None:
        if unread := [attempt for attempt in attempts if attempt.stored is None]:
            await self._read(unread)
        seconds_held = 0.0
        for attempt in attempts:
            if attempt.needs_computing:
                if seconds_held > _SECONDS_PER_YIELD:
                    seconds_held = 0.0
                    await asyncio.sleep(0)
                attempt.compute_if_quick(self._max_work)
                seconds_held += attempt.seconds
        if slow := [attempt for attempt in attempts if attempt.needs_computing]:
            # A round trip costs less than slow work wasted on an outdated cache.
            if again := [each for each in slow if each.from_cache or each.lacks_history]:
                await self._read(again, history=any(each.lacks_history for each in again))
            await self._compute_off_loop([each for each in slow if each.needs_computing])

    async def _read(self, attempts: list[Attempt], history: bool = False) -> None:
        ids = [attempt.stream_id for attempt in attempts]
        found = await stream_hash.read(self._database, ids, history=history)
        for attempt, current in zip(attempts, found, strict=True):
            attempt.take(current)

    async def _compute_off_loop(self, attempts: list[Attempt]) -> None:
        def compute() -> None:
            for attempt in attempts:
                attempt.compute(self._max_work)

        work = off_loop(compute)
        try:
            while not (await asyncio.wait([work], timeout=_STILL_WANTED_SECONDS))[0]:
                unfinished = [each for each in attempts if each.needs_computing]
                await self._stop_unwanted(unfinished)
                if unfinished and all(each.stopped_by for each in unfinished):
                    for attempt in unfinished:  # The thread need not have noticed yet.
                        attempt.outcome = attempt.stopped_by
                    return
        except asyncio.CancelledError:  # The sender has left, or the worker is stopping.
            for attempt in attempts:
                attempt.stopped_by = Unavailable("The request was cancelled.")
            raise
        work.result()

    async def _stop_unwanted(self, attempts: list[Attempt]) -> None:
        """Asking Redis finds a delete or a reset, whichever worker it went through."""
        commands = [("HGET", keys.key_of(each.stream_id), "info") for each in attempts]
        for attempt, reply in zip(attempts, await self._database.run(commands), strict=True):
            assert attempt.stored is not None
            new = stream_hash.parse_info(reply) if isinstance(reply, bytes) else None
            if reply is None:
                attempt.stopped_by = StreamNotFound(attempt.stream_id)
            elif new and new.began != attempt.stored.info.began:
                attempt.stopped_by = StreamReset(attempt.stream_id)

    async def _send(self, attempts: list[Attempt]) -> None:
        replies = await self._database.run([each.command() for each in attempts], durable=True)
        for attempt, reply in zip(attempts, replies, strict=True):
            self._settle(attempt, reply)
        if CLAIMED in replies:
            await asyncio.sleep(random.uniform(0.001, 0.01))

    def _settle(self, attempt: Attempt, reply: Any) -> None:
        stream_id, update = attempt.stream_id, attempt.update
        assert update is not None
        if reply == COMMITTED:
            state_bytes = len(update.stored.state)
            self._stored.put(stream_id, update.stored, state_bytes)
            size_bytes = _ESTIMATOR_OVERHEAD_BYTES + 2 * state_bytes
            self._estimators.put(stream_id, update.estimator, size_bytes)
            attempt.outcome = update.fed
            if notice := update.began_dropping:  # Only one commit, of any worker, begins it.
                fields = {"stream": stream_id, "code": notice.code}
                logger.warning("%s: %s", notice.code, notice.message, extra={"fields": fields})
        elif isinstance(reply, ConnectionLost) and not attempt.in_doubt:
            attempt.in_doubt = True  # Its operation id makes sending it once more safe.
        elif reply != CLAIMED:
            self._stored.pop(stream_id)
            attempt.conflicts += 1
            attempt.take(stream_hash.decode(stream_id, reply))


def _outage(outcome: Outcome | None) -> Unavailable | None:
    return outcome if isinstance(outcome, Unavailable) else None


def _total_outage(outcomes: list[Outcome]) -> Unavailable | None:
    """Further pipelines would only add their timeouts."""
    return _outage(outcomes[0]) if all(map(_outage, outcomes)) else None
