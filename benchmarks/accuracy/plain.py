"""A plain Kalman filter given `filter`, beside the best one; `comparison` beside a simulation."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from benchmarks._table import Table
from benchmarks.accuracy.terms import DATA
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimate, fit

RUNS = 5
SAMPLES = 20_000
DRIFT = 0.002
MOST_LOSS = 1.10
NEES_RANGE = 0.5, 2.0
_SETTLING = 0.05  # of a record, which is not scored

Rng = np.random.Generator
Simulation = Callable[[Rng, int], np.ndarray]


def chain(order: int, dt: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """F, and Q for a unit of noise on the last state."""
    left = np.arange(order)[::-1]
    factorial = np.array([1.0, 1.0, 2.0])[left]
    power = left[:, None] + left + 1
    F = sum(np.eye(order, k=k) * dt**k / max(k, 1) for k in range(order))
    return F, dt**power / power / np.outer(factorial, factorial)


@njit(cache=True)
def run_plain(z: np.ndarray, F: np.ndarray, Q: np.ndarray, r: float) -> np.ndarray:
    """The textbook filter, reading the first state. Rows: prediction, estimate, variances."""
    n, out = len(F), np.empty((4, len(z)))
    x, P, moved, half = np.zeros(n), np.eye(n) * 1e6 * r, np.zeros(n), np.zeros((n, n))
    x[0] = z[~np.isnan(z)][0]
    for k in range(len(z)):
        half[:], moved[:] = 0.0, 0.0
        for a in range(n):
            for b in range(n):
                moved[a] += F[a, b] * x[b]
                for c in range(n):
                    half[a, c] += F[a, b] * P[b, c]
        for a in range(n):
            x[a] = moved[a]
            for b in range(a + 1):
                P[a, b] = Q[a, b]
                for c in range(n):
                    P[a, b] += half[a, c] * F[b, c]
                P[b, a] = P[a, b]
        out[0, k], out[2, k] = x[0], P[0, 0] + r
        if not np.isnan(z[k]):
            moved[:] = P[0]
            for a in range(n):
                x[a] += moved[a] / out[2, k] * (z[k] - out[0, k])
                for b in range(n):
                    P[a, b] -= moved[a] * moved[b] / out[2, k]
        out[1, k], out[3, k] = x[0], P[0, 0]
    return out


def error_of(z: np.ndarray, truth: np.ndarray | None, Q: np.ndarray, r: float) -> float:
    """The RMS error of a plain filter; without the truth, that of its predictions."""
    predicted, filtered, *_ = run_plain(z, chain(len(Q))[0], np.ascontiguousarray(Q), r)
    errors = predicted - z if truth is None else filtered - truth
    return float(np.sqrt(np.nanmean(errors[max(int(_SETTLING * len(z)), 4) :] ** 2)))


def least_error(z: np.ndarray, truth: np.ndarray | None, order: int) -> float:
    """Search q/r with the truth."""

    def error(octave: float) -> float:
        return error_of(z, truth, chain(order)[1] * 4.0 ** (order * octave), 1.0)

    best = min(range(-16, 11), key=error)
    return float(minimize_scalar(error, bounds=(best - 1, best + 1), options={"xatol": 0.05}).fun)


def white(rng: Rng, count: int) -> np.ndarray:
    return rng.normal(size=count)


def with_gaps(rng: Rng, count: int) -> np.ndarray:
    return np.where(rng.random(count) < 0.3, np.nan, white(rng, count))


def markov(variance: float, time: float) -> Simulation:
    pole = np.exp(-1 / time)
    return lambda rng, n: lfilter([np.sqrt(variance * (1 - pole**2))], [1, -pole], white(rng, n))


def walk(q: float, order: int = 1) -> Simulation:
    return lambda rng, n: lfilter([np.sqrt(q)], np.poly(np.ones(order)), white(rng, n))


def sine(amplitude: float, period: float) -> Simulation:
    return lambda rng, n: amplitude * np.sin(2 * np.pi * (np.arange(n) / period + rng.random()))


def steps(size: float, every: int) -> Simulation:
    return lambda rng, n: np.cumsum(size * white(rng, n) * (np.arange(n) % every == every // 2))


def kicks(size: float, every: int) -> Simulation:
    return lambda rng, n: np.cumsum(steps(size, every)(rng, n))


def both(first: Simulation, second: Simulation) -> Simulation:
    return lambda rng, n: first(rng, n) + second(rng, n)


def sawtooth(rng: Rng, count: int) -> np.ndarray:
    return (np.arange(count) + rng.integers(700)) % 700 * 0.05


def on_and_off(rng: Rng, count: int) -> np.ndarray:
    """A heater: the temperature goes after a setting that is switched at random."""
    return lfilter([0.05], [1, -0.95], 20.0 * (np.cumsum(rng.random(count) < 1 / 300) % 2))


def _preset(name: str, **fields: Any) -> dict[str, Any]:
    return {"model": {"preset": name, "dt": 1}, **fields}


class Case(NamedTuple):
    spec: dict[str, Any]
    signal: Simulation
    noise: Simulation = white
    sensor: bool = False  # whether the wander is the sensor's, so that the covariance is judged


_AUTO, _LEVEL, _TRACKER = map(_preset, ("auto", "level", "constant_velocity"))
_WANDERING, _NAMED = both(white, markov(1, 20)), {"terms": ["correlated"]}
CASES = {
    "returns to its mean, auto": Case(_AUTO, markov(10, 20)),
    "returns to its mean, level": Case(_LEVEL, markov(10, 20)),
    "sine of period 500, auto": Case(_AUTO, sine(5, 500)),
    "sine of period 500, level": Case(_LEVEL, sine(5, 500)),
    "sine of period 20, level": Case(_LEVEL, sine(5, 20)),
    "weak sine of period 16, level": Case(_LEVEL, sine(1, 16)),
    "sine, 30% missing, auto": Case(_AUTO, sine(12, 230), with_gaps),
    "square wave, auto": Case(_AUTO, lambda rng, n: 10 * np.sign(sine(1, 250)(rng, n))),
    "sine with its period named": Case(_LEVEL | {"periods": [500]}, sine(5, 500)),
    "steps of 20, level": Case(_LEVEL, steps(20, 500)),
    "steps of 20, auto": Case(_AUTO, steps(20, 500)),
    "steps of 4, auto": Case(_AUTO, steps(4, 500)),
    "steps of 20, tracker": Case(_TRACKER, steps(20, 500)),
    "kicks of 5, tracker": Case(_TRACKER, kicks(5, 500)),
    "kicks of 1, tracker": Case(_TRACKER, kicks(1, 500)),
    "kicks of 2, auto": Case(_AUTO, kicks(2, 500)),
    "sawtooth, auto": Case(_AUTO, sawtooth),
    "heater, auto": Case(_AUTO, on_and_off),
    "ramp, auto": Case(_AUTO, lambda rng, n: 0.01 * np.arange(n)),
    "sensor wanders, term named": Case(_LEVEL | _NAMED, walk(1e-3), _WANDERING, True),
    "sensor wanders, time given": Case(
        _LEVEL | {"correlation_time": 20}, walk(1e-3), _WANDERING, True
    ),
    "sensor wanders, said so": Case(_LEVEL | {"wander": "sensor"}, walk(1e-3), _WANDERING, True),
    "sensor wanders, matrices": Case(
        {"model": {"F": [[1]], "H": [[1]]}, "correlation_time": 20}, walk(1e-3), _WANDERING, True
    ),
    "sensor wanders, tracker": Case(_TRACKER | _NAMED, walk(1e-7, 2), _WANDERING, True),
    "sensor wanders, 30% missing": Case(
        _LEVEL | _NAMED, walk(1e-3), both(with_gaps, markov(1, 20)), True
    ),
    "sensor wanders, steps": Case(_LEVEL | _NAMED, steps(20, 2000), _WANDERING, True),
    "right level": Case(_LEVEL, walk(1e-3)),
    "right tracker": Case(_TRACKER, walk(1e-4, 2)),
}


class Found(NamedTuple):
    loss: float  # RMS error over the best plain filter's
    nees: float
    passed: float  # the share of readings within `gate`
    ratios: list[float]  # `error_ratio` over the simulated one, for a Q too small and too large


def measure(case: Case, seed: int, samples: int, estimator: Callable[..., Estimate]) -> Found:
    rng = np.random.default_rng(seed)
    truth = case.signal(rng, samples)
    z = truth + case.noise(rng, samples)
    estimate = estimator(case.spec, z=z)
    assert estimate.filter
    Q, r = estimate.filter["Q"], estimate.filter["R"][0, 0]
    error, ratios = error_of(z, truth, Q, r), []
    for factor in (8.0 ** -len(Q), 8.0 ** len(Q)):
        current = {"Q": (factor * Q).tolist(), "R": [[r]]}
        comparison = estimator(case.spec | {"current": current}, z=z).comparison
        assert comparison
        ratios.append(comparison["error_ratio"] * error / error_of(z, truth, factor * Q, r))
    predicted, _, spread, claimed = run_plain(z, chain(len(Q))[0], Q, r)
    passed = np.mean(np.abs(z - predicted) < estimate.gate * np.sqrt(spread), where=~np.isnan(z))
    nees = error**2 / claimed[samples // 2 :].mean()
    return Found(error / least_error(z, truth, len(Q)), nees, passed, ratios)


# The columns of each recording. They are taken as evenly spaced.
RECORDINGS = {
    "nile.csv": [1],
    "co2.csv": [1],
    "tic_phase.txt": [0],
    "ocxo_frequency.txt": [0],
    "5071A_phase.txt.gz": [0],
    "gps_clocks.csv": [1, 2],
    "mpu6050_gyro.csv.gz": [1, 2, 3],
    "ship_track.csv": [1, 2],
    "machine_temperature_system_failure.csv": [1],
    "car_held_gps.csv": [1, 2],
    "adis16405_imu.csv.gz": [0, 1, 2, 3, 4, 5],
}


def recording(name: str) -> np.ndarray:
    """(channels, samples), of the first 100,000 rows."""
    options = {"delimiter": ",", "skip_header": 1} if ".csv" in name else {}
    z = np.genfromtxt(DATA / name, usecols=RECORDINGS[name], max_rows=100_000, ndmin=2, **options)
    return np.ascontiguousarray(z.T)


def prediction_loss(z: np.ndarray) -> tuple[str | None, float]:
    """The preset that "auto" chooses, and its plain filter's prediction error over the best."""
    estimate = fit(_AUTO, z)
    assert estimate.filter
    Q, r, centred = estimate.filter["Q"], estimate.filter["R"][0, 0], z - np.nanmedian(z)
    return estimate.preset, error_of(centred, None, Q, r) / least_error(centred, None, len(Q))


