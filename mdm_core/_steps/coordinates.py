"""Readings in latitude and longitude, or in range and bearing, as Cartesian positions."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.samples import Samples
from mdm_core._jit import compiled, kernel

_EQUATORIAL_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
_DEGREE = np.pi / 180

# Row 0 is the fix from which the next ones are measured, and row 1 the latest fix.
FIX = np.dtype([(name, "<f8") for name in ("seen", "latitude", "longitude", "north", "east")])


@kernel
def from_geodetic(fixes: Any, z: Floats) -> None:
    """Turn z's first two columns into metres travelled north and east, in place.

    Any one map would stretch the noise over a long track. So each fix is measured from one
    just before it, at the earth's local scale, and the distances add up.
    """
    origin, latest = fixes[0], fixes[1]
    for k in range(len(z)):
        latitude, longitude = z[k, 0], z[k, 1]
        if np.isnan(latitude + longitude):
            z[k, 0] = z[k, 1] = np.nan
            continue
        if not origin.seen:
            origin.seen, origin.latitude, origin.longitude = 1.0, latitude, longitude
            fixes[1] = fixes[0]
        north, east = _displacement(origin, latitude, longitude)
        near_north, near_east = _displacement(latest, latitude, longitude)
        # A lone wild fix never becomes the origin: the way there and back would not close.
        if near_north**2 + near_east**2 <= north**2 + east**2:
            fixes[0] = fixes[1]
            north, east = near_north, near_east
        latest.latitude, latest.longitude = latitude, longitude
        z[k, 0] = latest.north = origin.north + north
        z[k, 1] = latest.east = origin.east + east


@compiled
def _displacement(start: Any, latitude: float, longitude: float) -> tuple[float, float]:
    middle = _DEGREE * (latitude + start.latitude) / 2
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(middle) ** 2
    across = _EQUATORIAL_RADIUS / np.sqrt(flattening)  # the radii of curvature
    along = across * (1 - _ECCENTRICITY_SQUARED) / flattening
    turn = longitude - start.longitude
    turn -= 360 * np.rint(turn / 360)  # the date line
    return along * _DEGREE * (latitude - start.latitude), across * np.cos(middle) * _DEGREE * turn


def from_polar(samples: Samples, full_turn: float) -> None:
    """Turn range and bearing into x and y, in place. D then carries their noise into x and y."""
    radian = 2 * np.pi / full_turn
    distance, bearing = samples.z[:, 0].copy(), samples.z[:, 1] * radian
    cos, sin = np.cos(bearing), np.sin(bearing)
    samples.z[:, 0], samples.z[:, 1] = distance * cos, distance * sin
    jacobian = [[cos, -radian * distance * sin], [sin, radian * distance * cos]]
    D = np.nan_to_num(np.moveaxis(np.array(jacobian), 2, 0))
    if samples.sigma is not None:
        D = D * samples.sigma[:, None, :]
    samples.matrices, samples.sigma = samples.matrices | {"D": np.ascontiguousarray(D)}, None
