"""A filtered record as CSV: one line for each row of the file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from mdm_core import Batch, Filtered, Spec
from service.records.degrees import to_degrees
from service.records.scores import state_read_by

Columns = dict[str, NDArray[Any]]

_BLOCK = 20_000  # rows
_INFINITE = np.finfo(np.float64).max  # stands in for infinity, which JSON's writer lacks


def labels_of(batch: Batch) -> Columns:
    """The time in seconds and the track, where a file has them."""
    columns: Columns = {}
    if batch.time_unit == "ns" and isinstance(batch.t, np.ndarray):
        columns["time"] = (batch.t.astype(np.longdouble) / 10**9).astype(np.float64)
    if isinstance(batch.track, np.ndarray):
        columns["track"] = batch.track
    return columns


def columns_of(spec: Spec, batch: Batch, run: Filtered) -> Columns:
    """The time and track, each state, and each channel with what became of its readings."""
    columns = labels_of(batch)
    for i, state in enumerate(run.states):
        for field in ("filtered", "filtered_std", "smoothed", "smoothed_std"):
            columns[f"{state}_{field}"] = getattr(run, field)[:, i]
    geodetic = spec.coordinates == "geodetic"
    signal = to_degrees(run, batch.z) if geodetic else run.smoothed_signal
    for c, channel in enumerate(run.channels):
        if geodetic or state_read_by(run, c) is None:
            columns[f"{channel}_signal"] = signal[:, c]
        columns[f"{channel}_rejected"] = run.rejected[:, c].astype(np.int8)
        columns[f"{channel}_jump"] = run.jumps[:, c].astype(np.int8)
    return columns


def of_groups(title: str, counts: Mapping[str, int], done: Mapping[str, Columns]) -> list[Columns]:
    """Put each group's name first, and keep the rows of one that gave no result, with empty cells.

    "auto" may have given the groups different states.
    """
    names = dict.fromkeys(name for columns in done.values() for name in columns)
    tables = []
    for group, count in counts.items():
        columns = done.get(group, {})
        own = {name: columns.get(name, np.broadcast_to(np.nan, count)) for name in names}
        tables.append({title + "_" * (title in names): np.broadcast_to(group, count), **own})
    return tables


def as_csv(tables: list[Columns]) -> Iterator[bytes]:
    """Yield the header that the tables share, and then their lines, in blocks."""
    yield b",".join(map(_quoted, tables[0])) + b"\n"
    for columns in tables:
        for start in range(0, len(next(iter(columns.values()))), _BLOCK):
            cells = [_cells(column[start : start + _BLOCK]) for column in columns.values()]
            yield b"\n".join(map(b",".join, zip(*cells, strict=True))) + b"\n"


def _cells(values: NDArray[Any]) -> list[bytes]:
    """Python would take ten times as long to write a float with all its digits."""
    if values.dtype.kind in "UO":
        return [_quoted(str(value)) for value in values.tolist()]
    finite = np.where(values == np.inf, _INFINITE, values) if values.dtype.kind == "f" else values
    text = orjson.dumps(np.ascontiguousarray(finite), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[1:-1].replace(b"null", b"").replace(_INFINITE_TEXT, b"inf").split(b",")


_INFINITE_TEXT = orjson.dumps(np.array([_INFINITE]), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]


def _quoted(text: str) -> bytes:
    if any(mark in text for mark in ',"\r\n'):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")
