"""The stored form of an estimator. Format 3, little-endian:

    "MDMS", version (u16), CRC-32 of all that follows (u32), then named fields

The fields are the spec as JSON, the timeline, the inbox, and the stream. The stream's own fields
are packed once more, as most updates never open them. Each class names what it stores in its
`fields`. A field that an earlier release may ignore keeps the version. Renaming one, changing its
meaning, or splitting a model into other parts or coordinates needs a new version and a migration.

Format 2 has the same layout and fewer fields. Its releases would drop the samples of live tracks,
so they must refuse format 3.
"""

import json
import struct
import zlib
from typing import NamedTuple

from mdm_core._delivery.inbox import Inbox
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import StateError
from mdm_core._plan import Plan, plan_of
from mdm_core._stored import format_1
from mdm_core._stored.fields import damaged, pack_fields, unpack_fields
from mdm_core._stream import Stream

VERSION = 3
_MAGIC = b"MDMS"
_HEAD = struct.Struct("<4sHI")
_READERS = {1: format_1.read, 2: unpack_fields, VERSION: unpack_fields}


class State(NamedTuple):
    plan: Plan
    timeline: Timeline
    inbox: Inbox
    stream: bytes  # packed; empty before the first sample


def pack(state: State) -> bytes:
    body = pack_fields(
        {
            "spec": state.plan.text,
            "timeline": state.timeline.fields(),
            "inbox": state.inbox.fields(),
            "stream": state.stream,
        }
    )
    return _HEAD.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def unpack(data: bytes) -> State:
    if len(data) < _HEAD.size or data[:4] != _MAGIC:
        raise damaged("it does not begin as an estimator's state does")
    _, version, checksum = _HEAD.unpack_from(data)
    if version not in _READERS:
        raise StateError(
            f"The stored state has format version {version}, and this release reads up to "
            f"{VERSION}. Open it with the newer release that wrote it."
        )
    body = memoryview(data)[_HEAD.size :]
    if zlib.crc32(body) != checksum:
        raise damaged("its checksum does not match")
    try:
        fields = _READERS[version](body)
        spec = fields["spec"].tobytes()
        plan = plan_of(_usable(spec) if version == 2 else spec)
        timeline, inbox = Timeline(plan), Inbox(plan.model)
        timeline.restore(fields["timeline"])
        inbox.restore(fields["inbox"])
        return State(plan, timeline, inbox, fields["stream"].tobytes())
    except StateError:
        raise
    except (KeyError, ValueError) as error:
        raise damaged(f"its spec or one of its fields cannot be read: {error}") from None


def _usable(text: bytes) -> bytes:
    """Format 2 may hold `half_life: "auto"` beside a sliding window, where it never took effect."""
    if b'"half_life":"auto"' not in text:
        return text
    spec = json.loads(text)
    if spec["method"] != "efficient" or isinstance(spec["window"], int):
        del spec["half_life"]
    return json.dumps(spec, separators=(",", ":")).encode()


def pack_stream(stream: Stream) -> bytes:
    return pack_fields(stream.fields())


def unpack_stream(plan: Plan, data: bytes) -> Stream:
    try:
        return Stream.from_fields(plan, unpack_fields(data)) if data else Stream(plan)
    except KeyError as error:
        raise damaged(f"it lacks the field {error}") from None
