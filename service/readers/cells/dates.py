"""The grammar of dates and times of day, with English month names and nanosecond fractions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

from service.readers.cells.numbers import tidy
from service.readers.options import NANOSECONDS

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[T_:]|\s)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?\s?(?:(?P<half>[ap])\.?m\.?)?"
    r"\s?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?(?=\s|$)",
    re.IGNORECASE | re.ASCII,
)
# 18.00.00, as Italian, Finnish and Danish settings write it. By itself it may be a date as well.
DOTTED_CLOCK = re.compile(r"(?:^|(?<=[\sT]))(\d\d?)\.(\d\d)\.(\d\d)(?=(?:[.,]\d+)?$)", re.ASCII)
MIDNIGHT = re.compile(r"[T ]00:00:00(?:\.0+)?$")
_COMPACT = re.compile(
    r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[T_ -]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(Z|[+-]\d{4})?)?",
    re.ASCII,
)
_APACHE = re.compile(r"(?<=/\d{4}):")  # 31/Jan/2024:12:00:00
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_MONTHLY = re.compile(r"(\d{4})[-/](\d\d)", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_EPOCH = date(1970, 1, 1).toordinal()
YEARS = (1700, 2250)  # that nanoseconds from 1970 can hold
_UNIX_NS = (9.4e17, 4.2e18)  # the years 2000 to 2100


@dataclass(frozen=True)
class Moment:
    """A stamp as far as its own text fixes it."""

    days: dict[str, int] | None  # days since 1970 by each order that gives a date; None: no date
    nanoseconds: int | None  # since midnight UTC; None: no time of day


def unix_unit(number: float) -> str | None:
    """The unit in which this is a likely Unix time."""
    low, high = _UNIX_NS
    return next(
        (u for u in ("s", "ms", "us", "ns") if low <= number * NANOSECONDS[u] <= high), None
    )


def is_date(cell: str) -> bool:
    return parse(cell) is not None


def parse(cell: str) -> Moment | None:
    """Return None for what is neither a date nor a time of day."""
    cell = tidy(cell)
    if len(cell) > 64:
        return None
    if compact := _COMPACT.fullmatch(cell.removesuffix(".0")):
        year, month, day, hour, minute, second, fraction, zone = compact.groups("")
        cell = f"{year}-{month}-{day}" + (hour and f" {hour}:{minute}:{second}{fraction}{zone}")
    cell = _APACHE.sub(" ", cell)
    dotted = ":" not in cell and DOTTED_CLOCK.search(cell)
    if dotted and (dotted.start() or not _days(cell)):
        cell = with_colons(cell)
    nanoseconds = None
    if clock := _CLOCK.search(cell):
        nanoseconds = _time_of_day(clock)
        cell = f"{cell[: clock.start()]} {cell[clock.end() :]}".strip(" ,")
        if nanoseconds is None:
            return None
        if not cell:
            return Moment(None, nanoseconds)
    days = _days(cell.lower())
    return Moment(days, nanoseconds) if days else None


def with_colons(cell: str) -> str:
    return DOTTED_CLOCK.sub(r"\1:\2:\3", cell.strip())


def are_dotted_clocks(cells: Sequence[str]) -> bool:
    """Whether some cell such as 18.00.00 is no date, which shows that none of them is."""
    dotted = [cell.strip() for cell in cells if DOTTED_CLOCK.match(cell.strip())]
    return len(dotted) > len(cells) / 2 and not all(map(_days, dotted))


def _time_of_day(clock: re.Match[str]) -> int | None:
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
    if hour > (12 if clock["half"] else 24) or minute > 59 or second > 60:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    if clock["sign"]:
        zone = int(clock["zone_hour"]) * 60 + int(clock["zone_minute"] or 0)
        minute -= zone if clock["sign"] == "+" else -zone
    fraction = int((clock["fraction"] or "")[:9].ljust(9, "0"))
    return ((hour * 60 + minute) * 60 + second) * 10**9 + fraction


@lru_cache(maxsize=256)
def _days(text: str) -> dict[str, int]:
    """Read a date in every order that makes sense. A spelling with one reading suits all orders."""
    if numeric := _NUMERIC.fullmatch(text):
        a, separator, b, c = numeric.groups()
        if len(a) == 4:
            return _in_any_order(a, b, c)
        readings = {"dmy": _day(c, b, a), "mdy": _day(c, a, b), "ymd": _day(a, b, c)}
        if separator == "." and readings["dmy"] is not None and len(c) == 4:
            return _in_any_order(c, b, a)  # no country puts the month first and uses points
        return {order: day for order, day in readings.items() if day is not None}
    if monthly := _MONTHLY.fullmatch(text):
        return _in_any_order(monthly[1], monthly[2], "1")
    return _with_month_name(text)


def _with_month_name(text: str) -> dict[str, int]:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    words, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        return {}
    month = next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(words[0])), 0)
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _in_any_order(year, str(month), day)


def _in_any_order(year: str, month: str, day: str) -> dict[str, int]:
    days = _day(year, month, day)
    return {} if days is None else dict.fromkeys(("dmy", "mdy", "ymd"), days)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
