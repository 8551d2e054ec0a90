"""Applies edits exactly once: compute the next state, then compare and set it in Redis.

The state comes from the worker's cache, so an uncontended edit is one round trip. A conflict
returns the current state, and the edit is computed again. A writer that keeps losing, as a long
batch does against a flow of short ones, claims the stream for a moment. Claims only order
writers; correctness rests on the comparison alone.
"""

import asyncio
import hashlib
import random
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from mdm_core import Estimator, MdmError
from service.store.cache import Cache
from service.store.errors import ConnectionLost, StoreError, Unavailable
from service.store.layout import history, keys, stream_hash
from service.store.layout.stream_hash import FORMAT, OPERATION_ID_BYTES, StoredStream
from service.store.redis.database import Database, Script
from service.store.redis.pipelines import Command
from service.store.threads import off_loop
from service.store.writes.edits import Edit, Fed, Update
from service.store.writes.locks import StreamLocks

Outcome = Fed | StoreError | MdmError

_STREAMS_PER_PIPELINE = 125
_SECONDS_PER_YIELD = 0.003
_ESTIMATOR_OVERHEAD_BYTES = 8000
_CONTENTION_SECONDS = 60.0
_COMMITTED, _CLAIMED = 1, 0

# The info and the state's digest are compared as well as the version,
# so that damage is never overwritten.
_COMMIT = Script(f"""{history.APPEND_LUA}
local key, expected, version, state, info = KEYS[1], unpack(ARGV, 1, 4)
local writer, claim_ms, stride, point = unpack(ARGV, 5, 8)  -- left out if not needed
local function now_ms()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local held = redis.call('HMGET', key, 'format', 'version', 'state', 'info', 'claim')
if held[1] ~= '{FORMAT.decode()}' or not (held[2] and held[3] and held[4]) then return held end
if string.find(held[2], string.sub(version, 1, {OPERATION_ID_BYTES}), 1, true) then
  redis.call('HSET', key, 'version', held[2])  -- Sent twice. A write, for WAIT to wait on.
  return {_COMMITTED}
end
if held[5] then
  local owner, from, length = string.match(held[5], '^(%x+) (%d+) (%d+)$')
  if owner and owner ~= writer and math.abs(now_ms() - from) < tonumber(length) then
    return {_CLAIMED}
  end
end
if held[2] .. held[4] .. redis.sha1hex(held[3]) ~= expected then
  if claim_ms and claim_ms ~= '0' then
    redis.call('HSET', key, 'claim', string.format('%s %d %s', writer, now_ms(), claim_ms))
  end
  return held
end

if held[5] then redis.call('HDEL', key, 'claim') end
if point == 'clear' then
  redis.call('HDEL', key, 'history')
elseif point and point ~= '' then
  local points = redis.call('HGET', key, 'history') or ''
  redis.call('HSET', key, 'history', append(points, point, tonumber(stride)))
end
redis.call('HSET', key, 'version', version, 'state', state, 'info', info)
return {_COMMITTED}
""")


@dataclass(slots=True)
class _Attempt:
    """One edit on its way into Redis."""

    stream_id: str
    edit: Edit
    stored: StoredStream | None = None
    from_cache: bool = False
    estimator: Estimator | None = None  # the cached state's, already unpacked
    seconds_per_row: float = 0.0  # that its latest regular batch took; 0 if not known
    update: Update | None = None
    seconds: float = 0.0  # that computing the update took
    conflicts: int = 0
    in_doubt: bool = False  # the update was sent, and its reply lost
    outcome: Outcome | None = None

    def is_light(self) -> bool:
        """A stream that this worker has not seen may have a model still to be analysed."""
        assert self.stored is not None
        seen = self.from_cache or self.conflicts > 0
        return seen and self.edit.is_light(self.stored, self.seconds_per_row * self.from_cache)

    def compute(self) -> None:
        assert self.stored is not None
        start, cpu_start = time.monotonic(), time.thread_time()
        try:
            estimator = self.estimator or self.stored.estimator(self.stream_id)
            self.estimator = None  # Whatever comes of the edit, it is no longer this state's.
            self.update = self.edit.update(self.stored, estimator)
        except (MdmError, StoreError) as error:
            if self.from_cache:  # The stream may have another spec by now.
                self.stored = None
            else:
                self.outcome = error
        self.seconds = time.monotonic() - start
        rows = self.edit.regular_rows
        all_applied = rows and self.update and self.update.fed.receipt.accepted == rows
        self.seconds_per_row = (time.thread_time() - cpu_start) / rows if all_applied else 0.0

    def command(self, writer: bytes) -> Command:
        assert self.stored is not None and self.update is not None
        new = self.update.stored
        digest = hashlib.sha1(self.stored.state, usedforsecurity=False).hexdigest()
        expected = self.stored.version + self.stored.info_json + digest.encode()
        arguments: list[bytes | int] = [expected, new.version, new.state, new.info_json]
        point = b"clear" if self.update.clears_history else self.update.point
        if point or self.conflicts:
            # The first conflict is usually just a cache that another worker has outdated.
            claim_ms = int(self.conflicts * (250 + 2000 * self.seconds))
            arguments += [writer, claim_ms, history.stride(new.info.samples), point]
        return _COMMIT(keys.key_of(self.stream_id), *arguments)

    def take(self, current: StoredStream | StoreError) -> None:
        """Go on from what Redis holds now."""
        if isinstance(current, StoreError):
            self.outcome = current
        elif self.in_doubt and not self._directly_precedes(current):
            self.outcome = Unavailable("The reply from Redis was lost. Send the batch again.")
        else:
            self.stored, self.update = current, None
            self.from_cache = self.in_doubt = False

    def _directly_precedes(self, current: StoredStream) -> bool:
        """If so, `current` lists every operation since, and the lost one was not among them."""
        assert self.stored is not None
        return self.stored.version[:OPERATION_ID_BYTES] in current.version


