"""ROS 2 bags, as a folder or as its SQLite file alone, through rosbags."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.rosbag2 import Reader

from service.readers.formats.logs.messages import Message, message_source
from service.readers.formats.logs.ros_types import ros_decoder
from service.readers.options import TableError
from service.readers.source import Request, Source, Topic


def topics(path: Path, request: Request) -> list[Topic]:
    if path.is_dir() and not (path / "metadata.yaml").exists():
        raise TableError(
            "This folder is no ROS 2 bag, for it has no metadata.yaml. Name a file inside it."
        )
    bag = request.resources.enter_context(Reader(path))

    def decoded(connections: list[Connection]) -> Iterator[Message]:
        first = connections[0]
        idl = first.msgdef.format == MessageDefinitionFormat.IDL
        decode = ros_decoder(first.msgtype, first.msgdef.data, request.limits, idl=idl)
        for _, time, data in bag.messages(connections):
            yield time, decode(data)

    def source(connections: list[Connection]) -> Source:
        count = sum(connection.msgcount for connection in connections)
        return message_source(decoded(connections), count, request.options)

    return [
        Topic(name, topic.connections[0].msgtype, partial(source, topic.connections))
        for name, topic in bag.topics.items()
        if topic.msgcount
    ]
