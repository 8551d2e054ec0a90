"""A stream as Redis holds it: one hash, so that every change is atomic and in one slot.

mdm:{stream:ID}   format    the version of this layout
                  version   the ids of the latest operations, newest first
                  state     the estimator's bytes, which hold the spec
                  info      JSON, see `Info`
                  history   packed points, see `history`
                  claim     a starved writer's right to go next, see `commits`
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson
from pydantic import TypeAdapter, ValidationError

from mdm_core import Estimator, StateError
from service.store.errors import DamagedStream, StoreError, StreamNotFound, unwrap
from service.store.layout.keys import key_of
from service.store.redis.database import Database, WrongType
from service.store.redis.pipelines import Command

FORMAT = b"1"
OPERATION_ID_BYTES = 16
_OPERATIONS_KEPT = 16
_RANDOM = random.Random()  # Seeded by the system, in each worker anew.


@dataclass
class Info:
    """What the service knows of a stream beside its estimator. Times are Unix seconds."""

    created: float
    updated: float
    point_time: float  # when the latest history point was taken, or the data began
    point_samples: int = 0
    status: str = "warming_up"  # at that point
    samples: int = 0
    bad_rows: int = 0
    last_reason: str | None = None


_INFO = TypeAdapter(Info)


class StoredStream(NamedTuple):
    version: bytes
    state: bytes
    info: Info
    info_json: bytes

    @classmethod
    def after(cls, version: bytes, state: bytes, info: Info) -> "StoredStream":
        """The stream as a new operation leaves it, where `version` was before."""
        return cls(next_version(version), state, info, orjson.dumps(info))

    def estimator(self, stream_id: str) -> Estimator:
        try:
            return Estimator.from_bytes(self.state)
        except StateError as error:
            raise DamagedStream(stream_id, str(error)) from error


def next_version(version: bytes = b"") -> bytes:
    """Ids are random: a counter would repeat after a delete, a restore or a failover."""
    operation = b"%016x" % _RANDOM.getrandbits(64)
    return operation + version[: OPERATION_ID_BYTES * (_OPERATIONS_KEPT - 1)]


def read_command(stream_id: str, *more: str) -> Command:
    return ("HMGET", key_of(stream_id), "format", "version", "state", "info", *more)


def decode(stream_id: str, reply: Any) -> StoredStream | StoreError:
    """Interpret the reply to `read_command`."""
    if isinstance(reply, WrongType):
        return DamagedStream(stream_id, "its Redis key is not a hash")
    if isinstance(reply, StoreError):
        return reply
    layout, version, state, info = reply[:4]
    if not any(reply):
        return StreamNotFound(stream_id)
    if layout and layout != FORMAT:
        found = layout[:20].decode(errors="replace")
        cause = f"it is stored in format {found}, and this release reads {FORMAT.decode()}"
        return DamagedStream(stream_id, cause)
    if not (layout and version and state and info):
        return DamagedStream(stream_id, "a field of its Redis hash is missing")
    try:
        return StoredStream(version, state, _INFO.validate_json(info), info)
    except ValidationError:
        return DamagedStream(stream_id, "the field `info` of its Redis hash is damaged")


async def read(database: Database, stream_ids: Sequence[str]) -> list[StoredStream | StoreError]:
    replies = await database.run([read_command(stream_id) for stream_id in stream_ids])
    return [decode(*pair) for pair in zip(stream_ids, replies, strict=True)]


async def read_one(database: Database, stream_id: str) -> StoredStream:
    return unwrap((await read(database, [stream_id]))[0])
