"""Named, shaped arrays as bytes. A reader takes the names that it knows, and defaults the rest.

    size of the layout (u32), the layout, each array's length (u32), then each array's bytes

The layout is deflated JSON with one `[path, dtype, shape of a row]` per array, the dtype as NumPy's
`.npy` format writes it. A scalar has null for a shape, and no length. So a later release can add
an array, add an entry to a record, or make an array longer, and needs no migration. The lengths
stand apart so that the layout, which is slow to write and read, is the same from push to push.
"""

import json
import struct
import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from mdm_core._arrays import Fields
from mdm_core._errors import StateError

_SIZE = struct.Struct("<I")
_MAX_LAYOUT = 2**22
_BYTE = np.dtype(np.uint8)

# Each path is text when it is written. When it is read, it is its group's number and its name.
_Layout = tuple[tuple[Any, np.dtype[Any], tuple[int, ...] | None], ...]


def damaged(cause: str) -> StateError:
    return StateError(
        f"The stored state is damaged ({cause}). "
        "Restore it from a backup, or start the stream afresh."
    )


def pack_fields(fields: Fields) -> bytes:
    """`bytes` may stand for an array of uint8."""
    layout: list[Any] = []
    sizes: list[int] = []
    contents = [b"", b""]
    _gather(fields, "", layout, sizes, contents)
    contents[0], lengths = _write_layout(tuple(layout))
    contents[1] = lengths.pack(*sizes)
    return b"".join(contents)


def unpack_fields(data: bytes | memoryview) -> Fields:
    """The arrays are read-only views of `data`."""
    try:
        position = _SIZE.size + _SIZE.unpack_from(data)[0]
        nesting, layout, lengths = _read_layout(bytes(data[_SIZE.size : position]))
        sizes = iter(lengths.unpack_from(data, position))
        position += lengths.size
        groups: list[Fields] = [{}]
        for parent, name in nesting:
            groups.append(groups[parent].setdefault(name, {}))
        for (group, name), dtype, row in layout:
            shape = () if row is None else (next(sizes), *row)
            groups[group][name] = array = np.ndarray(shape, dtype, data, position)
            position += array.nbytes
    except (struct.error, zlib.error, TypeError, ValueError):
        raise damaged("it ends early, or its list of fields cannot be read") from None
    return groups[0]


def _gather(
    fields: Fields, group: str, layout: list[Any], sizes: list[int], contents: list[bytes]
) -> None:
    """One loop for all three lists, as the service packs a stream at every push."""
    for name, value in fields.items():
        if type(value) is dict:
            _gather(value, f"{group}{name}/", layout, sizes, contents)
        elif type(value) is bytes:
            layout.append((group + name, _BYTE, ()))
            sizes.append(len(value))
            contents.append(value)
        else:
            shape = value.shape
            layout.append((group + name, value.dtype, shape[1:] if shape else None))
            sizes += shape[:1]
            contents.append(value.tobytes())


def _lengths(layout: _Layout) -> struct.Struct:
    return struct.Struct(f"<{sum(row is not None for *_, row in layout)}I")


@lru_cache(maxsize=1024)
def _write_layout(layout: _Layout) -> tuple[bytes, struct.Struct]:
    entries = [[path, dtype_to_descr(dtype), row] for path, dtype, row in layout]
    text = zlib.compress(json.dumps(entries, separators=(",", ":")).encode(), 9)
    return _SIZE.pack(len(text)) + text, _lengths(layout)


@lru_cache(maxsize=1024)
def _read_layout(text: bytes) -> tuple[list[tuple[int, str]], _Layout, struct.Struct]:
    """Also return each group's parent and name. They are numbered from 1, after the whole."""
    entries = json.loads(zlib.decompressobj().decompress(text, _MAX_LAYOUT))
    groups: dict[tuple[int, str], int] = {}

    def place(path: str) -> tuple[int, str]:
        group, (*outer, name) = 0, path.split("/")
        for each in outer:
            group = groups.setdefault((group, each), len(groups) + 1)
        return group, name

    layout = tuple(
        (place(path), descr_to_dtype(descr), None if row is None else tuple(row))
        for path, descr, row in entries
    )
    if any(dtype.hasobject or min(row or [0]) < 0 for _, dtype, row in layout):
        raise ValueError("only numbers are stored")
    return list(groups), layout, _lengths(layout)
