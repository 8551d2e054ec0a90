"""Notice several devices in one table. Fitted as one, their offsets would pass for noise."""

import numpy as np
from numpy.typing import NDArray

from service.readers.cells.names import names_a_device, printable
from service.readers.options import TableOptions
from service.readers.source import Rows, as_text
from service.readers.table.header import Header

_ROWS = 2000  # that are looked at in the first block
_LEAST_ROWS_EACH = 4
_APART = 4.0  # how much more readings differ between labels than within one


class DeviceWatch:
    """Looks at every label in the first block, and from then on at those named like a device."""

    def __init__(
        self, header: Header, labels: list[int], options: TableOptions, notes: list[str]
    ) -> None:
        self._header, self._options, self._notes = header, options, notes
        self._labels = labels
        self.found: str | None = None  # the column that tells them apart
        self._seen: dict[int, dict[str, None]] = {k: {} for k in labels}
        self.positions = [k for k in labels if names_a_device(header.names[k].rpartition(".")[2])]

    def look(self, rows: Rows, z: NDArray[np.float64]) -> None:
        labels, self._labels = self._labels, self.positions
        for k in labels:
            cells = rows.columns[k]
            if k in self.positions:
                distinct = (
                    np.unique(cells)
                    if isinstance(cells, np.ndarray)
                    else list(dict.fromkeys(cells))
                )
                seen = self._seen[k] = self._seen[k] | dict.fromkeys(
                    filter(None, map(str.strip, as_text(distinct)))
                )
                if len(seen) * _LEAST_ROWS_EACH > max(len(cells), 40):  # it numbers the rows
                    self.positions = self._labels = [own for own in self.positions if own != k]
                elif len(seen) > 1:
                    return self._note(k, list(seen))
            elif _set_apart(text := np.array(as_text(cells[:_ROWS])), z[:_ROWS]):
                return self._note(k, list(dict.fromkeys(text.tolist())))
        return None

    def _note(self, position: int, values: list[str]) -> None:
        self.found = label = self._header.labels[position]
        shown = ", ".join(printable(value)[:40] for value in values[:4]) + ", …" * (len(values) > 4)
        self._notes.append(
            f"Column {label} seems to tell several devices apart ({shown}). Their rows are pooled, "
            "so the differences between them pass for noise and the result is likely wrong. "
            f"To take each by itself, give {self._options.spell('group_by', label)}."
        )
        self.positions = self._labels = []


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
