"""An exported filter under correlated noise, and the checks of raw readings on clean data."""

import json
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import lfilter

from benchmarks._table import Table
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import export

RUNS = 1000
SAMPLES = 100_000
# The walk's q, and the Gauss-Markov noise's variance and time constant, beside white noise of 1.
SENSORS = [(1e-3, 1.0, 20), (1e-4, 0.25, 50), (1e-6, 0.04, 150)]


def steady_errors(config: dict, q: float, variance: float, time: float) -> tuple[float, float]:
    """Return a filter's mean square error in the level, on the true sensor, and what it claims."""
    F, H, Q, R = (np.array(config[name]) for name in "FHQR")
    # A constant, such as a drift, is known exactly in the end.
    keep = np.flatnonzero(np.diag(Q))
    F, H, Q = F[np.ix_(keep, keep)], H[:, keep], Q[np.ix_(keep, keep)]
    P = solve_discrete_are(F.T, H.T, Q, R)
    gain = (P @ H.T / (H @ P @ H.T + R))[:, 0]
    n, decay = len(F), np.exp(-1 / time)
    correct = np.eye(n) - np.outer(gain, H)
    # The filter's state less the true level, then the true Gauss-Markov noise.
    move = np.block([[correct @ F, decay * gain[:, None]], [np.zeros((1, n)), decay]])
    kicks = np.array([[*-correct[:, 0], 0], [*gain, 1], [*gain, 0]]).T
    spread = solve_discrete_lyapunov(move, kicks * [q, variance * (1 - decay**2), 1] @ kicks.T)
    return spread[0, 0], (correct @ P)[0, 0]


def filters(runs: int) -> Table:
    table = Table(
        f"The filterpy export of a level with correlated noise, from {runs} records of {SAMPLES:,}",
        [
            "q, variance, time",
            "terms",
            "error over the true filter's",
            "worst",
            "claimed over real",
        ],
        "Steady-state errors, as standard deviations; means over the records. Target with terms: "
        "within 5% of the true filter's.",
    )
    for sensor in SENSORS:
        q, variance, time = sensor
        decay = np.exp(-1 / time)
        true = {"F": np.diag([1, decay]), "H": [[1, 1]], "R": [[1]]}
        least = steady_errors(true | {"Q": np.diag([q, variance * (1 - decay**2)])}, *sensor)[0]
        for terms in ("auto", None):
            spec, errors = {"model": {"preset": "level", "dt": 1}, "terms": terms}, []
            for seed in progress(runs, f"{sensor}, {terms}"):
                steps, kicks, z = np.random.default_rng(seed).normal(size=(3, SAMPLES))
                z += np.sqrt(q) * steps.cumsum()
                z += lfilter([np.sqrt(variance * (1 - decay**2))], [1, -decay], kicks)
                config = json.loads(export(spec, one_pass(spec, z=z), "filterpy").text)
                errors.append(steady_errors(config, *sensor))
            real, claimed = np.sqrt(np.array(errors).T / least)
            figures = (f"{x:.3f}" for x in (real.mean(), real.max(), np.mean(claimed / real)))
            table.add(
                str(sensor)[1:-1], terms or "none", *figures, met=terms and real.mean() < 1.05
            )
    return table


def _imu(rng: np.random.Generator) -> np.ndarray:
    steps, noise = rng.normal(size=(2, 1000, 6)) * np.repeat([2e-3, 2e-2], 3)
    down = rng.normal(size=3)
    return np.r_[rng.normal(0, 0.02, 3), 9.81 * down / np.linalg.norm(down)] + (
        noise + 0.02 * steps.cumsum(axis=0)
    )


def _walk(rng: np.random.Generator, order: int, axes: int = 1) -> np.ndarray:
    truth, noise = rng.normal(size=(2, 1000, axes))
    for _ in range(order):
        truth = 0.3 * truth.cumsum(axis=0)
    return truth + noise + rng.uniform(-100, 100, axes)


CLEAN = {
    "an IMU at rest, at any tilt": ({"preset": "imu", "dt": 0.01}, _imu),
    "a level, rounded to half its noise": (
        {"preset": "level"},
        lambda g: (2 * _walk(g, 1)).round(),
    ),
    "a track in metres": ({"preset": "constant_velocity", "axes": 2}, lambda g: _walk(g, 2, 2)),
    "a clock's phase in nanoseconds": ({"preset": "clock"}, lambda g: _walk(g, 1)),
}


def false_alarms(runs: int) -> Table:
    table = Table(
        f"Warnings on {runs:,} clean records of 1,000 samples, of the kinds that slips concern",
        ["record", "a slip is named", "any but at_boundary"],
        "Target: under 2%.",
    )
    for label, (model, simulate) in CLEAN.items():
        shares = np.zeros(2)
        for seed in progress(runs, label):
            found = one_pass({"model": model}, z=simulate(np.random.default_rng(seed))).warnings
            raw = ("quantized", "stuck_values")  # the other slips name a flag
            shares[0] += any(w.code in raw or "--" in w.message for w in found) / runs
            shares[1] += any(w.code != "at_boundary" for w in found) / runs
        table.add(label, *(f"{share:.1%}" for share in shares), met=shares[1] < 0.02)
    return table


def run(runs: int) -> Iterator[Table]:
    yield filters(max(runs // 50, 2))
    yield false_alarms(runs)
