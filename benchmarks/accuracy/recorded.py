"""Robots, a battery and IMUs that were recorded with the truth, and an EKF to score Q and R on.

The functions are plain Python for `fit_nonlinear`. The scoring filter compiles them.
"""

from collections.abc import Callable
from functools import cache
from math import atan2, cos, exp, hypot, pi, sin, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

FOLDER = Path(__file__).parents[3] / "shared" / "data" / "truth"
NAMES = ("woods", *(f"mrclam_6_{i}" for i in range(1, 6)), "battery_fuds", "tilt_02", "tilt_08")


class Recording(NamedTuple):
    given: dict[str, Any]  # the arguments of fit_nonlinear, with the hand values as Q and R
    judge: Callable[[np.ndarray, np.ndarray], tuple[float, float]]  # states and covariances
    gate: float = np.inf  # standard deviations beyond which the scoring filter skips a reading

    def score(self, Q: np.ndarray, R: np.ndarray) -> tuple[float, float]:
        """Return the RMS error and the NEES of an EKF with these values."""
        given = self.given
        z, x0 = given["z"], np.array(given["x0"], float)
        wraps = np.isin(np.arange(z.shape[1]), given.get("angles", ()))
        functions = [_compiled(given.get(name, _no_shaping)) for name in "fhE"]
        start = x0, np.diag(given["P0"] * np.ones(len(x0)))
        rows = z, given["u"], given["context"]
        return self.judge(*_ekf(*functions, *rows, *start, Q, R, wraps, self.gate))


def load(name: str, folder: Path = FOLDER) -> Recording:
    table = _read(folder / f"{name}.csv.gz")
    if name.startswith("battery"):
        return _battery(table, _read(folder / "battery_curve.csv.gz"))
    return _tilt(table) if name.startswith("tilt") else _robot(table, name == "woods")


def _read(file: Path) -> np.ndarray:
    return np.genfromtxt(file, delimiter=",", skip_header=1)


def drive(x, u):
    """The state is x, y and heading, and u the step's length, the speed and the turn rate."""
    step = u[0] * u[1]
    return np.array([x[0] + step * cos(x[2]), x[1] + step * sin(x[2]), x[2] + u[0] * u[2]])


def odometry_noise(x, u):
    return np.array([[u[0] * cos(x[2]), 0.0], [u[0] * sin(x[2]), 0.0], [0.0, u[0]]])


def sight(x, row):
    """Range and bearing. The row holds the landmark, and how far ahead the sensor sits."""
    dx, dy = row[0] - x[0] - row[2] * cos(x[2]), row[1] - x[1] - row[2] * sin(x[2])
    return np.array([hypot(dx, dy), atan2(dy, dx) - x[2]])


def _robot(table: np.ndarray, woods: bool) -> Recording:
    truth = table[:, 8:]
    ends = np.append(table[1:, 0] > 0, True) & ~np.isnan(truth[:, 0])

    def judge(states, covariances):
        errors = (states - truth)[ends]
        errors[:, 2] = (errors[:, 2] + pi) % (2 * pi) - pi
        weighed = np.linalg.solve(covariances[ends], errors[:, :, None])[:, :, 0]
        return sqrt(2 * np.mean(errors[:, :2] ** 2)), np.mean(errors * weighed)

    hand = [(0.00442, 0.00819), (0.0009, 0.000671)] if woods else [(0.01, 0.01), (0.01, 0.0025)]
    given = {"f": drive, "h": sight, "E": odometry_noise, "x0": truth[0], "P0": 0.01, "angles": [1]}
    given |= {"z": table[:, 6:8].copy(), "u": table[:, :3].copy(), "source": table[:, 3]}
    given["context"] = np.column_stack([table[:, 4:6], np.full(len(table), 0.219016 * woods)])
    return Recording(given | _values(*hand), judge, np.inf if woods else 5.0)


def discharge(x, u):
    """The state is the polarisation voltage and the charge, and u the step's length and current."""
    kept = exp(-u[0] / 8.8183)
    return np.array([kept * x[0] + 0.009953 * (1 - kept) * u[1], x[1] + u[1] * u[0] / 7200])


