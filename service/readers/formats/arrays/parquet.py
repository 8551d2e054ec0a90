"""Parquet files, through pyarrow. A nested field is named by its path, as in a log."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from service.readers.source import Cells, Needed, Request, Rows, Source, Topic, block_rows

_PANDAS_INDEX = "__index_level_0__"
_LONGEST_LIST = 64


def topics(path: Path, request: Request) -> list[Topic]:
    file = request.resources.enter_context(pq.ParquetFile(path, page_checksum_verification=True))
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    request.limits.check_bytes(sum(group.total_byte_size for group in groups))
    first = next(file.iter_batches(1), None)
    if first is None:
        return []
    widths: dict[str, int] = {}
    names = [name for name, _ in _flatten(first, widths)]

    def read(needed: Needed) -> Iterator[Rows]:
        done = 0
        for batch in file.iter_batches(block_rows(len(names))):
            arrays = [array for _, array in _flatten(batch, widths)]
            columns = {k: _cells(arrays[k]) for k in needed.positions}
            yield Rows(range(done + 1, done + len(batch) + 1), columns)
            done += len(batch)

    shown = ["index" if name == _PANDAS_INDEX else name for name in names]
    return [Topic("", "", lambda: Source(shown, read, count=file.metadata.num_rows))]


def _flatten(batch: Any, widths: dict[str, int]) -> Iterator[tuple[str, Any]]:
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        yield from _leaves(name, array, widths)


def _leaves(name: str, array: Any, widths: dict[str, int]) -> Iterator[tuple[str, Any]]:
    """A list has as many columns as it has entries in the first row; `widths` remembers that."""
    if pa.types.is_struct(array.type):
        for field, child in zip(array.type, array.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", child, widths)
    elif isinstance(array.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        width = widths.setdefault(name, len(array[0].as_py() or ()))
        lists = array.to_pylist() if width <= _LONGEST_LIST else None
        for k in range(width if lists else 0):
            entries = [row[k] if row and k < len(row) else None for row in lists or ()]
            yield from _leaves(f"{name}[{k}]", pa.array(entries, array.type.value_type), widths)
    else:
        yield name, array


def _cells(array: Any) -> Cells:
    kind = array.type
    timed = pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_date(kind)
    # Integers with gaps would come as floats, which cannot hold a stamp in nanoseconds.
    if timed or pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False)
    return ["" if value is None else str(value)[:200] for value in array.to_pylist()]
