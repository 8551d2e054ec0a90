"""Named, shaped arrays as bytes. A reader takes the names that it knows, and defaults the rest.

    size of the layout (u32), the layout, then each array's bytes in its order

The layout is deflated JSON with one `[path, dtype, shape]` per array, the dtype as NumPy's
`.npy` format writes it. So a later release can add an array, add an entry to a record, or make
an array longer, and needs no migration.
"""

import json
import math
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

_Layout = tuple[tuple[tuple[str, ...], np.dtype[Any], tuple[int, ...]], ...]


def damaged(cause: str) -> StateError:
    return StateError(
        f"The stored state is damaged ({cause}). "
        "Restore it from a backup, or start the stream afresh."
    )


def pack_fields(fields: Fields) -> bytes:
    arrays = _flatten(fields, ())
    layout = _write_layout(tuple([(path, array.dtype, array.shape) for path, array in arrays]))
    return b"".join([layout, *[array.tobytes() for _, array in arrays]])


def unpack_fields(data: bytes | memoryview) -> Fields:
    """The arrays are read-only views of `data`."""
    fields: Fields = {}
    try:
        position = _SIZE.size + _SIZE.unpack_from(data)[0]
        for path, dtype, shape in _read_layout(bytes(data[_SIZE.size : position])):
            group = fields
            for name in path[:-1]:
                group = group.setdefault(name, {})
            group[path[-1]] = array = np.ndarray(shape, dtype, data, position)
            position += array.nbytes
    except (struct.error, zlib.error, TypeError, ValueError):
        raise damaged("it ends early, or its list of fields cannot be read") from None
    return fields


def _flatten(fields: Fields, path: tuple[str, ...]) -> list[tuple[tuple[str, ...], Any]]:
    arrays = []
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays += _flatten(value, (*path, name))
        else:
            arrays.append(((*path, name), value))
    return arrays


@lru_cache(maxsize=1024)
def _write_layout(layout: _Layout) -> bytes:
    entries = [["/".join(path), dtype_to_descr(dtype), shape] for path, dtype, shape in layout]
    text = zlib.compress(json.dumps(entries, separators=(",", ":")).encode(), 9)
    return _SIZE.pack(len(text)) + text


@lru_cache(maxsize=1024)
def _read_layout(text: bytes) -> _Layout:
    entries = json.loads(zlib.decompressobj().decompress(text, _MAX_LAYOUT))
    layout = tuple(
        (tuple(path.split("/")), descr_to_dtype(descr), tuple(shape))
        for path, descr, shape in entries
    )
    if any(dtype.hasobject or math.prod(shape) < 0 for _, dtype, shape in layout):
        raise ValueError("only numbers are stored")
    return layout
