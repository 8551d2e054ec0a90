r"""Influx line protocol: `measurement[,tag=value...] field=value[,field=value...] [stamp]`.

The grammar is line-protocol.ebnf in InfluxData's repository `line-protocol`. PyPI's
line-protocol-parser 2.0 takes one entry at a time, so it cannot tell a line break in a string from
the end of an entry. It also refuses some legal field keys, such as that in `m a\\ b=1`.
"""

import re
from collections.abc import Iterator

from service.readers.wire.points import NANOSECONDS, Point, stamp_fault

# Every repeat is possessive, so that no body takes more than linear time.
# In a name a backslash escapes a separator that follows it. Any other stands for itself.
_NAME = r"(?:[^\\ ,=\n]++|\\[ ,=]?+)++"
_TEXT = r"(?:[^\\ ,\n]++|\\[ ,]?+)++"
_STRING = r'"(?:[^\\"]++|\\[\s\S])*+"'
_VALUE = rf'{_STRING}|[^ ,"]++'
# An entry runs to the end of its line, or of the line where its last string closes. This is found
# before the entry is checked, so that text in a bad entry's string never passes for a row.
_ENTRY = re.compile(
    rf"[ \t\r]*+(?:#.*+|((?:{_TEXT}|,)*+(?:={_STRING}(?![^\s,])|\\=|[^\\=\n]++|.)*+))\n?+"
)
_SERIES = re.compile(rf"({_TEXT})((?:,{_NAME}={_TEXT})*+)(?= |$)")
_TAG = re.compile(rf",({_NAME})=({_TEXT})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_REST = re.compile(rf" ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(\S++))?")
_NUMBER = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?)|([+-]?\d++)[iu]", re.ASCII)
_STAMP = re.compile(r"-?\d{1,30}", re.ASCII)
_ESCAPE = re.compile(r"\\([ ,=])")
_MEASUREMENT_ESCAPE = re.compile(r"\\([ ,])")
_SPECIAL = re.compile(r"[ ,=\\]")
_FORM = "Write measurement,tag=value field=1.5 stamp, with a backslash before a space in a name."


def read_lines(body: bytes, precision: str = "ns") -> Iterator[Point]:
    """Yield a point per entry. A bad entry is a point with a fault, and spoils no other."""
    row = 1
    for found in _ENTRY.finditer(body.decode("utf-8-sig", "backslashreplace")):
        if entry := found[1]:
            yield _point(row, entry.rstrip(" \t\r"), precision)
        row += found[0].count("\n")


def series_key(measurement: str, tags: dict[str, str]) -> str:
    """A series' stream id. Backslashes are escaped too, so that no two series share one."""
    pairs = (f"{_escaped(key)}={_escaped(value)}" for key, value in sorted(tags.items()))
    return ",".join((_escaped(measurement), *pairs))


def _point(row: int, line: str, precision: str) -> Point:
    series = _SERIES.match(line)
    if series is None:
        return Point(row, "", {}, {}, fault=f"{line!r:.60} has a broken tag or name. {_FORM}")
    measurement = _plain(series[1], _MEASUREMENT_ESCAPE)
    tags = {_plain(key): _plain(value) for key, value in _TAG.findall(series[2])}
    rest = _REST.fullmatch(line, series.end())
    if rest is None:
        fault = f"{line[series.end() :].lstrip()!r:.60} is not fields and a stamp. {_FORM}"
        return Point(row, measurement, tags, {}, fault=fault)
    fields = {_plain(key): _value(value) for key, value in _FIELD.findall(rest[1])}
    if rest[2] is None:
        return Point(row, measurement, tags, fields)
    if not _STAMP.fullmatch(rest[2]):
        fault = f"the time stamp {rest[2]!r:.40} is not an integer. Send whole {precision}."
        return Point(row, measurement, tags, fields, fault=fault)
    time_ns = int(rest[2]) * NANOSECONDS[precision]
    return Point(row, measurement, tags, fields, time_ns, stamp_fault(time_ns, precision))


def _value(text: str) -> float | str:
    number = _NUMBER.fullmatch(text)
    return float(number[1] or number[2]) if number else text


def _plain(text: str, escape: re.Pattern[str] = _ESCAPE) -> str:
    return escape.sub(r"\1", text) if "\\" in text else text


def _escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)
