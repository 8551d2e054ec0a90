"""MCAP files with ROS 1, ROS 2, protobuf or JSON messages, through the mcap library."""

import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader, breakup_chunk

from mdm_core import MdmError
from service.readers.formats.logs.messages import Message, message_source
from service.readers.formats.logs.ros_types import Decoder, ros_decoder, unpack
from service.readers.options import TableError
from service.readers.source import Limits, Request, Source, Topic

_MAGIC = b"\x89MCAP0\r\n"  # at both ends
_RECORD_PREFIX = 9  # bytes of opcode and length


class _Log:
    """Finds the topics in the file's summary, or else by one pass through it."""

    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._request = path, request
        self.schemas: dict[int, records.Schema] = {}
        self.channels: dict[int, records.Channel] = {}
        self.counts: Counter[int] = Counter()
        self._chunks: list[records.ChunkIndex] = []
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - len(_MAGIC), 1), os.SEEK_SET)
            self._is_cut = file.read() != _MAGIC
            file.seek(0)
            summary = None if self._is_cut else SeekingReader(file).get_summary()
        if self._is_cut:
            request.accept_damage("The MCAP file is cut short")
        if summary and summary.chunk_indexes and summary.channels and summary.statistics:
            self.schemas, self.channels = summary.schemas, summary.channels
            self.counts.update(summary.statistics.channel_message_counts)
            self._chunks = summary.chunk_indexes
        if not self._chunks or any(
            c.schema_id not in {0, *self.schemas} for c in self.channels.values()
        ):
            self._scan()

    def _scan(self) -> None:
        self._chunks, self.counts = [], Counter()
        for record in self._records(set()):
            if isinstance(record, records.Message):
                self.counts[record.channel_id] += 1
            elif isinstance(record, records.Channel):
                self.channels[record.id] = record
            elif isinstance(record, records.Schema):
                self.schemas[record.id] = record

    def _records(self, channels: set[int]) -> Iterator[records.McapRecord]:
        """Chunks are opened here, since the library would unpack them without a limit."""
        unpacked = 0
        try:
            for record in self._packed_records(channels):
                if not isinstance(record, records.Chunk):
                    yield record
                    continue
                unpacked += record.uncompressed_size
                self._request.limits.check_bytes(unpacked)
                data = unpack(record.data, record.compression, record.uncompressed_size)
                yield from breakup_chunk(
                    replace(record, data=data, compression=""), validate_crc=True
                )
        except (MdmError, MemoryError):
            raise
        except Exception:
            if not self._is_cut:
                raise

    def _packed_records(self, channels: set[int]) -> Iterator[records.McapRecord]:
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            if not self._chunks:
                for record in StreamReader(file, emit_chunks=True, record_size_limit=size).records:
                    if self._is_cut and file.tell() == size:
                        return  # the library hands over a last record that is not whole
                    yield record
            for index in self._chunks:
                if not index.message_index_offsets or channels & index.message_index_offsets.keys():
                    file.seek(index.chunk_start_offset + _RECORD_PREFIX)
                    yield records.Chunk.read(ReadDataStream(file))

    def decoded(self, channels: list[records.Channel]) -> Iterator[Message]:
        limits = self._request.limits
        decoders = {c.id: _decoder(c, self.schemas.get(c.schema_id), limits) for c in channels}
        for record in self._records(set(decoders)):
            if isinstance(record, records.Message) and record.channel_id in decoders:
                yield record.log_time, decoders[record.channel_id](record.data)


def _decoder(channel: records.Channel, schema: records.Schema | None, limits: Limits) -> Decoder:
    encoding = channel.message_encoding
    if encoding == "json":
        return json.loads
    if schema and encoding in ("ros1", "cdr"):
        idl = schema.encoding == "ros2idl"
        return ros_decoder(
            schema.name, schema.data.decode(), limits, idl=idl, ros1=encoding == "ros1"
        )
    if encoding == "protobuf":
        from mcap_protobuf.decoder import DecoderFactory

        if decode := DecoderFactory().decoder_for(encoding, schema):
            return decode
    raise TableError(
        f"The messages are encoded as {encoding[:40]!r}. Convert them to ROS, protobuf or JSON."
    )


def topics(path: Path, request: Request) -> list[Topic]:
    log = _Log(path, request)
    by_topic = defaultdict(list)
    for channel in log.channels.values():
        if log.counts[channel.id] or not log.counts:
            by_topic[channel.topic].append(channel)

    def source(channels: list[records.Channel]) -> Source:
        count = sum(log.counts[channel.id] for channel in channels) or None
        return message_source(log.decoded(channels), count, request.options)

    def kind(channel: records.Channel) -> str:
        schema = log.schemas.get(channel.schema_id)
        return schema.name if schema else channel.message_encoding

    return [Topic(name, kind(own[0]), partial(source, own)) for name, own in by_topic.items()]
