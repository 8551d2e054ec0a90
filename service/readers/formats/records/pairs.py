"""Lines of named values: Influx line protocol, and a serial plotter's `raw:19.9,limit:25`."""

import re
from itertools import pairwise

from service.readers.cells.kinds import is_value
from service.readers.cells.numbers import is_number
from service.readers.formats.records.fields import Record, prefix_fields
from service.readers.wire.influx import read_lines

_UNIT = r"(?:[%°*]|[kmµμunhc]?(?:[CFKgmsVAWT]|Hz|Pa)|deg|rad|dps|lux|lx|ppm|dBm?)"
_PAIR = re.compile(
    r"[\s,;|>]*+(?P<name>[^\W\d][^:=,;|\t{}<>\"]{0,60}+)[:=] *+(?:"
    r"(?P<number>[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?)"
    rf"(?P<unit>[^\s\d,;|:=.+-][^\s\d,;|:=]{{0,7}}+(?:(?<=\^)\d)?| {_UNIT}(?:[CF]|/s\^?[2²]?)?)?"
    r'|"(?P<quoted>[^"]*+)"|(?P<word>[^\s,;|]++))(?=[\s,;|]|$)(?! *[:=])'
)
_STAMP = re.compile(r"\[?\d[\d\s:./TZ+-]{0,40}(?:(?<=:\d\d),\d{3} |\]|->|[\s,;|])")
_PLAIN_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_NUMBER_IN_NAME = re.compile(r"\d\.\d")
_HEADING = re.compile(r"[\W_]*+([^\d=]{0,80}?)[\W_]*+")
_NO_READING = ("nan", "inf", "ovf")  # as Arduino prints them


def parse_point(number: int, line: str) -> list[Record] | None:
    """The stamp is left as it was written. Its size tells its unit, as in any table."""
    point = next(read_lines(line.encode()), None) if "=" in line else None
    if point is None or is_number(point.measurement) or {"=", ":"} & set(point.measurement):
        return None  # legal, but far more likely a stamp or a first pair of a plotter's line
    if point.fault:
        raise ValueError(point.fault)
    fields = {"measurement": point.measurement, **point.tags}
    for name, value in point.fields.items():
        fields[name] = (
            value.strip('"') if isinstance(value, str) else repr(value).removesuffix(".0")
        )
    if point.time_ns is not None:
        fields["time"] = str(point.time_ns)
    return [Record(number, fields, tuple(point.tags))]


def are_plotted(records: list[Record]) -> bool:
    """Not so `Reading 12: 20.5`, whose names never recur, nor `20.5 mode=3`, which has no stamp."""
    names = [name for record in records for name in record.fields if name != "time"]
    stamps = [record.fields.get("time", "") for record in records]
    counts = [float(stamp) for stamp in stamps if _PLAIN_NUMBER.fullmatch(stamp)]
    falls = sum(later < earlier for earlier, later in pairwise(counts))
    recur = len(set(names)) <= len(names) / 2
    return recur and falls <= len(counts) // 20  # a board starts again now and then


def parse_plotted(number: int, line: str) -> list[Record] | None:
    """A unit joins the name, so that readings in two units never share a column."""
    line, fields = line.rstrip(" \t,;|"), dict[str, str]()
    if stamp := _STAMP.match(line):
        if (before := prefix_fields(stamp[0])) is None:
            return None
        fields, line = before, line[stamp.end() :]
    at, lead, has_reading = 0, "", False
    while (pair := _PAIR.match(line, at)) and not _NUMBER_IN_NAME.search(pair["name"]):
        name, value = pair["name"].strip(), pair["number"] or pair["quoted"] or pair["word"] or ""
        if len(name) == 1:  # in "Gyro X: 1, Y: 2", Y is the gyro's too
            name = lead + name
        else:
            lead = name[:-1] if name[-2] == " " else ""
        name += f" ({pair['unit'].strip()})" if pair["unit"] else ""
        if name in fields:
            name += f" {len(fields) + 1}"
        fields[name], at = value, pair.end()
        has_reading |= bool(pair["number"]) or value.lower() in _NO_READING or is_value(value)
    if has_reading and not any(map(str.isdigit, line[at:])):
        return [Record(number, fields)]
    # A line of words may say whose readings follow, if two sensors' have the same names.
    if not stamp and len(line) < 100 and (heading := _HEADING.fullmatch(line)):
        return [Record(number, {"heading": heading[1]})] if heading[1] else []
    return None
