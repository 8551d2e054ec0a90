"""The recording of one target by a lidar and a radar in turns, and a turning model for it."""

from pathlib import Path

import numpy as np
import pytest

FILE = Path(__file__).parents[3] / "shared" / "data" / "lidar_radar.txt"
needed = pytest.mark.skipif(not FILE.exists(), reason="the recordings are not on this machine")

DT = 0.05
CHANNELS = {"lidar": slice(0, 2), "radar": slice(2, 5)}
VARIANCES = np.array([0.0227, 0.0212, 0.0928, 0.000805, 0.0830])  # of the errors against the truth
E = DT * np.eye(5)[:, [2, 4]]  # accelerations of the speed and of the turn rate


def read():
    """Return the readings, with NaN for the sensor that is silent, and the true positions."""
    rows = [line.split() for line in FILE.read_text().splitlines()]
    z = np.full((len(rows), 5), np.nan)
    for k, (kind, *cells) in enumerate(rows):
        z[k, CHANNELS["lidar" if kind == "L" else "radar"]] = cells[:-7]
    return z, np.array([row[-6:-4] for row in rows], float)


def turn(x, u=None):
    """The state is x, y, speed, heading and turn rate."""
    heading = x[3] + x[4] * DT / 2
    return x + DT * np.array([x[2] * np.cos(heading), x[2] * np.sin(heading), 0, x[4], 0])


def sense(x):
    bearing = np.arctan2(x[1], x[0])
    return np.array([x[0], x[1], np.hypot(x[0], x[1]), bearing, x[2] * np.cos(x[3] - bearing)])
