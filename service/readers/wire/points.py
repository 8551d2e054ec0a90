"""A point: one row of line protocol or of Telegraf's JSON."""

from typing import NamedTuple

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}

_LATEST_NS = 9 * 10**18


class Point(NamedTuple):
    """A row, or as much of it as could be read, so that a fault is counted on the right stream."""

    row: int  # counted from 1
    measurement: str  # empty where not even this could be read
    tags: dict[str, str]
    fields: dict[str, float | str]  # what is not a number stays as text; a string, in its quotes
    time_ns: int | None = None
    fault: str | None = None


def stamp_fault(time_ns: float, precision: str) -> str | None:
    """Say what is wrong with a time stamp, if anything."""
    if abs(time_ns) <= _LATEST_NS:
        return None
    return (
        f"read in {precision}, the time stamp is more than 285 years from 1970. "
        "Name its unit with ?precision=s, ms, us or ns."
    )
