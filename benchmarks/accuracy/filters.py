"""Bias and coverage with offsets, an input bias, a cycle, a radar, HDOP and a nonlinear robot."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks._table import Table
from benchmarks.accuracy import robot
from benchmarks.accuracy.coverage import HIGHEST, LOWEST
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimate, examples, fit, fit_nonlinear

RUNS = 400
SAMPLES = 2000
MOST_BIAS = 3  # Monte-Carlo errors


class Case(NamedTuple):
    spec: dict[str, Any] | None  # None for the nonlinear model
    truth: list[float]  # the parameters, then the means that can be told
    record: Callable[[int, int], dict[str, Any]]  # from a seed and a length


def three_sensors(seed: int, count: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    level = np.cumsum(0.1 * rng.normal(size=(count, 1)), axis=0)
    return {"z": level + np.array([0, 5, -12]) + rng.normal(size=(count, 3)) * [1, 0.5, 2]}


def barometer(seed: int, count: int, dt: float = 0.1) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    acceleration = np.sin(0.05 * np.arange(count))
    speed = dt * np.cumsum(acceleration)
    height = dt * np.cumsum(speed - dt * acceleration / 2)
    measured = acceleration + 0.2 + 0.5 * rng.normal(size=count)
    return {"z": height + 0.3 * rng.normal(size=count), "u": measured}


def daily_cycle(seed: int, count: int, dt: float = 600) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    cycle = 5 * np.sin(2 * np.pi * (np.arange(count) * dt / 86400 + rng.random()))
    level = np.cumsum(np.sqrt(1e-5 * dt) * rng.normal(size=count))
    return {"z": 20 + level + cycle + 0.5 * rng.normal(size=count)}


def _wander(seed: int, count: int, dt: float, q: float) -> np.ndarray:
    """Two axes of nearly constant velocity, which start and end at zero."""
    axis = examples.tracker(dt, q, 0.0, count)
    path = np.hstack([examples.simulate(axis, 2 * seed + i + 10**6)["z"] for i in range(2)])
    return path - np.linspace(path[0], path[-1], count)


def radar(seed: int, count: int) -> dict[str, Any]:
    """The target passes 20 km west of the radar, so its bearing crosses ±π."""
    x, y = (np.linspace([-2e4, 1e4], [-2e4, -1e4], count) + _wander(seed, count, 0.1, 4)).T
    noise = np.random.default_rng(seed).normal(size=(2, count))
    bearing = np.angle((x + 1j * y) * np.exp(0.002j * noise[1]))
    return {"z": np.column_stack([np.hypot(x, y) + 10 * noise[0], bearing])}


def fixes(seed: int, count: int) -> dict[str, Any]:
    """At 100 m/s along the equator and across the date line, with an HDOP from about 0.5 to 4."""
    rng = np.random.default_rng(seed)
    hdop = 1.4 * np.exp(lfilter([0.15], [1, -0.95], rng.normal(size=count)))
    metres = _wander(seed, count, 1.0, 0.05) + rng.normal(size=(count, 2)) * hdop[:, None] * [2, 3]
    metres[:, 1] += 100 * (np.arange(count) - count / 2)
    latitude, longitude = np.degrees(metres / [6335439.3, 6378137.0]).T
    return {"z": np.column_stack([latitude, longitude % 360 - 180]), "sigma": hdop}


def wheeled_robot(seed: int, count: int) -> dict[str, Any]:
    """Records take the two wrong guesses in turn. They are half as long, as the filter is slow."""
    (_, u, z), (q_factor, r_factor) = robot.drive(seed, count // 2), robot.GUESSES[seed % 2]
    return {"z": z, "u": u, "Q": q_factor * robot.Q, "R": r_factor * robot.R}


_LIFT = {"F": [[1, 0.1], [0, 1]], "G": [[0.005], [0.1]], "E": [[0.005], [0.1]], "H": [[1, 0]]}
_TRACK = {"preset": "constant_velocity", "axes": 2}
CASES = {
    "three sensors with offsets": Case(
        {"model": {"F": [[1]], "H": [[1], [1], [1]]}, "terms": ["offset"]},
        [0.01, 1, 0.25, 4],
        three_sensors,
    ),
    "barometer, biased accelerometer": Case(
        {"model": _LIFT, "terms": ["input_bias"]}, [0.25, 0.09, 0.2], barometer
    ),
    "daily cycle": Case(
        {"model": {"preset": "level", "dt": 600}, "periods": [86400]}, [1e-5, 0.25], daily_cycle
    ),
    "radar across ±π": Case(
        {"model": _TRACK | {"dt": 0.1}, "coordinates": "polar"}, [4, 4, 100, 4e-6], radar
    ),
    "fixes with HDOP": Case(
        {"model": _TRACK | {"dt": 1}, "coordinates": "geodetic"}, [0.05, 0.05, 4, 9], fixes
    ),
    "wheeled robot": Case(None, list(robot.TRUTH), wheeled_robot),
}


class Found(NamedTuple):
    names: list[str]
    bias: np.ndarray  # as a share of the truth
    errors: np.ndarray  # the bias in Monte-Carlo errors
    coverage: np.ndarray
    warned: float  # the share of records with any warning but at_boundary


def measure(case: Case, runs: int, samples: int = SAMPLES, whole: bool = False) -> Found:
    """Estimate in one pass, or with `fit` if `whole`."""
    values, intervals, warned = [], [], 0
    for seed in progress(runs, case.record.__name__):
        estimate = _estimate(case, case.record(seed, samples), whole)
        means = [mean for mean in estimate.means if mean.value is not None]
        values.append([*estimate.alpha, *(mean.value for mean in means)])
        intervals.append([each.interval for each in (*estimate.parameters, *means)])
        warned += any(notice.code != "at_boundary" for notice in estimate.warnings)
    off, (low, high) = np.array(values) - case.truth, np.moveaxis(np.array(intervals), 2, 0)
    return Found(
        [each.name for each in (*estimate.parameters, *means)],
        off.mean(axis=0) / case.truth,
        off.mean(axis=0) / off.std(axis=0, ddof=1) * np.sqrt(runs),
        ((low <= case.truth) & (case.truth <= high)).mean(axis=0),
        warned / runs,
    )


def _estimate(case: Case, record: dict[str, Any], whole: bool) -> Estimate:
    if case.spec is None:
        return fit_nonlinear(robot.move, robot.sense, x0=robot.START, **record, **robot.JACOBIANS)
    return (fit if whole else one_pass)(case.spec, **record)


def run(runs: int) -> Iterator[Table]:
    table = Table(
        f"Filters that are not linear, zero-mean and steady, {SAMPLES:,} samples a record",
        ["case", "estimator", "runs", "warned", "", "bias", "bias / error", "coverage"],
        f"Targets: a bias of at most {MOST_BIAS} Monte-Carlo errors, and a coverage of "
        f"{LOWEST:.0%} to {HIGHEST:.1%}. The robot's records are half as long, and its guesses of "
        "Q and R are wrong by 100 times, in opposite directions.",
    )
    for name, case in CASES.items():
        count = runs if case.spec else max(runs // 2, 2)
        for label in ("one pass", "fit") if case.spec else ("fit_nonlinear",):
            found = measure(case, count, whole=label == "fit")
            first = name, label, count, f"{found.warned:.1%}"
            for what, bias, errors, covered in zip(*found[:4], strict=True):
                met = abs(errors) <= MOST_BIAS and LOWEST <= covered <= HIGHEST
                table.add(*first, what, f"{bias:+.1%}", f"{errors:+.1f}", f"{covered:.1%}", met=met)
                first = "", "", "", ""
    yield table
