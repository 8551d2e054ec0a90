"""Notice several devices or tracks in one table. Fitted as one, their offsets pass for noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from service.readers.cells.names import last_part, names_a_device, names_a_track, printable
from service.readers.options import TableOptions
from service.readers.source import Cells, Rows, as_text
from service.readers.table.header import Header

_ROWS = 2000  # that are looked at in the first block
_LEAST_ROWS_EACH = 4
_LEAST_ROWS_OF_A_TRACK = 1.5
_MANY = 10  # more labels than this may well be tracks, whatever their column is named
_APART = 4.0  # how much more readings differ between labels than within one


class DeviceWatch:
    """Looks at every label in the first block, and from then on at those named like a device.

    Attributes:
        choices: the options that would take the devices apart, each with its column.
    """

    def __init__(
        self,
        header: Header,
        labels: list[int],
        tags: Sequence[int],
        options: TableOptions,
        notes: list[str],
    ) -> None:
        """`tags` are the labels that name a device, whatever they are called."""
        self._header, self._options, self._notes = header, options, notes
        self.choices: dict[str, list[str]] = {}
        names = {k: last_part(header.names[k]) for k in labels}
        self._tracks = [k for k in labels if names_a_track(names[k])]
        named = self._tracks + [k for k in labels if k in tags or names_a_device(names[k])]
        self._seen: dict[int, dict[str, None]] = {k: {} for k in named}
        self._unnamed = [k for k in labels if k not in named]

    @property
    def positions(self) -> list[int]:
        """The columns that further blocks must hold."""
        return list(self._seen)

    def look(self, rows: Rows, z: NDArray[np.float64]) -> None:
        for k, seen in list(self._seen.items()):
            seen |= _distinct(rows.columns[k])
            each = _LEAST_ROWS_OF_A_TRACK if k in self._tracks else _LEAST_ROWS_EACH
            if len(seen) > max(len(z) / each, _MANY):
                del self._seen[k]  # it numbers the rows
            elif len(seen) > 1:
                self._note(k, list(seen))
                return
        while self._unnamed:
            k = self._unnamed.pop(0)
            cells = as_text(rows.columns[k][:_ROWS])
            if _set_apart(np.array([cell[:80] for cell in cells]), z[:_ROWS]):
                self._note(k, list(_distinct(cells)))

    def _note(self, position: int, values: list[str]) -> None:
        label = self._header.labels[position]
        shown = ", ".join(printable(value)[:40] for value in values[:4]) + ", …" * (len(values) > 4)
        kind, remedy = "devices", "To take each by itself"
        if position in self._tracks or len(values) > _MANY:
            self.choices["track"] = [label]
            kind = "tracks" if position in self._tracks else "tracks or devices"
            track = self._options.spell("track", label)
            remedy = f"For one Q and R from them all, give {track}. {remedy}"
        self.choices["group_by"] = [label]
        self._notes.append(
            f"Column {label} seems to tell several {kind} apart ({shown}). Their rows are pooled, "
            "so the differences between them pass for noise and the result is likely wrong. "
            f"{remedy}, give {self._options.spell('group_by', label)}."
        )
        self._seen, self._unnamed = {}, []


def _distinct(cells: Cells) -> dict[str, None]:
    few = np.unique(cells) if isinstance(cells, np.ndarray) else list(dict.fromkeys(cells))
    return dict.fromkeys(filter(None, map(str.strip, as_text(few))))


def _set_apart(labels: NDArray[np.str_], z: NDArray[np.float64]) -> bool:
    """Whether a reading is much nearer to the last one under its own label than to another's."""
    order = np.argsort(labels, kind="stable")
    same, switched = labels[order][1:] == labels[order][:-1], labels[1:] != labels[:-1]
    if len(same) < 10 or same.mean() < 1 - 1 / _LEAST_ROWS_EACH:
        return False
    if switched.mean() < 0.1:
        return False  # a state that lasts, such as "heating"
    for channel in z.T:
        within, between = np.abs(np.diff(channel[order]))[same], np.abs(np.diff(channel))[switched]
        within, between = within[~np.isnan(within)], between[~np.isnan(between)]
        if len(within) and len(between) and np.median(between) > _APART * within.mean() > 0:
            return True
    return False
