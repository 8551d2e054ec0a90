"""ArduPilot's logs, binary (.bin) or as text (.log). pymavlink knows the messages' layouts.

The messages are found here. The library's own readers pass over damage with a line on stderr,
and never end on a message whose declared length is zero.
"""

import io
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

with redirect_stdout(io.StringIO()):  # it may remark on how it was built
    from pymavlink.DFReader import FORMAT_TO_STRUCT, DFFormat, null_term

from service.readers.cells.names import printable
from service.readers.source import Cells, Needed, Request, Rows, Source, Topic, array_source

Columns = dict[str, NDArray[Any]]
Reader = Callable[..., Columns]  # gives all the fields of one type of message, or the one named

_MARK = b"\xa3\x95"  # begins each message, and is followed by the number of its type
_HEADER_BYTES = 3
_FMT = DFFormat(0x80, "FMT", 89, "BBnNZ", "Type,Length,Name,Format,Columns")
_PADDING_BYTES = 528  # a flash page, whose rest may hold anything at the end of a log
_ABOUT_THE_LOG = ("FMT", "FMTU", "UNIT", "MULT", "PARM", "MSG", "FILE", "VER")
_STAMPS = {"TimeUS": "m8[us]", "TimeMS": "m8[ms]"}  # since boot


def topics(path: Path, request: Request) -> list[Topic]:
    """Each instance of a sensor is a topic, named as in a ULog file: IMU, IMU_1."""
    data = path.read_bytes()
    tables = (_binary if data.startswith(_MARK) else _text)(data, request)
    units = tables["FMTU"][1]() if "FMTU" in tables else {}
    marks = dict(zip(units.get("FmtType", ()), units.get("UnitIds", ()), strict=True))
    found = []
    for name, (layout, read) in tables.items():
        if name in _ABOUT_THE_LOG:
            continue
        # The unit "#" marks the field that numbers the instances.
        marked = zip(layout.columns, marks.get(layout.type, ""), strict=False)
        field = next((field for field, unit in marked if unit == "#"), None)
        field = field or ("I" if layout.columns[1:2] == ["I"] and layout.format[1] == "B" else None)
        instances = read(field)[field] if field else np.zeros(1)
        for instance in np.unique(instances).tolist():
            title = f"{name}_{instance}".removesuffix(".0") if instance else name
            fields = ", ".join(layout.columns[1:6]) + ", …" * (len(layout.columns) > 6)
            found.append(Topic(title, fields, partial(_source, layout, read, field, instance)))
    return found


def _source(layout: Any, read: Reader, field: str | None, instance: Any) -> Source:
    """Choosing a topic needs only its names, so the messages are unpacked when they are read."""
    names = [n for n, kind in zip(layout.columns, layout.format, strict=True) if kind != "a"]

    def rows(needed: Needed) -> Iterator[Rows]:
        columns = read()
        own = columns[field] == instance if field else slice(None)
        arrays = [_cells(name, columns[name][own]) for name in names]
        return array_source(names, arrays).read(needed)

    return Source(names, rows, "message", is_log=True)


def _cells(name: str, values: NDArray[Any]) -> Cells:
    if values.dtype.kind == "U":
        return values.tolist()
    return values.astype(np.int64).view(_STAMPS[name]) if name in _STAMPS else values


def _layout(number: int, length: int, name: str, kinds: str, fields: str) -> Any:
    """None for a definition that contradicts itself."""
    if not set(kinds) <= FORMAT_TO_STRUCT.keys():
        return None
    layout = DFFormat(number, name, length, kinds, fields)
    return layout if len(layout.columns) == len(kinds) else None


def _binary(data: bytes, request: Request) -> dict[str, tuple[Any, Reader]]:
    layouts, lengths = {_FMT.type: _FMT}, {_FMT.type: _FMT.len}
    starts: dict[int, array[int]] = defaultdict(partial(array, "q"))
    at, end, damage = 0, len(data.rstrip(b"\0\xff")), None
    while at < min(end, len(data) - _HEADER_BYTES):
        number = data[at + 2]
        length = lengths.get(number) if data.startswith(_MARK, at) else None
        if length is None:
            damage = damage or (at if end - at > _PADDING_BYTES else None)
            at = data.find(_MARK, at + 1) % (len(data) + 1)  # to the end, if there is none
            continue
        after = at + length
        if after > len(data):
            break  # the power is cut within a message in most flights
        # With no checksum, the next message's mark is all that shows this one to be whole.
        if data.startswith(_MARK, after) or end - after <= _PADDING_BYTES:
            starts[number].append(at + _HEADER_BYTES)
        if number == _FMT.type:
            own, size, *texts = struct.unpack_from(_FMT.msg_struct, data, at + _HEADER_BYTES)
            if own not in lengths and size >= _HEADER_BYTES:
                lengths[own], layout = size, _layout(own, size, *map(null_term, texts))
                if layout and struct.calcsize(layout.msg_struct) == size - _HEADER_BYTES:
                    layouts[own] = layout
        at = after
    if damage:
        request.accept_damage(f"The ArduPilot log is damaged at byte {damage:,}")
    return {
        layout.name: (layout, partial(_unpacked, data, layout, starts[number]))
        for number, layout in layouts.items()
        if starts[number]
    }


def _unpacked(data: bytes, layout: Any, starts: "array[int]", only: str | None = None) -> Columns:
    columns, places = {}, np.array(starts)
    for name, kind in zip(layout.columns, layout.format, strict=True):
        code, factor, _ = FORMAT_TO_STRUCT[kind]
        dtype = np.dtype(f"S{code[:-1]}" if code.endswith("s") else f"<{code}")
        if only in (None, name) and kind != "a":
            at_each_byte = np.ndarray(len(data) - dtype.itemsize + 1, dtype, data, strides=(1,))
            values = at_each_byte[places]
            if dtype.kind == "S":
                values = np.char.decode(values, "latin-1")
            columns[name] = values / round(1 / factor) if factor else values
        places += dtype.itemsize
    return columns


def _text(data: bytes, request: Request) -> dict[str, tuple[Any, Reader]]:
    layouts, lines = {}, defaultdict(list)
    # A last line with no end may have lost digits.
    for line in data.decode("utf-8-sig", "replace").split("\n")[:-1]:
        name, _, rest = line.partition(",")
        if name == "FMT":
            number, length, own, kinds, *fields = (cell.strip() for cell in rest.split(","))
            layouts[own] = _layout(int(number), int(length), own, kinds, ",".join(fields))
        lines[name].append(rest)
    return {
        name: (layout, partial(_parsed, layout, lines[name], request))
        for name, layout in layouts.items()
        if layout and layout.format and lines[name] and "a" not in layout.format
    }


def _parsed(layout: Any, lines: list[str], request: Request, only: str | None = None) -> Columns:
    """The text has the factors applied. A flight mode is spelt out, and a last text has commas."""
    width = len(layout.columns)
    rows = [line.split(",", width - 1 if layout.format[-1] in "NZ" else -1) for line in lines]
    whole = [row for row in rows if len(row) == width]
    if len(whole) < len(rows) and only is None and layout.name not in _ABOUT_THE_LOG:
        request.accept_damage(f"Lines of {printable(layout.name)} have too few or too many values")
    cells = (
        (name, kind, [row[k] for row in whole])
        for k, (name, kind) in enumerate(zip(layout.columns, layout.format, strict=True))
    )
    return {
        name: np.array([cell.strip()[:200] for cell in own], str if kind in "nNZM" else np.float64)
        for name, kind, own in cells
        if only in (None, name)
    }