def _battery(table: np.ndarray, curve: np.ndarray) -> Recording:
    known = curve[curve[:, 0] >= 0.05]
    terms, (low, high) = tuple(np.polyfit(*known.T, 9)), known[[0, -1], 0]

    def terminal(x, amperes):
        charge, volts, slope = min(max(x[1], low), high), 0.0, 0.0
        for term in terms:
            volts, slope = volts * charge + term, slope * charge + volts
        return np.array([volts + slope * (x[1] - charge) + x[0] + 0.070248 * amperes[0]])

    def judge(states, covariances):
        squares = (states[300:, 1] - table[300:, 3]) ** 2
        return 100 * sqrt(squares.mean()), np.mean(squares / covariances[300:, 1, 1])

    given = {"f": discharge, "h": terminal, "x0": [0, 0.6], "P0": np.array([5e-5, 0.05])}
    given |= {"z": table[:, 2:3].copy(), "u": table[:, :2].copy(), "context": table[:, 1:2].copy()}
    return Recording(given | _values((1e-6, 1e-5), (0.06,)), judge)


def turn(x, u):
    """Gravity in the body's frame, after 10 ms at the gyro's rates."""
    a, b, c = -0.01 * u[0], -0.01 * u[1], -0.01 * u[2]
    angle = max(sqrt(a * a + b * b + c * c), 1e-12)
    across = np.array([b * x[2] - c * x[1], c * x[0] - a * x[2], a * x[1] - b * x[0]])
    along = (a * x[0] + b * x[1] + c * x[2]) * 2 * (sin(angle / 2) / angle) ** 2
    return cos(angle) * x + sin(angle) / angle * across + along * np.array([a, b, c])


def gyro_noise(x, u):
    return 0.01 * np.array([[0.0, -x[2], x[1]], [x[2], 0.0, -x[0]], [-x[1], x[0], 0.0]])


def gravity(x, row):
    return x


def _tilt(table: np.ndarray) -> Recording:
    truth = table[:, 6:]

    def judge(states, covariances):
        across = np.linalg.norm(np.cross(states, truth), axis=1)
        squares = np.arctan2(across, (states * truth).sum(axis=1)) ** 2
        claimed = np.trace(covariances, axis1=1, axis2=2) / 96
        return np.degrees(sqrt(squares.mean())), np.mean(squares / claimed)

    given = {"f": turn, "h": gravity, "E": gyro_noise, "x0": table[0, 3:6], "P0": 0.01}
    given |= {"z": table[:, 3:6].copy(), "u": table[:, :3].copy()}
    given["context"] = np.zeros((len(table), 1))
    return Recording(given | _values([0.09] * 3, [24.0] * 3), judge)


def _values(q: Any, r: Any) -> dict[str, np.ndarray]:
    return {"Q": np.diag(q), "R": np.diag(r)}


def _no_shaping(x, u):
    return np.eye(len(x))


@cache
def _compiled(function: Callable[..., Any]) -> Any:
    """With one signature for all, the filter is compiled once."""
    vector = numba.float64[::1]
    result = numba.float64[:, ::1] if function in _SHAPINGS else vector
    return numba.cfunc(result(vector, vector))(function)


_SHAPINGS = (odometry_noise, gyro_noise, _no_shaping)


@numba.njit
def _jacobian(function, x, row):
    value = function(x, row).copy()
    slopes = np.empty((len(value), len(x)))
    for j in range(len(x)):
        near = x.copy()
        near[j] += 1e-7
        change = function(near, row) - value
        for i in range(len(value)):
            slopes[i, j] = ((change[i] + pi) % (2 * pi) - pi) / 1e-7
    return value, slopes


@numba.njit
def _ekf(f, h, E, z, u, context, x, P, Q, R, wraps, gate):
    states, covariances = np.empty((len(z), len(x))), np.empty((len(z), len(x), len(x)))
    for k in range(len(z)):
        shaping = E(x, u[k])
        x, F = _jacobian(f, x, u[k])
        P = F @ P @ F.T + shaping @ Q @ shaping.T
        if not np.isnan(z[k, 0]):
            expected, H = _jacobian(h, x, context[k])
            y = z[k] - expected
            y = np.where(wraps, (y + pi) % (2 * pi) - pi, y)
            weight = np.linalg.inv(H @ P @ H.T + R)
            if y @ weight @ y <= gate**2:
                K = P @ H.T @ weight
                kept = np.eye(len(x)) - K @ H
                x, P = x + K @ y, kept @ P @ kept.T + K @ R @ K.T
        for i in range(len(x)):
            states[k, i] = x[i]
            for j in range(len(x)):
                covariances[k, i, j] = P[i, j]
    return states, covariances
