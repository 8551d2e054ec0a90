"""Influx line protocol, by the parser that the service's routes use."""

from service.readers.cells.numbers import is_number
from service.readers.formats.records.fields import Record
from service.readers.wire.influx import read_lines


def parse_line(number: int, line: str) -> list[Record] | None:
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
