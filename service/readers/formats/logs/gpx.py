"""GPX tracks, through gpxpy, which holds the file in memory."""

import codecs
import re
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import gpxpy
import numpy as np

from service.readers.options import TableError
from service.readers.source import Cells, Request, Topic, array_source

_FIELDS = {
    "latitude": "latitude",
    "longitude": "longitude",
    "altitude": "elevation",
    "hdop": "horizontal_dilution",
    "vdop": "vertical_dilution",
    "pdop": "position_dilution",
}


def topics(path: Path, request: Request) -> list[Topic]:
    text = _decode(path.read_bytes())
    if "<!ENTITY" in text:  # these can swell without bound, or stand for other files
        raise TableError("The GPX file declares XML entities. Save it again without them.")
    tracked = [
        (track.name or str(number), point)
        for number, track in enumerate(gpxpy.parse(text).tracks, 1)
        for segment in track.segments
        for point in segment.points
    ]
    if not tracked:
        return []
    # A planned route is often saved as a track beside the recorded one.
    timed = [(name, point) for name, point in tracked if point.time]
    if 0 < len(timed) < len(tracked):
        request.notes.append(f"Points with no time are left out: {len(tracked) - len(timed):,}.")
        tracked = timed
    points = [point for _, point in tracked]
    columns: dict[str, Cells] = {}
    if timed:
        columns["time"] = np.array([_utc(point.time) for point in points], "M8[us]")
    no_fix = np.array([point.type_of_gpx_fix == "none" for point in points])
    for name, attribute in _FIELDS.items():
        values = np.array([getattr(point, attribute) for point in points], dtype=np.float64)
        if not np.isnan(values).all():
            columns[name] = np.where(no_fix, np.nan, values)
    columns["track"] = [name for name, _ in tracked]
    return [
        Topic("", "", partial(array_source, list(columns), list(columns.values()), is_log=True))
    ]


def _decode(data: bytes) -> str:
    """Only names can be other than ASCII, so a wrong guess spoils no number."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    return re.sub(r"^\s*<\?xml[^>]*>", "", text)


def _utc(time: datetime | None) -> datetime | None:
    return time.astimezone(UTC).replace(tzinfo=None) if time and time.tzinfo else time
