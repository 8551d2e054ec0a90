"""MOTChallenge's text files: a tracker's boxes, one to a line, with no header."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from service.readers.cells.numbers import Column, Numbers, tidy
from service.readers.options import TableError
from service.readers.source import Needed, Request, Rows, Source

_BOX = ["frame", "id", "left", "top", "width", "height", "confidence"]
_ENDINGS = {7: [], 9: ["class", "visibility"], 10: ["world_x", "world_y", "world_z"]}
_DERIVED = ["x", "y", "aspect"]  # the centre and width over height, which trackers filter
_LEAST_LINES = 4


def with_boxes(table: Source, typical: list[list[str]], request: Request) -> Source:
    """Name the columns of such a file, and return any other table as it is."""
    width, options = len(table.names), request.options
    sample = None if any(table.names) or options.delimiter else _boxes(typical)
    if sample is None or not 0 <= width - sample.shape[1] <= 1:
        return table
    if (sample[:, 1] == -1).all():
        if options.columns and all(map(str.isdecimal, options.columns)):
            return table  # whoever counts the cells knows what they hold
        raise TableError(
            "These are MOTChallenge detections, whose id is always -1, so they form no tracks. "
            "Give a tracker's output, or detections that have been matched to tracks."
        )
    names = (_BOX + _ENDINGS[sample.shape[1]] + [""])[:width] + _DERIVED
    numbers = Numbers(options, table.delimiter)

    def read(_: Needed) -> Iterator[Rows]:
        ignored = 0
        for rows in table.read(Needed(list(range(width)))):
            box = [Column(names[k], rows.columns[k], rows.numbers, "line") for k in range(2, 7)]
            numbers.settle(box)
            left, top, wide, high, confidence = map(numbers.floats, box)
            aspect = wide / np.where(high > 0, high, np.nan)
            derived = dict(enumerate((left + wide / 2, top + high / 2, aspect), width))
            # Ground truth has nine columns, and marks with 0 the boxes that do not count.
            keep = (confidence != 0) | ("class" not in names)
            ignored += int(np.count_nonzero(~keep))
            if keep.any():
                yield Rows(rows.numbers, {**rows.columns, **derived}).select(keep)
        if ignored:
            request.notes.append(f"Boxes that are marked to be ignored are left out: {ignored:,}.")

    request.notes.append(
        "These are MOTChallenge tracks, with the box's centre as x and y."
        + f" For noise that grows with the box, give {options.spell('scale', 'height')}."
        * (options.scale is None)
    )
    channels = {3: ("x", "y", "height"), 4: ("x", "y", "aspect", "height")}
    measured = channels.get(request.channel_count or 2, ("x", "y"))
    return replace(
        table, names=names, read=read, channels=[names.index(name) for name in measured], track=1
    )


def _boxes(typical: list[list[str]]) -> NDArray[np.float64] | None:
    """The rows as numbers, if they are such boxes."""
    parsed = []
    for cells in typical:
        with suppress(ValueError):
            parsed.append([float(tidy(cell).replace(",", ".")) for cell in cells if cell])
    width = max(map(len, parsed), default=0)
    rows = np.array([row for row in parsed if len(row) == width and np.isfinite(row).all()])
    if width not in _ENDINGS or len(rows) < max(_LEAST_LINES, len(typical) / 2):
        return None
    labels, sizes, confidence, ending = rows[:, :2], rows[:, 4:6], rows[:, 6], rows[:, 7:]
    is_flag = np.isin(confidence, (0, 1)).all()
    if width == 7:  # only detections come so
        ends_so = (labels[:, 1] == -1).all()
    elif width == 9:  # a box that is ignored has a class that says why
        kind, visibility = ending.T
        is_classed = (kind % 1 == 0) & ((kind > 0) | (confidence == 1))
        ends_so = is_flag and is_classed.all() and (abs(visibility) <= 1).all()
    else:  # unused world coordinates are -1, and those on the ground have a height of 0
        on_ground = is_flag and ending[:, :2].any() and not ending[:, 2].any()
        ends_so = (ending[:, 1:] == -1).all() or on_ground
    # Rows go frame by frame or track by track, so frames mostly repeat or rise by one.
    in_order = np.isin(np.diff(labels[:, 0]), (0, 1)).mean() > 0.5
    is_whole = (labels % 1 == 0).all() and (labels >= (0, -1)).all()
    return rows if ends_so and in_order and is_whole and (sizes > 0).mean() > 0.9 else None
