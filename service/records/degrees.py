"""Between a filter's metres north and east, and latitude and longitude.

The metres are those travelled, and belong to no one map. So each row is converted near a good fix.
"""

import numpy as np
from numpy.typing import NDArray

from mdm_core import Filtered

Floats = NDArray[np.float64]


def to_degrees(run: Filtered, fixes: Floats) -> Floats:
    """Return the smoothed signal as the fixes are given."""
    degrees, metres, size = _anchors(run, fixes)
    signal = run.smoothed_signal.copy()
    signal[:, :2] = degrees + (signal[:, :2] - metres) / size
    return signal


def to_metres(run: Filtered, fixes: Floats, places: Floats) -> Floats:
    """Return a place for each row as the filter would have it."""
    degrees, metres, size = _anchors(run, fixes)
    converted = places.copy()
    converted[:, :2] = metres + ((places[:, :2] - degrees + 180) % 360 - 180) * size
    return converted


def _anchors(run: Filtered, fixes: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's nearest good fix in degrees and in metres, and the metres in a degree there."""
    metres = run.readings[:, :2]
    good = np.flatnonzero(~(np.isnan(metres) | run.rejected[:, :2]).any(axis=1))
    if not len(good):
        return metres * np.nan, metres, metres
    after = np.searchsorted(good, np.arange(len(metres)))
    either = good[np.clip([after - 1, after], 0, len(good) - 1)]
    distances = np.abs(metres[either] - run.smoothed_signal[:, :2]).sum(axis=2)
    rows = np.where(distances[0] < distances[1], *either)
    degrees = np.asarray(fixes, dtype=np.float64)[rows, :2]
    latitude = np.radians(degrees[:, 0])
    # The first terms of WGS 84's series, which are right to a part in 100,000.
    north = 111_132.9 - 559.8 * np.cos(2 * latitude)
    east = 111_412.8 * np.cos(latitude) - 93.5 * np.cos(3 * latitude)
    return degrees, metres[rows], np.c_[north, east]