def run(runs: int) -> Iterator[Table]:
    yield simulated(runs)
    yield small_steps(20 * runs)
    if DATA.is_dir():
        yield recorded()


def step_in_a_drift(
    spec: dict[str, Any], size: float, seed: int, estimator: Callable[..., Estimate]
) -> tuple[bool, float]:
    """Whether `jumps` is raised, and how many standard errors the drift is from the truth."""
    rng, k = np.random.default_rng(seed), np.arange(3000)
    estimate = estimator(
        spec, z=DRIFT * k + size * (k >= rng.integers(500, 2500)) + white(rng, 3000)
    )
    drift = estimate.means[0]
    named = any(notice.code == "jumps" for notice in estimate.warnings)
    return named, (drift.value - DRIFT) / drift.std_error


def small_steps(runs: int) -> Table:
    table = Table(
        f"One small step beside a drift, {runs} records of 3,000 samples",
        ["spec", "estimator", "step / σ", "named", "drift's bias / error", "within two errors"],
        "Targets: a step is named in 90% of records and none in 98% of clean ones, and the drift "
        "is within two standard errors in 90%.",
    )
    for name, spec, label, estimator in (
        ("level with drift", _LEVEL | {"terms": ["drift"]}, "fit", fit),
        ("static with drift", _preset("static", terms=["drift"]), "one pass", one_pass),
        ("auto", _AUTO, "one pass", one_pass),
    ):
        for size in (0, 3, 5):
            found = [step_in_a_drift(spec, size, seed, estimator) for seed in progress(runs, name)]
            named, off = np.array(found).T
            covered = np.mean(abs(off) < 2)
            met = (named.mean() >= 0.9 if size else named.mean() <= 0.02) and covered >= 0.9
            figures = f"{named.mean():.1%}", f"{off.mean():+.2f}", f"{covered:.0%}"
            table.add(name, label, size, *figures, met=bool(met))
    return table


