"""ROS 1 bags, through rosbags."""

import io
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from rosbags.interfaces import Connection
from rosbags.rosbag1.reader import Header, Reader, RecordType, read_bytes, read_uint32

from service.readers.formats.logs.messages import Message, message_source
from service.readers.formats.logs.ros_types import ros_decoder, unpack
from service.readers.source import Limits, Request, Source, Topic


class _Bag(Reader):
    """Reads chunk after chunk. The library would keep an index entry for every message."""

    def read_index_data(self, pos: int, indexes: Any) -> None:
        """Pass over the index."""

    def chunk_header(self, position: int) -> Header:
        assert self.bio
        self.bio.seek(position)
        return Header.read(self.bio, RecordType.CHUNK)

    def decoded(self, connections: list[Connection], limits: Limits) -> Iterator[Message]:
        assert self.bio
        decoders = {
            c.id: ros_decoder(c.msgtype, c.msgdef.data, limits, ros1=True) for c in connections
        }
        for info in self.chunk_infos:
            if decoders.keys().isdisjoint(info.connection_counts):
                continue
            header = self.chunk_header(info.pos)
            size, packed = header.get_uint32("size"), read_bytes(self.bio, read_uint32(self.bio))
            chunk = io.BytesIO(unpack(packed, header.get_string("compression"), size))
            while chunk.tell() < size:
                record, length = Header.read(chunk), read_uint32(chunk)
                is_message = record.get_uint8("op") == RecordType.MSGDATA
                if is_message and (decode := decoders.get(record.get_uint32("conn"))):
                    yield record.get_time("time"), decode(read_bytes(chunk, length))
                else:
                    chunk.seek(length, os.SEEK_CUR)


def topics(path: Path, request: Request) -> list[Topic]:
    bag = _Bag(path)
    request.resources.enter_context(bag)
    request.limits.check_bytes(
        sum(bag.chunk_header(c.pos).get_uint32("size") for c in bag.chunk_infos)
    )
    by_topic = defaultdict(list)
    for connection in bag.connections:
        by_topic[connection.topic].append(connection)

    def source(connections: list[Connection]) -> Source:
        counts = (
            info.connection_counts.get(c.id, 0) for info in bag.chunk_infos for c in connections
        )
        return message_source(
            bag.decoded(connections, request.limits), sum(counts), request.options
        )

    return [Topic(name, own[0].msgtype, partial(source, own)) for name, own in by_topic.items()]
