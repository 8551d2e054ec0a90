"""The stored form of an estimator. Format 1, all little-endian:

    "MDMS", version (u16), CRC-32 of all that follows (u32)
    sizes of the spec, the stamps and the stream, and the inbox's count (4 × u32)
    the spec as JSON, the timeline's counts, its stamps if it has any, the inbox, the stream

Arrays are written bare, as the spec fixes their shapes. So the record types, the order of
arrays, the split into parts and their coordinates are all part of the format: changing one needs
a new version and a migration.
"""

import math
import struct
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mdm_core._errors import SpecError, StateError
from mdm_core._inputs.samples import MATRICES, Samples
from mdm_core._plan import Plan, plan_of
from mdm_core._steps.stamps import new_memory
from mdm_core._steps.timeline import Timeline
from mdm_core._stream import Inbox, Stream
from mdm_core._sums.sums import Design

VERSION = 1
_MAGIC = b"MDMS"
_HEAD = struct.Struct("<4sHI")
_SIZES = struct.Struct("<4I")
_DAMAGED = "The stored state is damaged ({}). Restore it from a backup, or start the stream afresh."


class State(NamedTuple):
    plan: Plan
    timeline: Timeline
    inbox: Inbox
    stream: bytes  # packed, as most updates never open it; empty before the first sample


def pack(state: State) -> bytes:
    plan, timeline, inbox, stream = state
    stamps = _joined(timeline.memory) if timeline.timed else b""
    sizes = _SIZES.pack(len(plan.text), len(stamps), len(stream), inbox.count)
    body = b"".join(
        [sizes, plan.text, timeline.counts.tobytes(), stamps, inbox.rows.tobytes(), stream]
    )
    return _HEAD.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def unpack(data: bytes) -> State:
    if len(data) < _HEAD.size + _SIZES.size or data[:4] != _MAGIC:
        raise StateError(_DAMAGED.format("it does not begin as an estimator's state does"))
    _, version, checksum = _HEAD.unpack_from(data)
    if version != VERSION:
        raise StateError(
            f"The stored state has format version {version}, and this release reads {VERSION}. "
            "Open it with the newer release that wrote it."
        )
    reader = _Reader(data, _HEAD.size)
    if zlib.crc32(memoryview(data)[_HEAD.size :]) != checksum:
        raise StateError(_DAMAGED.format("its checksum does not match"))
    spec_size, stamps_size, stream_size, waiting = _SIZES.unpack(reader.take(_SIZES.size))
    try:
        plan = plan_of(reader.take(spec_size))
    except (SpecError, ValueError) as error:
        raise StateError(_DAMAGED.format(f"its spec cannot be read: {error}")) from None
    timeline, inbox = Timeline(plan.model), Inbox(plan)
    reader.fill([timeline.counts])
    if stamps_size:
        timeline.memory = new_memory()
        reader.fill(timeline.memory)
    reader.fill([inbox.rows])
    inbox.count = min(waiting, Inbox.ROWS)
    return State(plan, timeline, inbox, reader.take(stream_size))


def pack_stream(stream: Stream) -> bytes:
    arrays = [_ints(stream.merged, stream.readings.count), stream.readings.channels]
    for part in stream.parts:
        run, design, held = part.run, part.design, part.held
        arrays.append(_ints(run.count, part.age, part.due, design is not None, held is not None))
        arrays += [*run.arrays(), *(design or ()), *_sample_arrays(run.tail)]
        arrays += [] if held is None else _sample_arrays(held)
    return _joined(arrays)


def unpack_stream(plan: Plan, data: bytes) -> Stream:
    if not data:
        return Stream(plan)
    reader = _Reader(data, 0)
    merged, count = reader.ints(2)
    stream = Stream(plan, merged=bool(merged))
    stream.readings.count = count
    reader.fill([stream.readings.channels])
    for part in stream.parts:
        part.run.count, part.age, part.due, designed, holding = reader.ints(5)
        reader.fill(part.run.arrays())
        if designed:
            part.design = Design(
                *(reader.floats(len(part.task.part.known)) for _ in Design._fields)
            )
        part.run.tail = reader.samples()
        part.held = reader.samples() if holding else None
    return stream


def _ints(*values: int) -> Any:
    return np.array(values, dtype="<i8")


def _joined(arrays: Iterable[Any]) -> bytes:
    return b"".join([array.tobytes() for array in arrays])


def _sample_arrays(samples: Samples) -> list[Any]:
    """The count, the widths of z and u, each matrix's shape or -1, -1, and then the values."""
    own = samples.matrices
    shapes = [
        size for name in MATRICES for size in (own[name].shape[1:] if name in own else (-1, -1))
    ]
    head = _ints(*samples.z.shape, samples.u.shape[1], *shapes)
    return [
        head,
        samples.z,
        samples.u,
        samples.interval,
        *(own[name] for name in MATRICES if name in own),
    ]


class _Reader:
    def __init__(self, data: bytes, position: int) -> None:
        self._data, self._position = data, position

    def take(self, size: int) -> bytes:
        start, self._position = self._position, self._position + size
        if not start <= self._position <= len(self._data):
            raise StateError(_DAMAGED.format("it ends early"))
        return self._data[start : self._position]

    def fill(self, arrays: Iterable[Any]) -> None:
        for array in arrays:
            if array.size:
                array.reshape(-1).view(np.uint8).data[:] = self.take(array.nbytes)

    def ints(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"<{count}q", self.take(8 * count))

    def floats(self, *shape: int) -> Any:
        return np.frombuffer(self.take(8 * math.prod(shape)), "<f8").reshape(shape).copy()

    def samples(self) -> Samples:
        count, m, k = self.ints(3)
        shapes = {name: self.ints(2) for name in MATRICES}
        z, u, interval = self.floats(count, m), self.floats(count, k), self.floats(count)
        own = {name: self.floats(count, *shape) for name, shape in shapes.items() if shape[0] >= 0}
        return Samples(z, u, interval, own)
