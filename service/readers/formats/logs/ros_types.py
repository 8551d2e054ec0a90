"""What ROS 1 bags, ROS 2 bags and MCAP files share: message definitions and compressed chunks."""

import bz2
import io
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import lz4.frame
import zstandard
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.msg import normalize_msgtype

from service.readers.options import TableError
from service.readers.source import Limits

Decoder = Callable[[bytes], Any]

_IDL_PART = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


def ros_decoder(
    type_name: str, definition: str, limits: Limits, *, idl: bool = False, ros1: bool = False
) -> Decoder:
    """Decode by the definition that the file holds, so that no ROS need be installed."""
    # The library writes the name into Python code.
    if not re.fullmatch(r"\w+(?:/\w+){1,2}", type_name, re.ASCII):
        raise ValueError("a message type has an impossible name")
    name = normalize_msgtype(type_name)
    store = get_typestore(Stores.EMPTY)
    if idl:
        parts = filter(str.strip, _IDL_PART.split(definition))
        store.register({n: t for part in parts for n, t in get_types_from_idl(part).items()})
    elif definition:
        store.register(get_types_from_msg(definition, name))
    if ros1:
        return partial(store.deserialize_ros1, typename=name)
    unpacked = 0

    def decode(data: bytes) -> Any:
        nonlocal store, unpacked
        # Only a bag's folder says that each message is compressed, but none in CDR begins so.
        if data[:4] == zstandard.FRAME_HEADER:
            reader, pieces = zstandard.ZstdDecompressor().stream_reader(data), []
            while piece := reader.read(1 << 16):
                pieces.append(piece)
                limits.check_bytes(unpacked := unpacked + len(piece))
            data = b"".join(pieces)
        if name not in store.fielddefs:
            store = _standard_store(name, data)
        return store.deserialize_cdr(data, name)

    return decode


def _standard_store(name: str, message: bytes) -> Any:
    """A standard type may differ between releases, as Range does. The message shows which it is."""
    for release in (Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY):
        store = get_typestore(release)
        with suppress(Exception):  # the library raises whatever the wrong layout runs into
            store.deserialize_cdr(message, name)
            return store
    raise TableError(
        f"The bag lacks the definition of {name}, as SQLite bags before ROS 2 Iron do. "
        "Convert it to MCAP with `ros2 bag convert`, where that type is installed."
    )


def unpack(data: bytes, compression: str, size: int) -> bytes:
    """Never unpack more than the size that was declared, and checked against the limits."""
    if compression == "zstd":
        data = (
            zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read(size + 1)
        )
    elif compression in ("lz4", "bz2"):
        with (lz4.frame if compression == "lz4" else bz2).open(io.BytesIO(data)) as file:
            data = file.read(size + 1)
    if len(data) != size:
        raise ValueError("a chunk has another size than it declares")
    return data
