"""The quick way through a long, clean table: Arrow's CSV parser, where it is installed.

Whatever it cannot parse is left to the splitters in `rows`, which give the same numbers and can
name the line at fault.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import MAX_MAGNITUDE
from service.readers.formats.text.layout import Layout
from service.readers.formats.text.lines import Block
from service.readers.source import Cells, Needed, Rows

# Importing Arrow takes as long as splitting this many characters, so a short table does without.
WORTHWHILE = 1 << 21

_MISSING = ["", "NaN", "nan", "NA", "null"]


def parse(block: Block, layout: Layout, needed: Needed) -> Rows | None:
    """Return the needed columns of a block of plain rows, or None."""
    if not needed.floats:
        return None
    if needed.decimal_mark is None and "." in block.text:
        return None  # it may yet prove to be a thousands separator
    if layout.delimiter == " " and any(gap in "\n" + block.text for gap in ("  ", "\t", "\n ")):
        return None  # Arrow would take each blank for a delimiter
    try:
        import pyarrow as pa
        from pyarrow import csv
    except ImportError:
        return None

    types = {str(k): pa.float64() for k in needed.floats}
    types |= {str(k): pa.string() for k in needed.verbatim}
    try:
        table = csv.read_csv(
            pa.py_buffer(block.text.encode()),
            csv.ReadOptions(
                column_names=[str(k) for k in range(len(layout.names))], use_threads=False
            ),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=_MISSING[layout.delimiter == " " :],
                decimal_point=needed.decimal_mark or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns: dict[int, Cells] = {k: table[str(k)].to_pylist() for k in needed.verbatim}
    for k in set(needed.floats) - set(needed.verbatim):
        columns[k] = values = _floats(table[str(k)].combine_chunks())
        if (np.abs(values) > MAX_MAGNITUDE).any():
            return None
    return Rows(range(block.first, block.first + len(table)), columns)


def _floats(array: Any) -> NDArray[np.float64]:
    """Arrow's own conversion imports pandas, which takes longer than parsing a million rows."""
    validity, data = array.buffers()
    values = np.frombuffer(data, np.float64, len(array))
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=len(array), bitorder="little")
    return np.where(valid, values, np.nan)
