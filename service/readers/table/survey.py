"""What a column is, as far as its name and its first cells show."""

import re
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from mdm_core import MAX_MAGNITUDE
from service.readers.cells import names as naming
from service.readers.cells.dates import YEARS, unix_unit
from service.readers.cells.kinds import is_text
from service.readers.cells.numbers import is_blank, is_formula, is_number
from service.readers.options import TableOptions
from service.readers.source import Cells, Rows, Source, as_text

_SAMPLE = 200  # filled cells that show a column's kind
_RISING_ROWS = 8  # fewer may rise by chance
_TELLING_ROWS = 20  # fewer may repeat or keep a pattern by chance
_MOSTLY = 0.9  # leaves room for lost rows, and for a counter that wraps
_MOST_IN_TURN = 16
_WITHIN_TEXT = re.compile(r"[+-]?\d+[.,]\d+ ?[^\d.,:]|\{.*: ?-?\d")
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")


class Survey:
    """Columns go by their position.

    Attributes:
        samples: each column's first filled cells.
        first_row: the number of the first row in the file.
    """

    def __init__(self, source: Source, head: Rows, options: TableOptions) -> None:
        self._names, self._head = source.names, head
        self._is_in_order = source.is_sparse and options.track is None  # as a log is written
        self.samples = [_filled(head.columns[k], options) for k in range(len(source.names))]
        self.first_row = head.numbers[0]
        self._values = list(map(_values, self.samples))

    def values(self, position: int) -> NDArray[np.float64]:
        """The samples as numbers, or none if any is not plainly one."""
        return self._values[position]

    def is_numeric(self, position: int) -> bool:
        """An accountant's negatives and formulas count, so as to be refused and not left out."""
        if len(self.values(position)):
            return True
        cells = [_NEGATIVE.sub(r"\1\2", cell) for cell in self.samples[position]]
        cells = ["0" if is_formula(cell) else cell for cell in cells]
        return bool(cells) and sum(map(is_number, cells)) >= max(sum(map(is_text, cells)), 1)

    def hides_readings(self, position: int) -> bool:
        """Cells such as "19.9 C" or a JSON object."""
        cells = self.samples[position]
        is_wrapped = len(set(cells)) > 1 and all(_WITHIN_TEXT.match(c[:200]) for c in cells)
        return is_wrapped and not self.is_numeric(position)

    def varies(self, position: int) -> bool:
        cells, values = self._head.columns[position], self.values(position)
        if (values != values[:1]).any():
            return True
        if isinstance(cells, np.ndarray):
            return len(np.unique(cells[cells == cells])) > 1
        return len({cell.strip() for cell in set(cells) if not is_blank(cell)}) > 1

    def is_named_time(self, position: int) -> bool:
        """A log's "t" that goes up and down is a temperature. Whole years only count rows."""
        name, values = naming.last_part(self._names[position]), self.values(position)
        if naming.names_a_year(name):
            return bool((values % 1).any() and YEARS[0] <= values.min() <= YEARS[1])
        if name == "t" and self._is_in_order and len(values) >= _RISING_ROWS:
            return bool(np.mean(np.diff(values) < 0) < 1 - _MOSTLY or self.is_unix(position))
        return naming.names_a_time(name)

    def is_constant(self, position: int) -> bool:
        return len(self.values(position)) >= _TELLING_ROWS and not self.varies(position)

    def is_label(self, position: int) -> bool:
        """Words, or whole numbers that take turns or stand under a name such as "sensor_id"."""
        cells, name = self.samples[position], naming.last_part(self._names[position])
        if not self.is_numeric(position):
            return bool(cells) and is_text(cells[0])
        is_id = naming.names_an_id(name) or len(set(cells)) <= len(cells) / 20
        named = (is_id and naming.names_a_device(name)) or naming.names_a_track(name)
        named |= naming.words_in(name)[-1:] == ["id"]
        return (named and self._is_whole(position)) or self.takes_turns(position)

    def takes_turns(self, position: int) -> bool:
        """A few whole numbers that come round in order, as those of several sensors do."""
        values = self.values(position)
        count = len(np.unique(values))
        if not 1 < count <= _MOST_IN_TURN or len(values) < max(_TELLING_ROWS, 4 * count):
            return False
        comes_round = np.mean(values[count:] == values[:-count]) > _MOSTLY
        switches = np.mean(np.diff(values) != 0) > _MOSTLY
        return bool(self._is_whole(position) and comes_round and switches)

    def is_named_counter(self, position: int) -> bool:
        """A "meta.id" counts, but a "motor.id" with fractions is a current."""
        name = self._names[position]
        return naming.names_a_counter(naming.last_part(name) if self._is_whole(position) else name)

    def is_counter(self, position: int) -> bool:
        """Whole numbers that go up by one."""
        name, values = self._names[position], self.values(position)
        if self.is_named_counter(position):
            return True
        if not self._is_whole(position) or naming.names_a_quantity(name) or self.is_unix(position):
            return False
        share = np.mean(np.diff(values) == 1) if len(values) >= _RISING_ROWS else 0
        return bool(share == 1 or (share > _MOSTLY and len(values) >= _TELLING_ROWS))

    def is_unix(self, position: int) -> bool:
        """Numbers as large as a Unix time, which mostly do not fall."""
        values = self.values(position)
        if len(values) < _RISING_ROWS or naming.names_a_quantity(self._names[position]):
            return False
        if not all(map(unix_unit, (values.min(), values.max()))):
            return False
        steps = np.diff(values)
        return int(np.sum(steps > 0)) > max(10 * int(np.sum(steps < 0)), 1)

    def is_clock(self, position: int) -> bool:
        """Unix time, a ramp with no noise at all, or what rises under a name like "rx_time"."""
        name, values = self._names[position], self.values(position)
        if self.is_unix(position):
            return True
        if len(values) < _TELLING_ROWS or naming.names_a_quantity(name) or not self.rises(position):
            return False
        is_exact = np.ptp(np.diff(values)) <= 8 * np.spacing(np.abs(values).max())
        return bool(is_exact) or naming.mentions_time(name)

    def may_keep_count(self, position: int, may_move: bool) -> bool:
        """Ticks that jitter, or a number that rows share, as a frame's boxes do.

        A meter's total or an encoder's position may look the same.

        Args:
            may_move: the model is for readings that rise evenly, such as a position.
        """
        steps = np.diff(self.values(position))
        if np.count_nonzero(steps) < _TELLING_ROWS or naming.names_a_quantity(
            self._names[position]
        ):
            return False
        ticks = not may_move and self.rises(position, within=0.2)
        return self._is_whole(position) and (ticks or bool(np.isin(steps, (0, 1)).all()))

    def rises(self, position: int, within: float = np.inf) -> bool:
        """Whether every step is upwards, and most are within this share of the usual one."""
        steps = np.diff(self.values(position))
        if len(steps) < _RISING_ROWS - 1 or not (steps > 0).all():
            return False
        return bool(np.mean(np.abs(steps / np.median(steps) - 1) <= within) > _MOSTLY)

    def _is_whole(self, position: int) -> bool:
        values = self.values(position)
        return bool(len(values)) and bool((values == np.rint(values)).all())


def _filled(cells: Cells, options: TableOptions) -> list[str]:
    if isinstance(cells, np.ndarray):
        cells = as_text(cells[cells == cells][: 10 * _SAMPLE if options.missing else _SAMPLE])
    codes = {code.lower() for code in options.missing}
    trimmed = filter(None, map(str.strip, cells))
    return list(islice((c for c in trimmed if not is_blank(c) and c.lower() not in codes), _SAMPLE))


def _values(cells: list[str]) -> NDArray[np.float64]:
    """Python would read the label 1_0 as 10."""
    try:
        values = np.array([float(cell.replace(",", ".").replace("_", "?")) for cell in cells])
    except ValueError:
        return np.empty(0)
    return values if (np.abs(values) <= MAX_MAGNITUDE).all() else np.empty(0)
