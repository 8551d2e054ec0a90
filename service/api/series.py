"""From points to streams and samples: measurement and tags name the stream, fields its channels."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdm_core import MAX_MAGNITUDE, Batch, BatchError, Estimator, Receipt, TooMuchWork
from service.readers.wire.influx import series_key
from service.readers.wire.points import Point
from service.store import Fed

_ANY_MEASUREMENT = "*"
_MAX_LABEL = 128  # the estimator's limit, which would refuse the whole batch for one row
_EXACT = 2**53  # Fields are floats, which past this no longer tell one integer from the next.
_CLASH = (
    "a field has two values for one time stamp. Send finer stamps, or tell the devices apart "
    "by a tag."
)


@dataclass(slots=True)
class Series:
    """One request's points for one stream."""

    now_ns: int  # the stamp of points that have none
    sigma: tuple[str, ...] = ()  # the fields of the accuracy figure: one, or one for each channel
    scale: tuple[str, ...] = ()  # the field of the size, if there is one
    new_spec: dict[str, Any] | None = None  # should the stream not exist yet
    points: list[Point] = field(default_factory=list)
    tracks: list[str | None] = field(default_factory=list)  # each point's label

    def apply(self, estimator: Estimator, **limits: Any) -> Fed:
        """Give an estimator the points as samples, and count those that cannot be one.

        Whether a sample is new, a duplicate or too late is for the estimator to say.
        """
        channels = estimator.channels
        if len(channels) == 1 and estimator.spec.channels is None:
            channels = ("value",)
        receipt = Receipt(accepted=0, duplicates=0, rejected=0, samples=estimator.samples)
        if len(self.sigma) not in (0, 1, len(channels)):
            reason = f"sigma: the template names {len(self.sigma)} fields for a stream of "
            return Fed(receipt, len(self.points), f"{reason}{len(channels)} channels. Name one.")
        samples, clashes, faults = self._samples(channels)
        if samples:
            # The estimator sees the clashes too, so that it can warn when they are many.
            batch = self._batch(_in_order(samples + clashes, estimator), len(channels))
            try:
                receipt = _without(len(clashes), estimator.apply(batch, **limits))
            except TooMuchWork:
                raise  # for the store, which may try again with a higher limit
            except BatchError as error:
                return Fed(receipt, len(self.points), str(error))
        return Fed(receipt, len(faults), "Row {}: {}".format(*max(faults)) if faults else None)

    def _batch(self, samples: list["_Sample"], channels: int) -> Batch:
        values = np.array([sample.values for sample in samples])
        z, sigma, scale = np.hsplit(values, [channels, channels + len(self.sigma)])
        return Batch(
            z,
            np.array([sample.time_ns for sample in samples], dtype=np.int64),
            "ns",
            sigma=sigma if self.sigma else None,
            track=[sample.track for sample in samples] if samples[0].track else None,
            scale=scale[:, 0] if self.scale else None,
        )

    def _samples(
        self, channels: tuple[str, ...]
    ) -> tuple[list["_Sample"], list["_Sample"], list[tuple[int, str]]]:
        """Points that share a track and a stamp fill one sample.

        Returns:
            The samples; one more for each point that clashes with its sample; and the number and
            the fault of each skipped row, the clashes among them.
        """
        names = (*channels, *self.sigma, *self.scale)
        by_stamp: dict[tuple[str | None, int], _Sample] = {}
        clashes: list[_Sample] = []
        faults: list[tuple[int, str]] = []
        for point, track in zip(self.points, self.tracks, strict=True):
            if fault := _fault(point, channels, names[len(channels) :]):
                faults.append((point.row, fault))
                continue
            stamp = self.now_ns if point.time_ns is None else point.time_ns
            values = [float(point.fields.get(name, math.nan)) for name in names]
            own = _Sample(track, stamp, values, [point.row])
            first = by_stamp.setdefault((track, stamp), own)
            if first is not own and not first.take(own):
                faults.append((point.row, _CLASH))
                clashes.append(own)
        samples = []
        for sample in by_stamp.values():
            if fault := self._figure_fault(sample, len(channels)):
                faults += [(row, fault) for row in sample.rows]
            else:
                samples += [sample] * sample.copies
        used = {(sample.track, sample.time_ns) for sample in samples}
        clashes = [
            c
            for c in clashes
            if (c.track, c.time_ns) in used and not self._figure_fault(c, len(channels))
        ]
        return samples, clashes, faults

    def _figure_fault(self, sample: "_Sample", channels: int) -> str | None:
        """Checked here, since the estimator would refuse the whole batch for one such sample."""
        names = (*self.sigma, *self.scale)
        if not names:
            return None
        read = [i for i in range(channels) if not math.isnan(sample.values[i])]
        if not read:
            figure = "an accuracy figure" if self.sigma else "a size"
            return f"it has {figure} and no reading. Send both with the same stamp."
        for i, name in enumerate(names):
            of_unread_channel = len(self.sigma) > 1 and i < channels and i not in read
            if not of_unread_channel and not sample.values[channels + i] > 0:
                return f"{name}: is missing or not above 0. Send it with every reading."
        return None


