"""What kind of thing a cell holds."""

from service.readers.cells.dates import is_date
from service.readers.cells.numbers import is_blank, is_number


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_text(cell: str) -> bool:
    return not is_blank(cell) and not is_value(cell)
