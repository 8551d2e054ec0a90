"""Telegraf's JSON: `{"metrics": [{name, tags, fields, timestamp}]}`, or one metric per line."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from mdm_core import MdmError
from service.readers.wire.json_text import read_json
from service.readers.wire.points import NANOSECONDS, Point, stamp_fault

_FORM = 'Send {"name": "...", "tags": {...}, "fields": {...}, "timestamp": 1700000000}.'


def read_metrics(body: bytes, precision: str = "s") -> Iterator[Point]:
    """Yield a point per metric. A bad metric is a point with a fault, and spoils no other."""
    for row, metric in enumerate(_metrics(body), 1):
        yield _point(row, metric, precision)


def _metrics(body: bytes) -> Iterator[Any]:
    try:
        document = read_json(body)
    except MdmError as error:
        lines = [line for line in body.splitlines() if line.strip()]
        if len(lines) < 2 or not lines[0].rstrip().endswith(b"}"):
            yield error
            return
        for line in lines:
            yield from _metrics(line)
        return
    if isinstance(document, dict):
        document = document.get("metrics", document)
    yield from document if isinstance(document, list) else [document]


def _point(row: int, metric: Any, precision: str) -> Point:
    if isinstance(metric, MdmError):
        return Point(row, "", {}, {}, fault=str(metric))
    if (
        not isinstance(metric, dict)
        or not isinstance(metric.get("name"), str)
        or not metric["name"]
    ):
        return Point(row, "", {}, {}, fault=f"the metric has no name. {_FORM}")
    name, tags, fields = metric["name"], metric.get("tags") or {}, metric.get("fields")
    if not isinstance(tags, dict) or not all(type(value) in (str, int) for value in tags.values()):
        return Point(row, "", {}, {}, fault=f"tags is not an object of strings. {_FORM}")
    tags = {key: str(value) for key, value in tags.items() if value != ""}
    if not isinstance(fields, dict):
        return Point(row, name, tags, {}, fault=f"fields is not an object. {_FORM}")
    values = {key: _value(value) for key, value in fields.items() if value is not None}
    stamp = metric.get("timestamp")
    if stamp is None:
        return Point(row, name, tags, values)
    if type(stamp) not in (int, float) or not math.isfinite(stamp):
        fault = f"the time stamp {stamp!r:.40} is not a number. Send Unix time in {precision}."
        return Point(row, name, tags, values, fault=fault)
    # Through its decimal digits, so that 1700000000.1 is exactly a tenth past the second.
    time_ns = round(Decimal(repr(stamp)) * NANOSECONDS[precision])
    return Point(row, name, tags, values, time_ns, stamp_fault(time_ns, precision))


def _value(value: Any) -> float | str:
    if isinstance(value, str):
        return f'"{value}"'
    return float(value) if type(value) in (int, float) else f"{value!r:.40}"