@dataclass(slots=True)
class _Sample:
    track: str | None
    time_ns: int
    values: list[float]  # the readings, their accuracy figures, the size; NaN where not given
    rows: list[int]
    copies: int = 1  # a row that adds nothing is a repeat, for the estimator to count as one

    def take(self, other: "_Sample") -> bool:
        """Add the other's values, unless one of them differs from the value held."""
        given = {i: value for i, value in enumerate(other.values) if not math.isnan(value)}
        new = [i for i in given if math.isnan(self.values[i])]
        if any(self.values[i] != given[i] for i in given.keys() - new):
            return False
        for i in new:
            self.values[i] = given[i]
        self.rows += other.rows
        self.copies += not new
        return True


def _in_order(samples: list[_Sample], estimator: Estimator) -> list[_Sample]:
    """Sort by time, since a gateway mixes old rows with new ones.

    Rows that come after new ones, and are too late anyway, stay behind them. They may be from a
    clock that was reset, and the estimator can tell so only from that order.
    """
    by_time = sorted(samples, key=lambda sample: sample.time_ns)
    if samples[0].track:  # Tracks may have clocks of their own, so each keeps its places.
        queues: dict[str | None, list[_Sample]] = {}
        for sample in reversed(by_time):
            queues.setdefault(sample.track, []).append(sample)
        return [queues[sample.track].pop() for sample in samples]
    if all(a is b for a, b in zip(samples, by_time, strict=True)):
        return samples
    if (newest := estimator.counters().last_time_ns) is None:
        return by_time
    oldest = newest - round(1e9 * (estimator.spec.lateness or 0))
    if samples[0].time_ns < oldest:
        return by_time
    return sorted(by_time, key=lambda sample: sample.time_ns < oldest)


def _without(clashes: int, receipt: Receipt) -> Receipt:
    """The reply counts a clash as skipped. To the estimator it is rejected, or else a resend."""
    rejected = min(clashes, receipt.rejected)
    duplicates = max(receipt.duplicates - (clashes - rejected), 0)
    return replace(receipt, rejected=receipt.rejected - rejected, duplicates=duplicates)


def sort_into_series(
    points: Iterable[Point], templates: Mapping[str, dict[str, Any]], now_ns: int
) -> dict[str, Series]:
    """Key the points by stream id. Those whose series cannot be read go under the empty id."""
    found: dict[str, Series] = {}
    for whole in points:
        template = templates.get(whole.measurement) or templates.get(_ANY_MEASUREMENT)
        sigma, scale = _named(template, "sigma"), _named(template, "scale")
        rest, track = _take_track(whole, template.get("track") if template else None)
        for stream_id, point, spec in _routes(rest, template, sigma + scale):
            if (series := found.get(stream_id)) is None:
                series = found[stream_id] = Series(now_ns, sigma, scale)
            series.points.append(point)
            series.tracks.append(track)
            # A row that would be skipped is no reason to create a stream.
            if spec and not series.new_spec and not _fault(point, spec["channels"]):
                series.new_spec = spec
    return found


def _named(template: dict[str, Any] | None, role: str) -> tuple[str, ...]:
    named = template.get(role, ()) if template else ()
    return (named,) if isinstance(named, str) else tuple(named)


def _take_track(point: Point, name: str | None) -> tuple[Point, str | None]:
    """Take the label out of the tags and fields, so that it is neither in the id nor a channel."""
    if name is None:
        return point, None
    tags, fields = dict(point.tags), dict(point.fields)
    value, label = fields.pop(name, None), tags.pop(name, "")
    if not label and isinstance(value, str) and value.startswith('"'):
        label = value[1:-1]
    elif not label and isinstance(value, float) and abs(value) < _EXACT and value.is_integer():
        label = str(int(value))
    fault = point.fault
    if not fault and not 0 < len(label) <= _MAX_LABEL:
        fault = (
            f"{name}: is missing or labels no track. Send it with every row, as text of up to "
            f"{_MAX_LABEL} characters or an integer of up to 15 digits."
        )
    return point._replace(tags=tags, fields=fields, fault=fault), label


def _routes(
    point: Point, template: dict[str, Any] | None, figures: tuple[str, ...]
) -> Iterator[tuple[str, Point, dict[str, Any] | None]]:
    if template is None or not point.measurement:
        yield series_key(point.measurement, point.tags), point, None
        return
    spec, keys = template["spec"], template["tags"]
    tags = {key: value for key, value in point.tags.items() if keys is None or key in keys}
    if "channels" in spec:
        yield series_key(point.measurement, tags), point, spec
        return
    names = [
        n for n, value in point.fields.items() if isinstance(value, float) and n not in figures
    ]
    for name in names:
        stream_id = series_key(point.measurement, tags | {"_field": name})
        yield stream_id, point, spec | {"channels": [name]}
    if not names:
        yield "", point._replace(fault=point.fault or "no field is a number. Send one."), None


def _fault(point: Point, channels: Iterable[str], figures: Iterable[str] = ()) -> str | None:
    if point.fault:
        return point.fault
    values = {name: point.fields[name] for name in (*channels, *figures) if name in point.fields}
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
