"""Tables as people save them, from files and request bodies.

Data flows one way: bytes become lines (text), lines become cells (layout, rows), and the chosen
cells (columns) become numbers and stamps. What the file leaves open is either noted or refused.
"""

from service.readers.options import TableError, TableOptions
from service.readers.table.table import Table, spec_for

__all__ = ["Table", "TableError", "TableOptions", "spec_for"]
