"""One edit on its way into Redis: compute the next state, then compare and set it.

A conflict returns the current state, and the edit is computed again. A writer that keeps losing,
as a long batch does against a flow of short ones, claims the stream for a moment. Claims only
order writers, and correctness rests on the comparison alone. So they can go by the workers' own
clocks, which spares the Redis user the right to call TIME.
"""

import hashlib
import math
import time
from dataclasses import dataclass

from mdm_core import Estimator, MdmError, StateError, TooMuchWork
from service.store.errors import DamagedStream, StoreError, Unavailable
from service.store.layout.keys import key_of
from service.store.layout.stream_hash import (
    FORMAT,
    OPERATION_ID_BYTES,
    READABLE_FORMATS,
    StoredStream,
    next_version,
)
from service.store.redis.database import Script
from service.store.redis.pipelines import Command
from service.store.writes.edits import Edit, Fed, Limits, Update

Outcome = Fed | StoreError | MdmError

COMMITTED, CLAIMED = 1, 0
_QUICK_SECONDS = 0.004  # of work, as the core reckons it, for which the event loop may be held
_IS_READABLE = " or ".join(f"held[1] == '{each.decode()}'" for each in READABLE_FORMATS)

# The info and the state's digest are compared as well as the version,
# so that damage is never overwritten.
_COMMIT = Script(f"""
local key, expected, version, state, info, now_ms, expire_ms = KEYS[1], unpack(ARGV, 1, 6)
local writer, claim_ms, urgent, history, figures = unpack(ARGV, 7, 11)  -- left out if not needed

local held = redis.call('HMGET', key, 'format', 'version', 'state', 'info', 'claim')
local claim = table.remove(held)
if not (({_IS_READABLE}) and held[2] and held[3] and held[4]) then return held end
if string.find(held[2], string.sub(version, 1, {OPERATION_ID_BYTES}), 1, true) then
  redis.call('HSET', key, 'version', held[2])  -- Sent twice. A write, for WAIT to wait on.
  return {COMMITTED}
end
if claim and urgent ~= '1' then
  local owner, from, length = string.match(claim, '^(%x+) (%d+) (%d+)$')
  if owner and owner ~= writer and math.abs(now_ms - from) < tonumber(length) then
    return {CLAIMED}
  end
end
if held[2] .. held[4] .. redis.sha1hex(held[3]) ~= expected then
  if claim_ms and claim_ms ~= '0' then
    redis.call('HSET', key, 'claim', writer .. ' ' .. now_ms .. ' ' .. claim_ms)
  end
  return held
end

if claim then redis.call('HDEL', key, 'claim') end
if expire_ms == '0' then
  redis.call('PERSIST', key)
elseif expire_ms ~= '' then
  redis.call('PEXPIRE', key, expire_ms)
end
if history and history ~= '' then redis.call('HSET', key, 'history', history) end
if figures and figures ~= '' then redis.call('HSET', key, 'figures', figures) end
redis.call('HSET', key, 'format', '{FORMAT.decode()}', 'version', version, 'state', state,
           'info', info)
return {COMMITTED}
""")


@dataclass(slots=True)
class Attempt:
    stream_id: str
    edit: Edit
    start_by: float = math.inf  # on the monotonic clock
    stored: StoredStream | None = None
    from_cache: bool = False
    estimator: Estimator | None = None  # that of `stored`, already unpacked
    update: Update | None = None
    seconds: float = 0.0  # that computing the update took
    conflicts: int = 0
    writer: bytes = b""  # names its claims
    in_doubt: bool = False  # the update was sent, and its reply lost
    stopped_by: StoreError | None = None  # set on the event loop, while a thread computes
    outcome: Outcome | None = None

    @property
    def needs_computing(self) -> bool:
        return self.update is None and self.outcome is None

    @property
    def lacks_history(self) -> bool:
        assert self.stored is not None
        return self.stored.history is None and self.edit.needs_history(self.stored)

    def compute_if_quick(self, max_work: float) -> None:
        """Leave the attempt as it is, unless its work is little enough for the event loop."""
        assert self.stored is not None
        # A stream that this worker has not seen may have a model still to be analysed.
        is_known = self.from_cache or self.conflicts > 0
        if not is_known or self.edit.needs_history(self.stored):
            return
        if self.edit.may_be_quick(self.stored):
            self._compute(Limits(max_work=min(max_work, _QUICK_SECONDS), cancelled=None))
        # Refusals are left to `compute`, which works on what Redis holds now.
        if isinstance(self.outcome, TooMuchWork) or (self.outcome and self.from_cache):
            self.outcome = None

    def compute(self, max_work: float) -> None:
        """Runs in a thread."""
        if not self.conflicts and time.monotonic() > self.start_by:
            self.outcome = Unavailable(
                "The request ran out of time before this stream's turn, and nothing was applied "
                "to it. Send its batch again, in a request for fewer streams."
            )
        elif self.stopped_by is None:
            self._compute(Limits(max_work=max_work, cancelled=lambda: self.stopped_by is not None))
        if self.stopped_by:
            self.outcome = self.stopped_by

    def _compute(self, limits: Limits) -> None:
        assert self.stored is not None
        start = time.monotonic()
        try:
            estimator = self.estimator or self.stored.estimator(self.stream_id)
            self.estimator = None  # Whatever comes of the edit, it no longer matches `stored`.
            self.update = self.edit.update(self.stream_id, self.stored, estimator, limits)
        except Exception as error:  # The other streams of the request must not share in it.
            if isinstance(error, MdmError) and not isinstance(error, StateError):
                self.outcome = self.stopped_by or error
            else:
                self.outcome = self.stopped_by or DamagedStream.of(self.stream_id, error)
        self.seconds = time.monotonic() - start

    def command(self) -> Command:
        assert self.stored is not None and self.update is not None
        old, new, expire_ms = self.stored, self.update.stored, self.update.expire_ms
        digest = hashlib.sha1(old.state, usedforsecurity=False).hexdigest()
        expected = old.version + old.info_json + digest.encode()
        arguments: list[bytes | int] = [expected, new.version, new.state, new.info_json]
        arguments += [int(1000 * time.time()), b"" if expire_ms is None else expire_ms]
        if not self.from_cache:  # A conflict with the cache only shows that it was outdated.
            self.writer = self.writer or next_version()
            claim_ms = int(max(self.conflicts, 1) * (250 + 2000 * self.seconds))
            arguments += [self.writer, claim_ms, int(self.edit.urgent)]
            arguments += [self.update.new_history, self.update.new_figures]
        return _COMMIT(key_of(self.stream_id), *arguments)

    def take(self, current: StoredStream | StoreError) -> None:
        """Go on from what Redis holds now."""
        if isinstance(current, StoreError):
            self.outcome = current
        elif self.in_doubt and not self._directly_precedes(current):
            self.outcome = Unavailable("The reply from Redis was lost. Send the batch again.")
        else:
            if self.stored is None or self.stored.state != current.state:
                self.estimator = None
            self.stored, self.update = current, None
            self.from_cache = self.in_doubt = False

    def _directly_precedes(self, current: StoredStream) -> bool:
        """If so, `current` lists every operation since, and the lost one was not among them."""
        assert self.stored is not None
        return self.stored.version[:OPERATION_ID_BYTES] in current.version
