"""A filtered record cut down to what a picture can show, for `--plot` and the dashboard."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch, Filtered, Spec

Ints = NDArray[np.int64]

MOST_CHANNELS = 12
_STRETCHES = 600  # about one for each pixel
_CLOSE_UP = 150  # samples, in which single readings and the band can be told apart
_MOST_TRACKS = 20
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60}
_CONVERTED = {"geodetic": ("north, m", "east, m"), "polar": ("x", "y")}
_BAND = 1.96  # standard deviations, for 95%


def overview(spec: Spec, batch: Batch, run: Filtered) -> dict[str, Any]:
    """Return, ready for JSON, what the x axis is and each channel's whole record and close-up."""
    samples, rows = np.unique(run.sample, return_index=True)
    rows = rows[samples >= 0]
    x, axis = np.arange(len(rows), dtype=np.float64), "samples"
    ends = np.zeros(len(rows), dtype=bool)  # of tracks, where the line breaks
    if batch.track is not None:
        ends[:-1], axis = batch.track[rows][1:] != batch.track[rows][:-1], "samples, track by track"
        if np.count_nonzero(ends) >= _MOST_TRACKS:
            rows = rows[: np.flatnonzero(ends)[_MOST_TRACKS - 1] + 1]
            axis = f"samples of the first {_MOST_TRACKS} tracks"
    elif batch.t is not None and (np.diff(batch.t[rows]) >= 0).all():
        x = (batch.t[rows] - batch.t[rows[0]]) / 1e9
        unit = next((unit for unit, size in _UNITS.items() if x[-1] > 30 * size), "seconds")
        x, axis = x / _UNITS.get(unit, 1), f"{unit} from the start"
    converted = _CONVERTED.get(spec.coordinates or "", ())
    names = [*converted, *run.channels[len(converted) :]][:MOST_CHANNELS]
    channels = []
    for c, name in enumerate(names):
        jumps = np.flatnonzero(run.jumps[rows, c])
        middle = jumps[len(jumps) // 2] if len(jumps) else len(rows) // 2
        start = max(min(middle - _CLOSE_UP // 2, len(rows) - _CLOSE_UP), 0)
        views = {
            "whole": _telling(run, rows, c, ends),
            "close_up": np.arange(start, min(start + _CLOSE_UP, len(rows))),
        }
        channels.append(
            {"name": name, "outliers": int(run.rejected[:, c].sum())}
            | {"jumps": int(run.jumps[:, c].sum())}
            | {view: _points(run, rows[k], c, x[k], ends[k]) for view, k in views.items()}
        )
    return {"axis": axis, "channels": channels}


def _telling(run: Filtered, rows: Ints, c: int, ends: NDArray[np.bool_]) -> Ints:
    """Of each stretch: its first sample, its extreme readings, an outlier and a jump."""
    count, size = len(rows), -(-len(rows) // _STRETCHES)
    if size <= 3:
        return np.arange(count)
    starts, rejected = np.arange(0, count, size), run.rejected[rows, c]
    good = np.where(rejected, np.nan, run.readings[rows, c])

    def highest(values: NDArray[Any]) -> Ints:
        padded = np.pad(values.astype(float), (0, -count % size), constant_values=np.nan)
        return starts + np.nan_to_num(padded, nan=-np.inf).reshape(-1, size).argmax(axis=1)

    breaks = np.r_[highest(run.jumps[rows, c]), np.flatnonzero(ends[:count]) + 1, count]
    chosen = np.r_[starts, highest(good), highest(-good), highest(rejected), breaks, breaks - 1]
    return np.unique(np.clip(chosen, 0, count - 1))


def _points(run: Filtered, rows: Ints, c: int, x: Any, ends: Any) -> dict[str, list[Any]]:
    reading, rejected = run.readings[rows, c], run.rejected[rows, c]
    reach = _BAND * run.smoothed_signal_std[rows, c]
    signal = np.where(reach < np.inf, run.smoothed_signal[rows, c], np.nan)
    series = {
        "readings": np.where(rejected, np.nan, reading),
        # A stuck sensor's readings are blanked before the filter sees them.
        "outliers": np.where(rejected, np.where(np.isnan(reading), signal, reading), np.nan),
        "signal": signal,
        "low": signal - reach,
        "high": signal + reach,
    }
    gaps = np.flatnonzero(ends) + 1
    points = {name: np.insert(values, gaps, np.nan) for name, values in series.items()}
    points |= {"x": np.insert(x, gaps, x[gaps - 1] + 0.5), "jumps": x[run.jumps[rows, c]]}
    return {name: np.where(np.isnan(v), None, v).tolist() for name, v in points.items()}  # type: ignore[call-overload]
