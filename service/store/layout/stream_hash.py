"""A stream as Redis holds it: one hash, so that every change is atomic and in one slot.

mdm:{stream:ID}   format    the version of this layout
                  version   the ids of the latest operations, newest first
                  state     the estimator's bytes, which hold the spec
                  info      JSON, see `Info`
                  history   past estimates, see `history`
                  figures   the last known figures, see `figures`
                  claim     a starved writer's right to go next, see `writes.attempt`

Everything is stored by name, so a later release can add a field with a default and keep the
format. The state has a version of its own. A hash of format 1 is marked 2 by its first write.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson
from pydantic import TypeAdapter, ValidationError

from mdm_core import Estimate, Estimator
from service.store.errors import DamagedStream, StoreError, StreamNotFound, contained, unwrap
from service.store.layout.keys import key_of
from service.store.redis.database import Database
from service.store.redis.failures import WrongType

FORMAT = b"2"
READABLE_FORMATS = (b"1", FORMAT)
OPERATION_ID_BYTES = 16
_OPERATIONS_KEPT = 16
_RANDOM = random.Random()  # Seeded by the system, in each worker anew.


class Condition(NamedTuple):
    """How a stream is doing, as lists show it."""

    status: str  # an estimate's, or "damaged"
    warnings: tuple[str, ...] = ()  # their codes
    serious: tuple[str, ...] = ()  # those of the codes that are
    reason: str | None = None  # why it is damaged

    @classmethod
    def of(cls, outcome: Estimate | DamagedStream) -> "Condition":
        if isinstance(outcome, DamagedStream):
            return cls("damaged", reason=str(outcome))
        codes = tuple(dict.fromkeys(warning.code for warning in outcome.warnings))
        serious = (warning.code for warning in outcome.warnings if warning.severity == "serious")
        return cls(outcome.status, codes, tuple(dict.fromkeys(serious)))


@dataclass
class Info:
    """What the service knows of a stream beside its estimator. Times are Unix seconds."""

    created: float
    updated: float  # by the latest push or reset
    point_time: float  # when the latest history point was taken, or the data began
    point_samples: int = 0
    # These four are the `Condition` at that point, or at a later patch.
    status: str = "warming_up"
    warnings: tuple[str, ...] | None = None
    serious: tuple[str, ...] | None = None  # None if an earlier release judged the stream
    reason: str | None = None
    samples: int = 0
    bad_rows: int = 0
    last_reason: str | None = None
    dropping: bool = False  # whether `samples_dropped` is raised now
    reset_at: float | None = None
    # These two follow from the spec, and are needed without unpacking the estimator.
    expire_after: float | None = None
    slow_estimate: bool = False

    @property
    def condition(self) -> Condition:
        return Condition(self.status, self.warnings or (), self.serious or (), self.reason)

    @condition.setter
    def condition(self, condition: Condition) -> None:
        self.status, self.warnings, self.serious, self.reason = condition

    @property
    def began(self) -> float:
        """When the stream's present data began. It changes with a reset, or a new namesake."""
        return self.reset_at or self.created

    @property
    def expire_ms(self) -> int:
        """The key's time to live, or 0 if it has none."""
        return math.ceil(1000 * (self.expire_after or 0))


_INFO = TypeAdapter(Info)


class StoredStream(NamedTuple):
    version: bytes
    state: bytes
    info: Info
    info_json: bytes
    history: bytes | None = None  # None unless it was asked for

    @classmethod
    def after(cls, version: bytes, state: bytes, info: Info) -> "StoredStream":
        """The stream as a new operation leaves it, where `version` was before."""
        return cls(next_version(version), state, info, orjson.dumps(info))

    def estimator(self, stream_id: str) -> Estimator:
        with contained(stream_id):
            return Estimator.from_bytes(self.state)


def next_version(version: bytes = b"") -> bytes:
    """Ids are random: a counter would repeat after a delete, a restore or a failover."""
    operation = b"%016x" % _RANDOM.getrandbits(64)
    return operation + version[: OPERATION_ID_BYTES * (_OPERATIONS_KEPT - 1)]


def parse_info(text: bytes) -> Info | None:
    """None if the text is damaged."""
    try:
        return _INFO.validate_json(text)
    except ValidationError:
        return None


def decode(stream_id: str, reply: Any) -> StoredStream | StoreError:
    """Interpret Redis's reply with the format, version, state, info and perhaps the history."""
    if isinstance(reply, WrongType):
        return DamagedStream.unreadable(stream_id, "its Redis key is not a hash")
    if isinstance(reply, StoreError):
        return reply
    layout, version, state, info_json = reply[:4]
    if not any(reply):
        return StreamNotFound(stream_id)
    if layout and layout not in READABLE_FORMATS:
        found = layout[:20].decode(errors="replace")
        cause = f"it is stored in format {found}, and this release reads up to {FORMAT.decode()}"
        return DamagedStream.unreadable(stream_id, cause)
    if not (layout and version and state and info_json):
        return DamagedStream.unreadable(stream_id, "a field of its Redis hash is missing")
    if (info := parse_info(info_json)) is None:
        return DamagedStream.unreadable(stream_id, "the field `info` of its Redis hash is damaged")
    history = reply[4] or b"" if len(reply) > 4 else None
    return StoredStream(version, state, info, info_json, history)


async def read(
    database: Database, stream_ids: Sequence[str], *, history: bool = False
) -> list[StoredStream | StoreError]:
    fields = ["format", "version", "state", "info", *["history"] * history]
    replies = await database.run([("HMGET", key_of(each), *fields) for each in stream_ids])
    return [decode(*pair) for pair in zip(stream_ids, replies, strict=True)]


async def read_one(database: Database, stream_id: str, *, history: bool = False) -> StoredStream:
    return unwrap((await read(database, [stream_id], history=history))[0])
