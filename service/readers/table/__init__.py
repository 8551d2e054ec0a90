"""From a file of any format to batches.

A format gives named columns. Here a `topic` is picked, `columns` get their roles, helped by the
`sensors` that their names show, and the chosen cells become numbers and stamps. What the file
leaves open is either noted or refused.
"""

from service.readers.formats.detect import FILE_SUFFIXES, is_binary
from service.readers.options import TableError, TableOptions
from service.readers.source import Limits
from service.readers.table.table import Table
from service.readers.table.whole import Contents, read_file, spec_for

__all__ = [
    "FILE_SUFFIXES",
    "Contents",
    "Limits",
    "Table",
    "TableError",
    "TableOptions",
    "is_binary",
    "read_file",
    "spec_for",
]