def recorded() -> Table:
    table = Table(
        'Predictions of a plain filter given `filter`, with the preset "auto"',
        ["recording", "column", "preset", "error / best"],
        f"Target: within {MOST_LOSS - 1:.0%} of the best q/r for that preset.",
    )
    for name, columns in RECORDINGS.items():
        for column, z in zip(columns, recording(name), strict=True):
            preset, loss = prediction_loss(z)
            table.add(name, column, preset, f"{loss:.3f}", met=loss <= MOST_LOSS)
    return table


def simulated(runs: int) -> Table:
    table = Table(
        f"A plain filter given `filter`, {runs} records of {SAMPLES:,} samples",
        ["case", "estimator", "error / best", "worst", "NEES", "within gate", "error_ratio / real"],
        f"Targets: a mean error within {MOST_LOSS - 1:.0%} of the best plain filter's, whose q/r "
        f"is searched with the truth; a NEES of {NEES_RANGE[0]} to {NEES_RANGE[1]} where the "
        "wander is the sensor's; and a mean `error_ratio` within 10% of the simulated one, for a "
        "filter that is about three times too slow, and one as much too fast.",
    )
    for name, case in CASES.items():
        for label, estimator in (("fit", fit), ("one pass", one_pass)):
            found = [measure(case, seed, SAMPLES, estimator) for seed in progress(runs, name)]
            loss, nees, passed, ratios = (np.array(column) for column in zip(*found, strict=True))
            met = loss.mean() <= MOST_LOSS and (np.abs(ratios.mean(axis=0) - 1) <= 0.1).all()
            met &= not case.sensor or NEES_RANGE[0] <= nees.mean() <= NEES_RANGE[1]
            figures = (f"{figure:.2f}" for figure in (loss.mean(), loss.max(), nees.mean()))
            compared = ", ".join(f"{ratio:.2f}" for ratio in ratios.mean(axis=0))
            table.add(name, label, *figures, f"{passed.mean():.2%}", compared, met=bool(met))
    return table
