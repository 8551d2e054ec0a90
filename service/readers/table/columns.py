"""Decide which columns are channels, inputs, accuracy figures, labels and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from mdm_core import Spec
from service.readers.cells import names as naming
from service.readers.cells.kinds import is_text
from service.readers.cells.numbers import is_blank, is_number
from service.readers.options import TableError, TableOptions
from service.readers.source import Cells, Request, Rows, Source, as_text
from service.readers.table.header import Header
from service.readers.table.sensors import Sensor, best_suited, recorder_of, sensors_for
from service.readers.table.time_choice import TimeChooser

_SAMPLE = 200  # filled cells that show a column's kind
_RISING_ROWS = 8  # fewer may rise by chance
_BOOKKEEPING = re.compile(r"(?:^|\.)header\.|covariance|^log_time$|timestamp|(?:^|\.)stamp$")
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
_TIME_UNITS = {"ros": "ns", "px4": "us"}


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
    labels: list[int]  # unused columns that may tell devices apart
    ordered: bool  # a column places each row, so that a blank row is not a sample
    fix: Sensor | None  # the receiver that the channels come from

    @property
    def numeric(self) -> list[int]:
        fix = [*self.fix.channels[:2], *(self.fix.status or ())[:1]] if self.fix else []
        return self.channels + self.inputs + self.sigma + self.scale + self.truth + fix

    @property
    def geodetic(self) -> bool:
        if self.fix is None or self.fix.kind != "geodetic":
            return False
        return self.channels in (self.fix.channels, self.fix.channels[:2])

    @property
    def factors(self) -> list[float]:
        own = dict(zip(self.fix.channels, self.fix.factors, strict=False)) if self.fix else {}
        return [own.get(k, 1.0) for k in self.channels] if own else []


class Chooser:
    """Assigns roles from the options, the names and the first rows, and notes each guess."""

    def __init__(
        self, source: Source, header: Header, head: Rows, request: Request, spec: Spec | None
    ) -> None:
        self._header, self._names, self._head, self._spec = header, header.names, head, spec
        self._options, self._notes = request.options, request.notes
        self._count, self._row_word = request.channel_count, source.row_word
        self._recorder, self._sensors = recorder_of(source), sensors_for(source, spec)
        self._samples = [_filled(head.columns[k], self._options) for k in range(len(self._names))]

    def choose(self) -> Roles:
        options, header = self._options, self._header
        inputs, sigma = self._find_all(options.inputs), self._find_all(options.sigma)
        truth = self._find_all(options.truth)
        scale, track, group = (
            [] if name is None else [header.find(name)]
            for name in (options.scale, options.track, options.group_by)
        )
        channels = self._find_all(options.columns or ()) or self._by_name() or self._by_sensor()
        taken = channels + inputs + sigma + scale + truth + track + group
        free = [k for k in range(len(self._names)) if k not in taken]
        sensor = next((s for s in self._sensors if channels and channels[0] in s.channels), None)
        times = TimeChooser(self._names, self._samples, free)
        if options.time is not None:
            time = times.with_partner(header.find(options.time))
        else:
            time = (
                self._recorder and times.stamp(sensor.prefix if sensor else "")
            ) or times.obvious()
        free = [k for k in free if k not in time]
        channels = channels or self._remaining(free, bool(time))
        self._check(channels, inputs + sigma[:1] + time + track + group, sigma)
        free = [k for k in free if k not in channels]
        ordered = bool(time) or any(map(self._is_counter, free))
        if options.time is None and options.even:
            time = []
        self._note_time(time)
        if not sigma:
            self._note_accuracy(channels, free if sensor else [])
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
            labels=[] if track or group else [k for k in free if self._is_label(k)],
            ordered=ordered,
            fix=sensor if sensor and sensor.kind != "imu" else None,
        )

    def _find_all(self, names: Sequence[str]) -> list[int]:
        """A path stands for the sensor under it, or else for all the numbers under it."""
        found = []
        for name in names:
            members = self._header.members(name.strip())
            sensors = [s for s in self._sensors if set(s.channels) <= set(members)]
            if len(sensors) == 1:
                found += self._channels_of(sensors[0])
            else:
                found += [k for k in members if self._is_numeric(k)] or [self._header.find(name)]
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
        channels = self._channels_of(sensors[0]) if sensors else []
        if channels and len(self._names) > len(channels) + 1:
            self._notes.append(
                f"The channels are {self._header.listed(channels)}. "
                f"To choose, give {self._options.spell('columns', 'A,B')}."
            )
        return channels

    def _channels_of(self, sensor: Sensor) -> list[int]:
        """A height counts if it is measured, which one that never changes is not."""
        if sensor.kind == "imu" or len(sensor.channels) == 2:
            return sensor.channels
        with_height = self._count == 3 or (self._count != 2 and self._varies(sensor.channels[2]))
        return sensor.channels[: 2 + with_height]

    def _remaining(self, free: list[int], timed: bool) -> list[int]:
        """Every column of numbers that is not a time, a row number or a device's number."""
        names = self._names
        possible = [
            k
            for k in free
            if not (naming.names_a_time(names[k]) or naming.names_a_counter(names[k]))
        ]
        if self._recorder:
            possible = [k for k in possible if not _BOOKKEEPING.search(names[k])]
            possible = [k for k in possible if self._varies(k)] or possible
        numeric = [k for k in possible if self._is_numeric(k)]
        empty = [k for k in possible if not self._samples[k]]
        if len(numeric) + len(empty) == self._count:
            return sorted(numeric + empty)
        channels = numeric
        if len(numeric) > 1 and len(numeric) != self._count:
            channels = [
                k for k in numeric if not (self._is_counter(k) or self._is_label(k))
            ] or numeric
            if not timed and len(channels) > 1 and channels[0] == 0:
                self._check_first_column(channels)
        left = [k for k in free if k not in channels and (self._names[k] or self._samples[k])]
        if left and channels:
            self._notes.append(
                f"Left out, as holding no measurements: {self._header.listed(left)}. "
                f"To choose, give {self._options.spell('columns', 'A,B')}."
            )
        return channels

    def _varies(self, position: int) -> bool:
        cells = self._head.columns[position]
        if isinstance(cells, np.ndarray):
            return len(np.unique(cells[cells == cells])) > 1
        return len({cell.strip() for cell in set(cells) if not is_blank(cell)}) > 1

    def _is_label(self, position: int) -> bool:
        """Words, or a few whole numbers under a name such as "sensor_id"."""
        cells = self._samples[position]
        if not self._is_numeric(position):
            return bool(cells) and is_text(cells[0])
        is_id = naming.names_an_id(self._names[position]) or len(set(cells)) <= len(cells) / 20
        return (
            is_id
            and naming.names_a_device(self._names[position])
            and all(map(str.isdecimal, cells))
        )

    def _is_numeric(self, position: int) -> bool:
        """An accountant's negative counts, so that its column is refused and not left out."""
        cells = [_NEGATIVE.sub(r"\1\2", cell) for cell in self._samples[position]]
        return bool(cells) and sum(map(is_number, cells)) >= max(sum(map(is_text, cells)), 1)

    def _is_counter(self, position: int) -> bool:
        cells = self._samples[position]
        if naming.names_a_counter(self._names[position]):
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
        if (
            self._names[0]
            and not self._names[0].endswith("[0]")
            and max(steps) > 1.001 * min(steps)
        ):
            return
        spell, others = self._options.spell, ",".join(str(k + 1) for k in channels[1:])
        raise TableError(
            f"{self._row_word} {self._head.numbers[0]}: the first column, "
            f"from {self._samples[0][0][:40]!r} on, only rises and may be the time. "
            f"Give {spell('time', 1)}, or choose the channels "
            f"with {spell('columns', others)} or {spell('columns', '1,' + others)}."
        )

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

    def _note_time(self, time: list[int]) -> None:
        options = self._options
        if options.time is None and time:
            self._notes.append(f"Times come from column {self._header.listed(time, ' and ')}.")
        if options.time_unit and not time:
            raise TableError(
                f"{options.spell('time_unit', options.time_unit)} is given, but no time column is "
                f"used. Name one with {options.spell('time', 'COLUMN')}."
            )

    def _note_accuracy(self, channels: list[int], unused: list[int]) -> None:
        for k in channels + unused:
            if naming.names_an_accuracy(self._names[k]) and self._varies(k) and channels != [k]:
                label = self._header.labels[k]
                self._notes.append(
                    f"Column {label} looks like the sensor's own accuracy figure"
                    f"{', yet it is fitted as a channel' * (k in channels)}. "
                    f"To weight each sample by it, give {self._options.spell('sigma', label)}."
                )
                return


def _filled(cells: Cells, options: TableOptions) -> list[str]:
    if isinstance(cells, np.ndarray):
        cells = as_text(cells[cells == cells][: 10 * _SAMPLE if options.missing else _SAMPLE])
    codes = {code.lower() for code in options.missing}
    trimmed = filter(None, map(str.strip, cells))
    return list(islice((c for c in trimmed if not is_blank(c) and c.lower() not in codes), _SAMPLE))
