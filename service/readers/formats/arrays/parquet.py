"""Parquet files, through pyarrow. A nested field is named by its path, as in a log."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from service.readers.source import (
    LONGEST_LIST,
    Cells,
    Needed,
    Request,
    Rows,
    Source,
    Topic,
    as_text,
    block_rows,
)

_PANDAS_INDEX = "__index_level_0__"
_VALUE_BYTES = 8


def topics(path: Path, request: Request) -> list[Topic]:
    metadata = pq.read_metadata(path)
    leaves = [metadata.schema.column(k) for k in range(metadata.num_columns)]
    # A long text that every row repeats is then held once.
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    file = request.resources.enter_context(
        pq.ParquetFile(path, page_checksum_verification=True, read_dictionary=texts)
    )
    # A column that repeats itself takes almost no room in the file, so values are counted too.
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    values = [sum(group.column(k).num_values for group in groups) for k in range(len(leaves))]
    in_lists = sum(n for n, leaf in zip(values, leaves, strict=True) if leaf.max_repetition_level)
    are_chosen = request.options.columns or request.channel_count
    request.limits.check_bytes(sum(group.total_byte_size for group in groups))
    request.limits.check_bytes(_VALUE_BYTES * (in_lists if are_chosen else sum(values)))
    first = next(file.iter_batches(1), None)
    if first is None:
        return []
    widths: dict[str, int] = {}
    names = [name for name, _ in _flatten(first, widths)]

    def read(needed: Needed) -> Iterator[Rows]:
        done, width = 0, max(len(names), sum(values) // metadata.num_rows)
        for batch in file.iter_batches(block_rows(width)):
            request.limits.check_bytes(_VALUE_BYTES * metadata.num_rows * len(needed.floats))
            arrays = [array for _, array in _flatten(batch, widths)]
            columns = {k: _cells(arrays[k]) for k in needed.positions}
            yield Rows(range(done + 1, done + len(batch) + 1), columns)
            done += len(batch)

    shown = ["index" if name == _PANDAS_INDEX else name for name in names]
    return [Topic("", "", lambda: Source(shown, read, count=metadata.num_rows))]


def _flatten(batch: Any, widths: dict[str, int]) -> Iterator[tuple[str, Any]]:
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        yield from _leaves(name, array, widths)


def _leaves(name: str, array: Any, widths: dict[str, int]) -> Iterator[tuple[str, Any]]:
    """A list has as many columns as it has entries in the first row; `widths` remembers that."""
    if pa.types.is_struct(array.type):
        for field, child in zip(array.type, array.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", child, widths)
    elif isinstance(array.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        width = widths.setdefault(name, array.value_lengths()[0].as_py() or 0)
        lengths = array.value_lengths().fill_null(0).to_numpy()
        starts, entries = np.cumsum(lengths) - lengths, array.flatten()
        for k in range(width if width <= LONGEST_LIST else 0):
            own = entries.take(pa.array(starts + k, mask=lengths <= k))
            yield from _leaves(f"{name}[{k}]", own, widths)
    else:
        yield name, array


def _cells(array: Any) -> Cells:
    kind = array.type
    if pa.types.is_dictionary(kind):
        used = array.indices.drop_null().unique()
        spelt = dict(
            zip(used.to_pylist(), as_text(_cells(array.dictionary.take(used))), strict=True)
        )
        return [spelt.get(index, "") for index in array.indices.to_pylist()]
    timed = pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_date(kind)
    # Integers with gaps would come as floats, which cannot hold a stamp in nanoseconds.
    if timed or pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False)
    return ["" if value is None else str(value)[:200] for value in array.to_pylist()]
