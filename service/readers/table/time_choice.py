"""Decide which columns hold the time."""

from service.readers.cells import dates
from service.readers.cells.names import GPS_WEEK, names_a_date, names_a_frame
from service.readers.cells.numbers import is_number
from service.readers.table.survey import Survey

# A sensor's own stamp comes before the time at which the recorder received the message.
_STAMPS = ("header.stamp", "timestamp_sample", "stamp", "timestamp", "log_time", "time", "timeus")


class TimeChooser:
    """Goes by the columns' names and their first filled cells, among the positions in `free`."""

    def __init__(self, names: list[str], survey: Survey, free: list[int]) -> None:
        self._names, self._survey, self._samples, self._free = names, survey, survey.samples, free

    def stamp(self, prefix: str) -> list[int]:
        """A message's stamp, the sensor's first. One that a driver never set is passed over."""
        names = {self._names[k].lower(): k for k in self._free}
        own = [place + stamp for stamp in _STAMPS for place in (prefix, "", "field.")]
        nested = [name for name in names if name.endswith(".header.stamp")]
        for name in [*own[:3], *nested, *own[3:]]:
            if name in names and len(set(self._samples[names[name]])) > 1:
                return [names[name]]
        return []

    def obvious(self) -> list[int]:
        """Dates that change come first, then a name such as "timestamp"."""
        dated = [k for k in self._free if self._is_dated(k) or self._names[k] == GPS_WEEK]
        named = [k for k in self._free if self._survey.is_named_time(k) and self._samples[k]]
        choices = [self.with_partner(k) for k in dated + named]
        # Of a date and a counter beside it, only the one that tells rows apart is the time.
        return max(choices, key=self._distinct_rows, default=[])

    def unnamed(self) -> list[int]:
        """Unix time under no name, or under one that is unknown here."""
        return [k for k in self._free if self._survey.is_unix(k)][:1]

    def frames(self) -> list[int]:
        return [k for k in self._free if names_a_frame(self._names[k])][:1]

    def with_partner(self, position: int) -> list[int]:
        """Join a column of dates with a column of times of day, or a GPS week with its seconds."""
        for week in (position, position - 1):
            if self._names[week] == GPS_WEEK and week + 1 < len(self._names):
                return [week, week + 1]
        kinds = {k: self._date_kind(k) for k in [*self._free, position]}
        if list(kinds.values()).count("date") > 1:  # beside a date, 10.30.15 is a time of day
            kinds |= {k: "clock" for k in kinds if kinds[k] == "date" and self._may_be_clock(k)}
        other = {"date": "clock", "clock": "date"}.get(kinds[position])
        partner = next((k for k in self._free if other and kinds[k] == other), None)
        if partner is None:
            return [position]
        return [position, partner] if other == "clock" else [partner, position]

    def _distinct_rows(self, positions: list[int]) -> int:
        return len(set(zip(*(self._samples[k] for k in positions), strict=False)))

    def _is_dated(self, position: int) -> bool:
        cells = self._samples[position]
        return bool(cells) and not is_number(cells[0]) and dates.is_date(cells[0])

    def _may_be_clock(self, position: int) -> bool:
        earlier = any(self._date_kind(k) == "date" for k in self._free if k < position)
        named = names_a_date(self._names[position])
        return earlier and not named and bool(dates.DOTTED_CLOCK.match(self._samples[position][0]))

    def _date_kind(self, position: int) -> str:
        cells = self._samples[position]
        dated = self._is_dated(position) or names_a_date(self._names[position])
        moment = dates.parse(cells[0]) if cells and dated else None
        if moment is None:
            return "other"
        if moment.days is None or dates.are_dotted_clocks(cells):
            return "clock"
        # A workbook or an array keeps a date as its midnight.
        at_midnight = all(dates.MIDNIGHT.search(cell) for cell in cells)
        return "date" if moment.nanoseconds is None or at_midnight else "both"