class Committer:
    def __init__(self, database: Database, stored_bytes: int, estimators_bytes: int) -> None:
        self._database = database
        self._stored: Cache[StoredStream] = Cache(stored_bytes)
        # The busiest streams are spared unpacking. An estimator leaves this cache while in use.
        self._estimators: Cache[tuple[Estimator, float]] = Cache(estimators_bytes)
        self._locks = StreamLocks()
        self._writer = stream_hash.next_version()

    async def commit(self, stream_id: str, edit: Edit) -> Outcome:
        if outage := await self._locks.acquire(stream_id):
            return outage
        return (await self._finish([_Attempt(stream_id, edit)]))[stream_id]

    async def commit_many(self, edits: Mapping[str, Edit]) -> dict[str, Outcome]:
        """Each stream commits or fails on its own."""
        waiting = iter(edits.items())
        outcomes: dict[str, Outcome] = {}

        async def lane() -> None:
            while share := dict(islice(waiting, _STREAMS_PER_PIPELINE)):
                done = await self._commit_share(share)
                outcomes.update(done)
                if outage := _total_outage(list(done.values())):
                    outcomes.update((stream_id, outage) for stream_id, _ in waiting)

        await asyncio.gather(lane(), lane())  # One computes while Redis works for the other.
        return outcomes

    async def _commit_share(self, edits: Mapping[str, Edit]) -> dict[str, Outcome]:
        """Streams in use go last, so that no lock is held while waiting for another."""
        free = [_Attempt(*pair) for pair in edits.items() if self._locks.acquire_if_free(pair[0])]
        outcomes = await self._finish(free)
        busy = [stream_id for stream_id in edits if stream_id not in outcomes]
        later = await asyncio.gather(*(self.commit(each, edits[each]) for each in busy))
        return outcomes | dict(zip(busy, later, strict=True))

    async def _finish(self, attempts: list[_Attempt]) -> dict[str, Outcome]:
        """Carry through attempts whose locks are held, and release the locks."""
        deadline = time.monotonic() + _CONTENTION_SECONDS
        try:
            for attempt in attempts:
                attempt.stored = self._stored.get(attempt.stream_id)
                attempt.from_cache = attempt.stored is not None
                if (live := self._estimators.pop(attempt.stream_id)) and attempt.from_cache:
                    attempt.estimator, attempt.seconds_per_row = live
            pending = attempts
            while pending:
                await self._prepare(pending)
                await self._send([each for each in pending if each.update and not each.outcome])
                pending = [each for each in pending if each.outcome is None]
                if pending and time.monotonic() > deadline + 10 * pending[0].seconds:
                    break
        finally:
            for attempt in attempts:
                outage = attempt.outcome if isinstance(attempt.outcome, Unavailable) else None
                self._locks.release(attempt.stream_id, outage)
        return {
            attempt.stream_id: attempt.outcome
            or Unavailable("Other senders kept this stream busy. Send the batch again.")
            for attempt in attempts
        }

    async def _prepare(self, attempts: list[_Attempt]) -> None:
        if unread := [attempt for attempt in attempts if attempt.stored is None]:
            found = await stream_hash.read(self._database, [each.stream_id for each in unread])
            for attempt, current in zip(unread, found, strict=True):
                attempt.take(current)
        work = [each for each in attempts if each.update is None and each.outcome is None]
        heavy, seconds_held = [], 0.0
        for attempt in work:
            if not attempt.is_light():
                heavy.append(attempt)
                continue
            if seconds_held > _SECONDS_PER_YIELD:
                seconds_held = 0.0
                await asyncio.sleep(0)
            attempt.compute()
            seconds_held += attempt.seconds
        if heavy:
            await off_loop(_compute, heavy)

    async def _send(self, attempts: list[_Attempt]) -> None:
        commands = [attempt.command(self._writer) for attempt in attempts]
        replies = await self._database.run(commands, durable=True)
        for attempt, reply in zip(attempts, replies, strict=True):
            self._settle(attempt, reply)
        if _CLAIMED in replies:
            await asyncio.sleep(random.uniform(0.001, 0.01))

    def _settle(self, attempt: _Attempt, reply: Any) -> None:
        assert attempt.update is not None
        if reply == _COMMITTED:
            stored = attempt.update.stored
            self._stored.put(attempt.stream_id, stored, len(stored.state))
            size_bytes = _ESTIMATOR_OVERHEAD_BYTES + 2 * len(stored.state)
            live = attempt.update.estimator, attempt.seconds_per_row
            self._estimators.put(attempt.stream_id, live, size_bytes)
            attempt.outcome = attempt.update.fed
        elif isinstance(reply, ConnectionLost) and not attempt.in_doubt:
            attempt.in_doubt = True  # Its operation id makes sending it once more safe.
        elif reply != _CLAIMED:
            self._stored.pop(attempt.stream_id)
            attempt.conflicts += 1
            attempt.take(stream_hash.decode(attempt.stream_id, reply))


def _compute(attempts: list[_Attempt]) -> None:
    for attempt in attempts:
        attempt.compute()


def _total_outage(outcomes: list[Outcome]) -> Unavailable | None:
    """Further pipelines would only add their timeouts."""
    outages = [outcome for outcome in outcomes if isinstance(outcome, Unavailable)]
    return outages[0] if len(outages) == len(outcomes) else None
