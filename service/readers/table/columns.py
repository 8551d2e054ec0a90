"""Decide which columns are channels, inputs, accuracy figures, labels and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdm_core import Spec
from service.readers.cells import names as naming
from service.readers.options import TableError
from service.readers.source import Request, Rows, Source
from service.readers.table.header import Header
from service.readers.table.readings import default_channels
from service.readers.table.sensors import (
    FROM_RADIANS,
    Sensor,
    best_suited,
    recorder_of,
    sensors_for,
)
from service.readers.table.survey import Survey
from service.readers.table.time_choice import TimeChooser

_TIME_UNITS = {"ros": "ns", "px4": "us"}
_IMU_PARTS = ("angular_velocity", "linear_acceleration")


@dataclass(frozen=True)
class Roles:
    """Positions in a row."""

    channels: list[int]
    inputs: list[int]
    sigma: list[int]
    scale: list[int]  # none or one, as are `track` and `group`
    truth: list[int]
    track: list[int]
    group: list[int]
    time: list[int]  # none, one, or two: a date and a time of day, or a GPS week and its seconds
    time_unit: str | None  # the recorder's, for stamps that are whole numbers
    frame: float | None  # seconds from one to the next, where the time column counts frames
    labels: list[int]  # unused columns that may tell devices apart
    ordered: bool  # a column places each row, so that a blank row is not a sample
    fix: Sensor | None  # the receiver that the channels come from
    geodetic: bool  # the channels are its latitude, longitude and maybe height
    factors: list[float]  # from each channel to degrees or metres; none if they need none

    @property
    def numeric(self) -> list[int]:
        fix = [*self.fix.channels[:2], *(self.fix.status or ())[:1]] if self.fix else []
        return self.channels + self.inputs + self.sigma + self.scale + self.truth + fix


class Chooser:
    """Assigns roles from the options, the names and the first rows, and notes each guess."""

    def __init__(
        self, source: Source, header: Header, head: Rows, request: Request, spec: Spec | None
    ) -> None:
        self._source, self._header, self._names = source, header, header.names
        self._request, self._options, self._notes = request, request.options, request.notes
        self._spec, self._count = spec, request.channel_count
        self._recorder, self._sensors = recorder_of(source), sensors_for(source, spec)
        self._survey = Survey(source, head, request.options)

    def choose(self) -> Roles:
        options, survey = self._options, self._survey
        inputs, sigma, truth = map(self._find_all, (options.inputs, options.sigma, options.truth))
        scale, track, group = (
            [] if name is None else [self._header.find(name)]
            for name in (options.scale, options.track, options.group_by)
        )
        if not track and self._source.track not in (None, *group):
            track = [int(self._source.track or 0)]
        channels = self._find_all(options.columns or ()) or self._by_name() or self._by_sensor()
        taken = channels + inputs + sigma + scale + truth + track + group
        free = [k for k in range(len(self._names)) if k not in taken]
        sensor = next((s for s in self._sensors if channels and channels[0] in s.channels), None)
        time, frame = self._time(free, sensor, bool(track) or self._source.track is not None)
        free = [k for k in free if k not in time]
        channels = channels or default_channels(
            self._source, self._header, survey, free, bool(time), self._request, self._spec
        )
        self._check(channels, inputs + sigma[:1] + time + track + group, sigma)
        free = [k for k in free if k not in channels]
        ordered = bool(time) or any(map(survey.is_counter, free))
        if options.time is None and options.even and frame is None:
            time = []
        self._note_time(time, frame)
        if not sigma:
            self._note_accuracy(channels, free if sensor else [])
        fix = sensor if sensor and sensor.kind != "imu" else None
        geodetic = bool(
            fix and fix.kind == "geodetic" and channels in (fix.channels, fix.channels[:2])
        )
        return Roles(
            channels=channels,
            inputs=inputs,
            sigma=sigma,
            scale=scale,
            truth=truth,
            track=track,
            group=group,
            time=time,
            time_unit=_TIME_UNITS.get(self._recorder or ""),
            frame=frame,
            labels=[] if track or group else self._labels(free, sensor),
            ordered=ordered,
            fix=fix,
            geodetic=geodetic,
            factors=self._factors(channels, fix, geodetic),
        )

    def _time(
        self, free: list[int], sensor: Sensor | None, tracked: bool
    ) -> tuple[list[int], float | None]:
        """Return the time's columns, and a frame's seconds if they count frames."""
        options, times = self._options, TimeChooser(self._names, self._survey, free)
        if options.time is not None:
            return times.with_partner(self._header.find(options.time)), None
        recorded = times.stamp(sensor.prefix if sensor else "") if self._recorder else []
        time = recorded or times.obvious() or ([] if options.even else times.unnamed())
        # Only the frame's number shows that a track has missed a detection.
        if tracked and (options.even or not time) and (frames := times.frames()):
            return frames, (self._spec and self._spec.model.dt) or 1.0
        return time, None

    def _labels(self, free: list[int], sensor: Sensor | None) -> list[int]:
        """Two IMUs would pass for one at twice the rate, which no check of the fit can see."""
        survey, is_imu = self._survey, self._spec and self._spec.model.preset == "imu"
        for k in filter(survey.takes_turns, free if is_imu or sensor else ()):
            label, values = self._header.labels[k], survey.values(k)
            name = naming.last_part(self._names[k])
            if naming.bare(name) in ("i", "imu", "imu_id") or naming.names_a_device(name):
                raise TableError(
                    f"The rows of {len(np.unique(values))} sensors take turns, as column {label} "
                    f"shows. Take each by itself with {self._options.spell('group_by', label)}.",
                    {"group_by": [label]},
                )
        # A GPX file's tracks are journeys of one receiver, and their stamps keep them apart.
        journeys = ["track"] * self._source.is_log
        return [
            k
            for k in free
            if k in self._source.tags or (survey.is_label(k) and self._names[k] not in journeys)
        ]

    def _factors(self, channels: list[int], fix: Sensor | None, geodetic: bool) -> list[float]:
        if fix and fix.factors:
            own = dict(zip(fix.channels, fix.factors, strict=False))
            return [own.get(k, 1.0) for k in channels]
        geodetic |= bool(self._spec and self._spec.coordinates == "geodetic")
        if not geodetic or len(channels) < 2 or self._options.angle_unit == "deg":
            return []
        # As degrees, such a position would lie in the sea, within 700 km of 0° north and 0° east.
        latitude, longitude = (np.abs(self._survey.values(k)) for k in channels[:2])
        if not (0 < latitude.max(initial=0) <= np.pi / 2 and longitude.max(initial=0) <= 2 * np.pi):
            return []
        if self._options.angle_unit or "rad" in naming.words_in(self._names[channels[0]]):
            return [*FROM_RADIANS[:2], *[1.0] * (len(channels) - 2)]
        self._notes.append(
            f"Columns {self._header.listed(channels[:2], ' and ')} are taken as degrees, but are "
            "so small that they may be radians, and the variances are then 3,000 times too small. "
            f"If they are, give {self._options.spell('angle_unit', 'rad')}."
        )
        return []

    def _find_all(self, names: Sequence[str]) -> list[int]:
        """A path stands for the sensor under it, or else for all the numbers under it."""
        found = []
        for name in names:
            members = self._header.members(name.strip())
            sensors = [s for s in self._sensors if set(s.channels) <= set(members)]
            if len(sensors) == 1:
                found += self._channels_of(sensors[0])
            else:
                found += list(filter(self._survey.is_numeric, members)) or [self._header.find(name)]
        return found

    def _by_name(self) -> list[int]:
        """Channels that the spec names must be in the header, if there is one."""
        wanted = self._spec and self._spec.channels
        if not wanted or not any(self._names):
            return []
        absent = [name for name in wanted if not self._header.matches(name)]
        if absent:
            raise TableError(
                f"No column is named {absent[0]!r}, as the spec's channel is. The columns are "
                f"{self._header.listed()}; choose them, in the order of the "
                f"channels, with {self._options.spell('columns', 'A,B')}."
            )
        return [self._header.find(name) for name in wanted]

    def _by_sensor(self) -> list[int]:
        sensors = best_suited(self._sensors, self._spec) or self._sensors
        if len(sensors) > 1:
            choices = (
                s.prefix[:-1] if s.prefix.endswith(".") else self._header.listed(s.channels, ",")
                for s in sensors
            )
            remedies = " or ".join(self._options.spell("columns", choice) for choice in choices)
            raise TableError(f"Each row holds several sensors. Choose one with {remedies}.")
        channels = self._channels_of(sensors[0]) if sensors else list(self._source.channels)
        if channels and len(self._names) > len(channels) + 1:
            self._notes.append(
                f"The channels are {self._header.listed(channels)}. "
                f"To choose, give {self._options.spell('columns', 'A,B')}."
            )
        return channels

    def _channels_of(self, sensor: Sensor) -> list[int]:
        """A height counts if it is measured, which one that never changes is not."""
        if sensor.kind == "imu":
            return self._provided(sensor)
        if len(sensor.channels) == 2:
            return sensor.channels
        with_height = self._count == 3 or (
            self._count != 2 and self._survey.varies(sensor.channels[2])
        )
        return sensor.channels[: 2 + with_height]

    def _provided(self, imu: Sensor) -> list[int]:
        """ROS marks a part that an IMU lacks by a covariance of -1.

        Some drivers write that for a covariance that they do not know, so readings that vary count.
        """
        for k, part in enumerate(_IMU_PARTS):
            own, rest = imu.channels[3 * k : 3 * k + 3], imu.channels[3 - 3 * k : 6 - 3 * k]
            mark = re.compile(rf"{re.escape(imu.prefix)}{part}_covariance\[?0\]?")
            marks = [self._survey.values(j) for j, n in enumerate(self._names) if mark.fullmatch(n)]
            if not (marks and -1 in marks[0]) or any(map(self._survey.varies, own)):
                continue
            finding = f"The IMU gives no {part}, as its covariance of -1 says"
            if self._count == 6:
                raise TableError(
                    f"{finding}, but the model needs all six axes. Fit the other three with "
                    f"{self._options.spell('preset', 'static')}."
                )
            self._notes.append(f"{finding}.")
            return rest
        return imu.channels

    def _check(self, channels: list[int], others: list[int], sigma: list[int]) -> None:
        remedy, count = self._options.spell("columns", "A,B"), self._count
        if not channels:
            raise TableError(f"No column holds measurements. Name the channels with {remedy}.")
        used = channels + others
        if twice := [k for k in used if used.count(k) > 1]:
            label = self._header.labels[twice[0]]
            raise TableError(f"Column {label} is chosen twice. Give it one role.")
        if count is not None and len(channels) != count:
            raise TableError(
                f"The model has {count} channel{'s' * (count > 1)}, but the table "
                f"gives {len(channels)}: {self._header.listed(channels)}. Choose with {remedy}."
            )
        if len(sigma) not in (0, 1, len(channels)):
            raise TableError(
                f"{len(sigma)} accuracy figures do not suit the channels "
                f"{self._header.listed(channels)}. Name one column, or one for each channel."
            )

    def _note_time(self, time: list[int], frame: float | None) -> None:
        options = self._options
        if options.time is None and time:
            counted = f", at {frame:g} s a frame" if frame and not options.time_unit else ""
            self._notes.append(
                f"Times come from column {self._header.listed(time, ' and ')}{counted}."
            )
        if options.time_unit and not time:
            raise TableError(
                f"{options.spell('time_unit', options.time_unit)} is given, but no time column is "
                f"used. Name one with {options.spell('time', 'COLUMN')}."
            )

    def _note_accuracy(self, channels: list[int], unused: list[int]) -> None:
        for k in channels + unused:
            if (
                naming.names_an_accuracy(self._names[k])
                and self._survey.varies(k)
                and channels != [k]
            ):
                label = self._header.labels[k]
                self._notes.append(
                    f"Column {label} looks like the sensor's own accuracy figure"
                    f"{', yet it is fitted as a channel' * (k in channels)}. "
                    f"To weight each sample by it, give {self._options.spell('sigma', label)}."
                )
                return
