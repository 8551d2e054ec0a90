"""MAT-files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.readers.formats.arrays.variables import variable_topics
from service.readers.options import TableError
from service.readers.source import Limits, Request, Topic

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of such an element
_PIECE = 1 << 14


def topics(path: Path, request: Request) -> list[Topic]:
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"MATLAB") and start != b"MATLAB 7.3":  # version 4 is never compressed
        _check_unpacked_size(path, request.limits)
    variables = dict(_read_hdf5(path, request.limits) if start == b"MATLAB 7.3" else _read(path))
    found = variable_topics(variables, request)
    if not found:
        raise TableError(
            "The MAT-file holds no numeric vector or matrix. "
            "Save a table or a timetable as arrays, or write it with writetable."
        )
    return found


def _read(path: Path) -> Iterator[tuple[str, NDArray[Any]]]:
    from scipy.io import loadmat

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        contents = loadmat(file, simplify_cells=True)
    return _leaves("", {name: value for name, value in contents.items() if name[:2] != "__"})


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """A struct's fields are named by their path."""
    if isinstance(value, dict):
        for field, member in value.items():
            yield from _leaves(f"{name}.{field}" if name else field, member)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiuU":
        yield name, value


def _check_unpacked_size(path: Path, limits: Limits) -> None:
    """The file does not declare it, so each compressed variable is unpacked once, and counted."""
    if limits.max_bytes == np.inf:
        return
    with path.open("rb") as file:
        order, total = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">", 0
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            data, unpacker = file.read(size), zlib.decompressobj()
            for start in range(0, len(data) if kind == _COMPRESSED else 0, _PIECE):
                total += len(unpacker.decompress(data[start : start + _PIECE]))
                limits.check_bytes(total)


def _read_hdf5(path: Path, limits: Limits) -> Iterator[tuple[str, NDArray[Any]]]:
    import h5py

    with h5py.File(path, "r") as file:
        found: dict[str, Any] = {}
        file.visititems(found.__setitem__)  # follows no link to another file
        total = 0
        for name, item in found.items():
            if name.startswith("#") or not isinstance(item, h5py.Dataset):
                continue
            stored_elsewhere = item.external or item.is_virtual
            is_numeric = item.attrs.get("MATLAB_class") not in (b"char", b"logical")
            is_object = "MATLAB_object_decode" in item.attrs or "MATLAB_empty" in item.attrs
            if item.dtype.kind in "fiu" and is_numeric and not (stored_elsewhere or is_object):
                total += item.nbytes
                limits.check_bytes(total)
                yield name.replace("/", "."), np.transpose(item[()])  # MATLAB stores by columns
