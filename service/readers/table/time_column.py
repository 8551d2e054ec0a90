"""A time column to exact integer nanoseconds. No digit is lost to a float."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from service.readers.cells import dates
from service.readers.cells.names import GPS_WEEK, names_a_date, names_a_year, unit_in
from service.readers.cells.numbers import Column, Numbers, is_blank, is_number, tidy
from service.readers.options import DATE_ORDERS, NANOSECONDS, TableOptions
from service.readers.source import as_text

_LIMIT_NS = 9 * 10**18
_DAY_NS = NANOSECONDS["d"]
_GPS_EPOCH_NS = 3657 * _DAY_NS  # 6 January 1980
_ISO_COLUMN = re.compile(
    r"(?:(?:19|20)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?Z?)?\n)*+", re.ASCII
)
_SERIAL_DAYS = (25569, 73050)  # 1970 to 2100, as a spreadsheet counts
# Calendars whose numbers are too large for nanoseconds: the unit, the numbers that the years
# 1700 to 2250 have, and the number of 1 January 1970.
_DATENUM = 719529
_CALENDARS = (
    ("d", (620_914, 821_797), _DATENUM),  # MATLAB's
    ("d", (2_341_972, 2_542_855), 2_440_587.5),  # Julian days
    ("yr", dates.YEARS, 1970),
)
_CALENDAR_STEP_NS = 100_000  # a float holds such a number to about 40 µs


class TimeColumn:
    """Reads one time column. What its first cells settle holds for the rest."""

    def __init__(
        self,
        numbers: Numbers,
        options: TableOptions,
        notes: list[str],
        unit: str | None,
        frame: float | None,
    ) -> None:
        """`unit` is the recorder's, if known. `frame` is in seconds, if the column counts those."""
        self._numbers, self._options, self._notes, self._unit = numbers, options, notes, unit
        self._frame = frame
        self._origin = 0.0  # the number that stands for 1970, in a calendar
        self._dotted = False  # times of day are written like 18.00.00
        self._started = False
        self._scale: int | None = None  # nanoseconds per unit; None for dates
        self._orders = {options.date_order} if options.date_order else set(DATE_ORDERS)
        self._last_clock: int | None = None

    def nanoseconds(self, column: Column, second: Column | None = None) -> NDArray[np.int64]:
        """A second column holds the time of day of a date, or the seconds of a GPS week."""
        first, self._started = not self._started, True
        if second is None:
            stamps = self._convert(column, first)
        elif column.name == GPS_WEEK:
            weeks = self._from_numbers(column, 7 * _DAY_NS)
            stamps = _GPS_EPOCH_NS + weeks + self._from_numbers(second, NANOSECONDS["s"])
        else:
            days = [dates.MIDNIGHT.sub("", day.strip()) for day in as_text(column.cells)]
            joined = list(map(" ".join, zip(days, as_text(second.cells), strict=True)))
            stamps = self._convert(replace(column, cells=joined), first)
        must_rise = first and not self._options.any_order
        if must_rise and len(stamps) > 8 and np.mean(stamps[1:] < stamps[:-1]) > 0.9:
            column.refuse(1, "begins times that run backwards. Sort the rows, oldest first.")
        return stamps

    def _convert(self, column: Column, first: bool) -> NDArray[np.int64]:
        cells = column.cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            for row in np.flatnonzero(np.isnat(cells)).tolist():
                self._refuse_missing(column, row)
            return cells.astype(f"{cells.dtype.kind}8[ns]").view(np.int64)
        if first:
            start = as_text(cells[:200])
            self._scale = self._choose_scale(replace(column, cells=start))
            self._dotted = dates.are_dotted_clocks(start)
            self._origin = self._calendar_origin(start[0])
        if self._scale is not None:
            return self._from_numbers(column, self._scale)
        text = list(map(dates.with_colons, cells)) if self._dotted else as_text(cells)
        return self._from_dates(replace(column, cells=text))

    def _choose_scale(self, column: Column) -> int | None:
        first, unit = tidy(column.cell(0)), self._options.time_unit or unit_in(column.name)
        if not is_number(first):
            return None
        if unit or names_a_year(column.name):
            return NANOSECONDS[unit or "yr"]
        if self._frame:
            return max(round(self._frame * NANOSECONDS["s"]), 1)
        # Over eleven days since boot is no flight: such stamps have been converted to Unix time.
        converted = self._unit == "us" and len(first) > 12
        if self._unit and first.isdecimal() and not converted:
            return self._assume(column, f"counting {self._unit}", self._unit)
        compact = len(first) >= 14 or names_a_date(column.name)
        if compact and dates.is_date(first):
            return None
        if unit := dates.unix_unit(float(self._numbers.plain(first) or 0)):
            return self._assume(column, f"Unix time in {unit}", unit)
        if names_a_date(column.name) or self._may_be_days(column):
            days, seconds = (self._options.spell("time_unit", unit) for unit in "ds")
            column.refuse(
                0, f"may count days, as spreadsheets and MATLAB do. Give {days} or {seconds}."
            )
        return self._assume(column, "seconds", "s")

    def _calendar_origin(self, first: str) -> float:
        value = float(self._numbers.plain(first) or 0)
        for unit, (low, high), origin in _CALENDARS:
            if self._scale == NANOSECONDS[unit] and low <= value <= high:
                return origin
        return 0.0

    def _may_be_days(self, column: Column) -> bool:
        """As days these would fall on whole seconds, and as seconds on no round millisecond."""
        values = np.array([float(self._numbers.plain(cell) or 0) for cell in column.cells[:20]])
        if len(values) < 3:
            return False
        # Seconds seldom begin between 8.3 and 8.9 days, so any slow count there is in doubt.
        is_datenum = (values > _DATENUM) & (values < _DATENUM + np.ptp(_SERIAL_DAYS))
        if is_datenum.all() and np.median(np.diff(values)) <= 31:
            return True
        if not np.all((values > _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])):
            return False
        in_days, in_seconds = (np.abs(values * k - np.rint(values * k)).max() for k in (86400, 1e3))
        return bool(in_days < 0.05 and in_seconds > 0.01)

    def _assume(self, column: Column, meaning: str, unit: str) -> int:
        remedy = self._options.spell("time_unit", "UNIT")
        self._notes.append(f"Column {column.name} is taken as {meaning}; if not, give {remedy}.")
        return NANOSECONDS[unit]

    def _from_numbers(self, column: Column, scale: int) -> NDArray[np.int64]:
        """Floats check the spelling and the range; the digits give what a float cannot hold."""
        rough = self._numbers.floats(column) - self._origin
        for row in np.flatnonzero(~(np.abs(rough) * scale <= _LIMIT_NS)).tolist():
            if np.isnan(rough[row]):
                self._refuse_missing(column, row)
            remedy = self._options.spell("time_unit", "UNIT")
            column.refuse(row, f"is over 285 years from zero. Give its unit with {remedy}.")
        if self._origin:
            return np.rint(rough * (scale / _CALENDAR_STEP_NS)).astype(np.int64) * _CALENDAR_STEP_NS
        cells = column.cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iu":
            return cells.astype(np.int64) * scale
        # Within a day of zero a float is exact to a fiftieth of a nanosecond, and much quicker.
        scaled = rough * scale
        stamps = np.rint(scaled)
        if np.abs(scaled).max() < _DAY_NS and np.abs(scaled - stamps).max() < 0.4:
            return stamps.astype(np.int64)
        if isinstance(cells, np.ndarray):
            return _scaled(as_text(cells), scale)
        try:
            return _scaled(self._numbers.quickly(cells), scale)
        except ArithmeticError:
            plain = [self._numbers.plain(cell) or "0" for cell in column.cells]
        # What a float cannot tell from zero may have an exponent that Decimal refuses.
        return _scaled([cell if float(cell) else "0" for cell in plain], scale)

    def _from_dates(self, column: Column) -> NDArray[np.int64]:
        joined = "\n".join(map(str.strip, column.cells)) + "\n"
        if _ISO_COLUMN.fullmatch(joined):
            try:
                return np.array(joined.replace("Z", "").split("\n")[:-1], "M8[ns]").view(np.int64)
            except ValueError:
                pass  # the careful way names the line
        moments = [self._parse(column, row) for row in range(len(column.cells))]
        stamps = [self._place(column, row, moment) for row, moment in enumerate(moments)]
        return np.array(stamps, dtype=np.int64)

    def _parse(self, column: Column, row: int) -> dates.Moment:
        """Also rule out the orders of day, month and year in which this is no date."""
        moment = dates.parse(column.cell(row))
        if moment is None:
            if is_blank(column.cell(row)):
                self._refuse_missing(column, row)
            column.refuse(row, "is not a time. Write it like 2024-01-31 13:45:10.5+01:00.")
        if moment.days is not None:
            self._orders &= moment.days.keys()
            if not self._orders:
                column.refuse(
                    row, "has day and month in another order than the rest. Use one throughout."
                )
        return moment

    def _place(self, column: Column, row: int, moment: dates.Moment) -> int:
        clock = moment.nanoseconds or 0
        if moment.days is None:
            return self._across_midnight(clock)
        days = {moment.days[order] for order in self._orders}
        if len(days) > 1:
            choices = [self._options.spell("date_order", order) for order in sorted(self._orders)]
            column.refuse(row, f"can be read as different dates. Give {' or '.join(choices)}.")
        stamp = days.pop() * _DAY_NS + clock
        if abs(stamp) > _LIMIT_NS:
            column.refuse(row, "is over 285 years from 1970. Correct the year.")
        return stamp

    def _across_midnight(self, clock: int) -> int:
        """A time without a date lies on the day that brings it nearest to the one before."""
        if self._last_clock is None:
            self._notes.append("The times have no date; rows are taken as under 12 hours apart.")
        else:
            clock += (self._last_clock - clock + _DAY_NS // 2) // _DAY_NS * _DAY_NS
        self._last_clock = clock
        return clock

    def _refuse_missing(self, column: Column, row: int) -> None:
        column.refuse(row, "is no time, yet the row has readings. Fill it in, or remove the row.")


def _scaled(cells: Sequence[str], scale: int) -> NDArray[np.int64]:
    try:
        return np.fromiter(map(int, cells), np.int64, len(cells)) * scale
    except ValueError:
        exact = map(Decimal(scale).__mul__, map(Decimal, cells))
        return np.fromiter(map(round, exact), np.int64, len(cells))
