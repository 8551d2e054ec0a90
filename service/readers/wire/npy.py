"""NumPy's .npy format, read without trusting its header and never through pickle."""

import io
import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from mdm_core import Batch
from service.readers.wire.errors import BodyError

NPY_MAGIC = b"\x93NUMPY"

_MAX_HEADER_BYTES = 2048
_KINDS = {"t": "fiuM", "track": "fiuUS", "source": "fiuUS"}  # of dtypes that need not be numbers
_REMEDY = "Send what numpy.save writes for an array of numbers, one row per sample."


def read_npy(body: bytes) -> Batch:
    """Read z from a plain array, or a batch's fields from a structured one."""
    array = _view(body)
    if array.dtype.names is None:
        return Batch(array)
    for name in {"seq", "sender", "time_unit"}.intersection(array.dtype.names):
        raise BodyError(f"{name}: is one value for the whole batch. Give it as ?{name}=.")
    return Batch.parse({name: _decoded(name, array[name]) for name in array.dtype.names})


def _decoded(name: str, column: Any) -> Any:
    """Any bytes can stand where the header promises text, and NumPy would not check them."""
    if column.dtype.kind not in "US":
        return column
    order = "be" if column.dtype.str.startswith(">") else "le"
    encoding = "utf-8" if column.dtype.kind == "S" else f"utf-32-{order}"
    raw = np.ascontiguousarray(column).view(f"V{column.itemsize}").ravel().tolist()
    try:
        text = {label: label.decode(encoding).rstrip("\0") for label in set(raw)}
    except UnicodeDecodeError:
        raise BodyError(f"{name}: is not valid {encoding}. Send text or integers.") from None
    return np.array([text[label] for label in raw], dtype=object).reshape(column.shape)


def _view(body: bytes) -> Any:
    """Lay the array over the body, so that a header cannot make us allocate anything."""
    if not body.startswith(NPY_MAGIC):
        raise BodyError(f"body: does not start like a .npy file. {_REMEDY}")
    length_end = 10 if body[6:7] == b"\x01" else 12
    start = length_end + int.from_bytes(body[8:length_end], "little")
    if start > _MAX_HEADER_BYTES:
        raise BodyError(f"body: the .npy header is past {_MAX_HEADER_BYTES} bytes. {_REMEDY}")
    shape, fortran_order, dtype = _header(body[:start])
    promised = math.prod(shape) * dtype.itemsize
    if len(body) - start != promised:
        raise BodyError(
            f"body: the .npy header promises {promised:,} bytes, and {len(body) - start:,} follow. "
            "Send one whole array; with curl, use --data-binary."
        )
    try:
        return np.ndarray(shape, dtype, body, start, order="F" if fortran_order else "C")
    except (ValueError, TypeError):
        raise BodyError(f"body: the .npy shape is impossible. {_REMEDY}") from None


@lru_cache(maxsize=64)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    file = io.BytesIO(header)
    try:
        old = npy.read_magic(file) == (1, 0)
        with warnings.catch_warnings(action="ignore"):
            read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran_order, dtype = read(file)
    except Exception:  # The header is a Python literal: parsing it can raise almost anything.
        raise BodyError(f"body: the .npy header is damaged. {_REMEDY}") from None
    for name, part in [(name, dtype[name]) for name in dtype.names or ()] or [("z", dtype)]:
        if part.base.kind not in _KINDS.get(name, "fiu") or not part.base.itemsize:
            raise BodyError(f"{name:.60}: the dtype {part!s:.60} is not numeric. {_REMEDY}")
    if len(shape) > 2 or 0 in shape[1:] or not dtype.itemsize or min(shape, default=0) < 0:
        raise BodyError(f"body: the .npy shape {shape!s:.60} is not a table. {_REMEDY}")
    return shape, fortran_order, dtype
