"""Decide which columns are channels, inputs and time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from service.readers.cells import dates
from service.readers.cells.names import bare, names_a_counter, names_a_date, names_a_time
from service.readers.cells.numbers import is_blank, is_number
from service.readers.formats.text.rows import Cells
from service.readers.formats.text.splitting import is_text
from service.readers.options import TableError, TableOptions

_SAMPLE = 200  # filled cells that show a column's kind
_RISING_ROWS = 8  # fewer may rise by chance


@dataclass(frozen=True)
class Wanted:
    """What the spec says about the channels, if anything."""

    names: list[str] | None
    count: int | None


@dataclass(frozen=True)
class Roles:
    """Positions in a row."""

    channels: list[int]
    inputs: list[int]
    time: list[int]  # none, one, or a date and a time of day
    ordered: bool  # a column places each row, so that a blank row is not a sample


class Chooser:
    """Assigns roles from the options, the names and the first rows, and notes each guess."""

    def __init__(self, names: list[str], head: Cells, options: TableOptions) -> None:
        self._names, self._head, self._options = names, head, options
        self._samples = [_filled(cells, options) for cells in head.columns]
        self.labels = _label(names)
        self.notes: list[str] = []

    def choose(self, wanted: Wanted) -> Roles:
        options = self._options
        inputs = [self._find(name) for name in options.inputs]
        channels = [self._find(name) for name in options.columns or ()] or self._by_name(wanted)
        free = [k for k in range(len(self._names)) if k not in channels + inputs]
        if options.time is not None:
            time = self._with_partner(self._find(options.time), free)
        else:
            time = self._obvious_time(free)
        if not channels:
            channels = self._remaining([k for k in free if k not in time], wanted, bool(time))
        self._check(channels, inputs, time, wanted)
        ordered = bool(time) or any(self._is_counter(k) for k in free if k not in channels)
        if options.time is None and options.even:
            time = []
        elif options.time is None and time:
            self.notes.append(f"Times come from column {self._list(time, ' and ')}.")
        if options.time_unit and not time:
            raise TableError(
                f"{options.spell('time_unit', options.time_unit)} is given, but no time column is "
                f"used. Name one with {options.spell('time', 'COLUMN')}."
            )
        return Roles(channels, inputs, time, ordered)

    def _matches(self, name: str) -> list[int]:
        for form in (str, str.casefold, bare):
            found = [k for k, own in enumerate(self._names) if own and form(own) == form(name)]
            if found:
                return found
        return [k for k, own in enumerate(self.labels) if own == name]

    def _find(self, name: str) -> int:
        name = name.strip()
        found = self._matches(name)
        if len(found) > 1:
            places = " and ".join(str(k + 1) for k in found)
            raise TableError(f"Columns {places} are each named {name!r}. Give a position instead.")
        if found:
            return found[0]
        if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(self._names):
            return int(name) - 1
        known = self._list(list(range(len(self._names)))) if any(self._names) else "not named"
        raise TableError(
            f"There is no column {name[:60]!r}. The columns are {known}; "
            f"give a name, or a position from 1 to {len(self._names)}."
        )

    def _by_name(self, wanted: Wanted) -> list[int]:
        """Channels that the spec names must be in the header, if there is one."""
        if not wanted.names or not any(self._names):
            return []
        absent = [name for name in wanted.names if not self._matches(name)]
        if absent:
            raise TableError(
                f"No column is named {absent[0]!r}, as the spec's channel is. The columns are "
                f"{self._list(list(range(len(self._names))))}; choose them, in the order of the "
                f"channels, with {self._options.spell('columns', 'A,B')}."
            )
        return [self._find(name) for name in wanted.names]

    def _obvious_time(self, free: list[int]) -> list[int]:
        """Dates that change come first, then a name such as "timestamp"."""
        dated = [k for k in free if self._is_dated(k)]
        named = [k for k in free if names_a_time(self._names[k]) and self._samples[k]]
        choices = [self._with_partner(k, free) for k in dated + named]
        # Of a date and a counter beside it, only the one that tells rows apart is the time.
        return max(choices, key=self._distinct_rows, default=[])

    def _distinct_rows(self, positions: list[int]) -> int:
        return len(set(zip(*(self._samples[k] for k in positions), strict=False)))

    def _with_partner(self, position: int, free: list[int]) -> list[int]:
        """Join a column of dates with a column of times of day."""
        kinds = {k: self._date_kind(k) for k in [*free, position]}
        other = {"date": "clock", "clock": "date"}.get(kinds[position])
        partner = next((k for k in free if other and kinds[k] == other), None)
        if partner is None:
            return [position]
        return [position, partner] if other == "clock" else [partner, position]

    def _is_dated(self, position: int) -> bool:
        cells = self._samples[position]
        return bool(cells) and not is_number(cells[0]) and dates.is_date(cells[0])

    def _date_kind(self, position: int) -> str:
        cells = self._samples[position]
        dated = self._is_dated(position) or names_a_date(self._names[position])
        moment = dates.parse(cells[0]) if cells and dated else None
        if moment is None:
            return "other"
        return "clock" if moment.days is None else "date" if moment.nanoseconds is None else "both"

    def _remaining(self, free: list[int], wanted: Wanted, timed: bool) -> list[int]:
        """Every column of numbers that is not a time or a row number."""
        names = self._names
        possible = [k for k in free if not (names_a_time(names[k]) or names_a_counter(names[k]))]
        numeric = [k for k in possible if self._is_numeric(k)]
        empty = [k for k in possible if not self._samples[k]]
        if len(numeric) + len(empty) == wanted.count:
            return sorted(numeric + empty)
        channels = numeric
        if len(numeric) > 1 and len(numeric) != wanted.count:
            channels = [k for k in numeric if not self._is_counter(k)] or numeric
            if not timed and len(channels) > 1 and channels[0] == 0:
                self._check_first_column(channels)
        left = [k for k in free if k not in channels and (self._names[k] or self._samples[k])]
        if left and channels:
            self.notes.append(
                f"Left out, as holding no measurements: {self._list(left)}. "
                f"To choose, give {self._options.spell('columns', 'A,B')}."
            )
        return channels

    def _is_numeric(self, position: int) -> bool:
        cells = self._samples[position]
        return bool(cells) and sum(map(is_number, cells)) >= max(sum(map(is_text, cells)), 1)

    def _is_counter(self, position: int) -> bool:
        cells = self._samples[position]
        if names_a_counter(self._names[position]):
            return True
        if len(cells) < _RISING_ROWS or not cells[0].isdecimal() or len(cells[0]) > 9:
            return False
        return cells == [str(int(cells[0]) + k) for k in range(len(cells))]

    def _check_first_column(self, channels: list[int]) -> None:
        """Numbers that only rise may be times under no name, or under one unknown here."""
        try:
            values = [float(cell.replace(",", ".")) for cell in self._samples[0]]
        except ValueError:
            return
        steps = [after - before for before, after in pairwise(values)]
        if len(values) < _RISING_ROWS or not all(step > 0 for step in steps):
            return
        if self._names[0] and max(steps) > 1.001 * min(steps):
            return
        spell, others = self._options.spell, ",".join(str(k + 1) for k in channels[1:])
        raise TableError(
            f"line {self._head.lines[0]}: the first column, from {self._samples[0][0][:40]!r} on, "
            f"only rises and may be the time. Give {spell('time', 1)}, or choose the channels "
            f"with {spell('columns', others)} or {spell('columns', '1,' + others)}."
        )

    def _check(
        self, channels: list[int], inputs: list[int], time: list[int], wanted: Wanted
    ) -> None:
        remedy = self._options.spell("columns", "A,B")
        if not channels:
            raise TableError(f"No column holds measurements. Name the channels with {remedy}.")
        used = channels + inputs + time
        if twice := [k for k in used if used.count(k) > 1]:
            raise TableError(f"Column {self.labels[twice[0]]} is chosen twice. Give it one role.")
        if wanted.count is not None and len(channels) != wanted.count:
            raise TableError(
                f"The model has {wanted.count} channel{'s' * (wanted.count > 1)}, but the table "
                f"gives {len(channels)}: {self._list(channels)}. Choose with {remedy}."
            )

    def _list(self, positions: list[int], joint: str = ", ") -> str:
        return joint.join(self.labels[k] for k in positions[:30]) + ", …" * (len(positions) > 30)


def _label(names: list[str]) -> list[str]:
    """A printable and distinct name for each column: its own, or else its position."""
    clean = [" ".join("".join(c if c.isprintable() else " " for c in n).split()) for n in names]
    clean = [name[:180] for name in clean]
    counts = Counter(clean)
    return [
        str(k) if not name else name if counts[name] == 1 else f"{name} ({k})"
        for k, name in enumerate(clean, 1)
    ]


def _filled(cells: Sequence[str], options: TableOptions) -> list[str]:
    codes = {code.lower() for code in options.missing}
    trimmed = filter(None, map(str.strip, cells))
    return list(islice((c for c in trimmed if not is_blank(c) and c.lower() not in codes), _SAMPLE))
