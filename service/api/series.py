"""From points to streams and samples: measurement and tags name the stream, fields its channels."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdm_core import MAX_MAGNITUDE, Batch, BatchError, Estimator, Receipt
from service.readers.wire.influx import series_key
from service.readers.wire.points import Point
from service.store import Fed

_ANY_MEASUREMENT = "*"
_CLASH = (
    "a field has two values for one time stamp. Send finer stamps, or tell the devices apart "
    "by a tag."
)


@dataclass(slots=True)
class Series:
    """One request's points for one stream."""

    now_ns: int  # the stamp of points that have none
    new_spec: dict[str, Any] | None = None  # should the stream not exist yet
    points: list[Point] = field(default_factory=list)

    def apply(self, estimator: Estimator, **limits: Any) -> Fed:
        """Give an estimator the usable points in order of time, and count the others."""
        channels = estimator.channels
        if len(channels) == 1 and estimator.spec.channels is None:
            channels = ("value",)
        stamps, rows, faults = self._samples(channels)
        receipt = Receipt(accepted=0, duplicates=0, rejected=0, samples=estimator.samples)
        if rows:
            order = np.argsort(stamps, kind="stable")
            t = np.array(stamps, dtype=np.int64)[order]
            try:
                receipt = estimator.apply(Batch(np.array(rows)[order], t, "ns"), **limits)
            except BatchError as error:
                return Fed(receipt, len(self.points), str(error))
        return Fed(receipt, len(faults), faults[-1] if faults else None)

    def _samples(self, channels: tuple[str, ...]) -> tuple[list[int], list[list[float]], list[str]]:
        """Points that share a stamp fill one row. An exact repeat stays, as a duplicate."""
        stamps: list[int] = []
        rows: list[list[float]] = []
        faults: list[str] = []
        first: dict[int, list[float]] = {}
        for point in self.points:
            if fault := _fault(point, channels):
                faults.append(f"Row {point.row}: {fault}")
                continue
            stamp = self.now_ns if point.time_ns is None else point.time_ns
            row = [float(point.fields.get(name, math.nan)) for name in channels]
            held = first.setdefault(stamp, row)
            if held is not row:
                given = [i for i, name in enumerate(channels) if name in point.fields]
                new = [i for i in given if math.isnan(held[i])]
                if any(held[i] != row[i] for i in given if i not in new):
                    faults.append(f"Row {point.row}: {_CLASH}")
                    continue
                for i in new:
                    held[i] = row[i]
                if new:
                    continue
            stamps.append(stamp)
            rows.append(row)
        return stamps, rows, faults


def sort_into_series(
    points: Iterable[Point], templates: Mapping[str, dict[str, Any]], now_ns: int
) -> dict[str, Series]:
    """Key the points by stream id. Those whose series cannot be read go under the empty id."""
    found: dict[str, Series] = {}
    for whole in points:
        template = templates.get(whole.measurement) or templates.get(_ANY_MEASUREMENT)
        for stream_id, point, spec in _routes(whole, template):
            series = found.get(stream_id) or found.setdefault(stream_id, Series(now_ns))
            series.points.append(point)
            # A row that would be skipped is no reason to create a stream.
            if spec and not series.new_spec and not _fault(point, spec["channels"]):
                series.new_spec = spec
    return found


def _routes(
    point: Point, template: dict[str, Any] | None
) -> Iterator[tuple[str, Point, dict[str, Any] | None]]:
    if template is None or not point.measurement:
        yield series_key(point.measurement, point.tags), point, None
        return
    spec, keys = template["spec"], template["tags"]
    tags = {key: value for key, value in point.tags.items() if keys is None or key in keys}
    if "channels" in spec:
        yield series_key(point.measurement, tags), point, spec
        return
    names = [name for name, value in point.fields.items() if isinstance(value, float)]
    for name in names:
        stream_id = series_key(point.measurement, tags | {"_field": name})
        yield stream_id, point, spec | {"channels": [name]}
    if not names:
        yield "", point._replace(fault=point.fault or "no field is a number. Send one."), None


def _fault(point: Point, channels: Iterable[str]) -> str | None:
    if point.fault:
        return point.fault
    values = {name: point.fields[name] for name in channels if name in point.fields}
    if not values:
        return (
            f"none of the fields {list(point.fields)!r:.100} is among the stream's channels "
            f"{list(channels)!r:.100}. Name the fields in the spec's `channels`."
        )
    for name, value in values.items():
        if isinstance(value, str):
            return f"{name}: {value:.40} is not a number. Send a number, or leave the field out."
        if not abs(value) <= MAX_MAGNITUDE:
            return (
                f"{name}: {value:g} is not a number below {MAX_MAGNITUDE:g}. Leave the field out."
            )
    return None
