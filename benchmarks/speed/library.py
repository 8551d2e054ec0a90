"""The library beside statsmodels and filterpy, and how its cost grows with records and models."""

import tracemalloc

import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks._table import Table
from benchmarks.accuracy.trials import one_pass
from benchmarks.speed.timing import race
from mdm_core import Estimator, fit
from mdm_core._arrays import weighted_total
from mdm_core.examples import Example, Simulator, Stretch, simulate, tracker
from tests.support.baselines import statsmodels_fit, written_out

TRACKER = tracker(dt=0.1, q=1, r=9, samples=100_000)


def against_statsmodels(rounds: int) -> Table:
    batch = simulate(TRACKER, 0)
    *ours, theirs = race(
        rounds,
        "statsmodels",
        lambda: one_pass(TRACKER.spec, **batch),
        lambda: fit(TRACKER.spec, **batch),
        lambda: statsmodels_fit(TRACKER, batch, start=np.ones(2)),
    )
    table = Table(
        f"A tracker's record of {TRACKER.samples:,} samples",
        ["", "ms", "times as fast as statsmodels", "target"],
        "Ours include intervals and warnings. statsmodels searches from q = r = 1 and returns the "
        "parameters alone.",
    )
    for label, seconds, target in zip(("one pass", "fit"), ours, (40, 5), strict=True):
        ratio = theirs / seconds
        table.add(label, 1e3 * seconds, f"{ratio:.0f}", f"≥ {target}", met=ratio >= target)
    table.add("statsmodels", 1e3 * theirs, 1, "")
    return table


def against_filterpy(rounds: int, count: int = 10_000) -> Table:
    simulator, spec = Simulator(TRACKER, 0), written_out(TRACKER)
    F, H = (np.array(spec["model"][key]) for key in "FH")
    kalman = KalmanFilter(dim_x=2, dim_z=1)
    kalman.F, kalman.H = F, H
    kalman.Q, kalman.R = (weighted_total(TRACKER.truth, each) for each in (TRACKER.Q, TRACKER.R))
    z = simulator.take(count)["z"]
    readings, rng = z[:, 0].tolist(), np.random.default_rng(0)
    # No two samples share their matrices, so nothing can be reused.
    own = {key: M * (1 + 1e-9 * rng.normal(size=(count, 1, 1))) for key, M in (("F", F), ("H", H))}

    def filter_steps() -> None:
        for reading in readings:
            kalman.predict()
            kalman.update(reading)

    def single_updates(stamped: bool, **options: int) -> None:
        estimator = Estimator(TRACKER.spec | options)
        for k, reading in enumerate(readings):
            estimator.update(reading, t=0.1 * k if stamped else None)

    contenders = {
        "update, one sample": (lambda: single_updates(False), 1.0),
        "update, one stamped sample": (lambda: single_updates(True), 1.0),
        "update, one sample, window 10": (lambda: single_updates(False, window=10), 1.0),
        "update, a batch with F and H per sample": (
            lambda: Estimator(spec).update(z, **own),
            1 / 3,
        ),
    }
    *ours, theirs = race(rounds, "filterpy", *(job for job, _ in contenders.values()), filter_steps)
    table = Table(
        f"Cost per sample over a tracker's first {count:,}, warm-up included",
        ["", "µs", "share of a filterpy step", "target"],
    )
    for (label, (_, target)), seconds in zip(contenders.items(), ours, strict=True):
        share = seconds / theirs
        table.add(
            label, 1e6 * seconds / count, f"{share:.2f}", f"≤ {target:.2f}", met=share <= target
        )
    table.add("filterpy predict and update", 1e6 * theirs / count, 1, "")
    warm = Estimator(TRACKER.spec)
    warm.update(z)
    (seconds,) = race(rounds, "estimate", lambda: [warm.estimate() for _ in range(100)])
    table.add("one estimate, for comparison", 1e4 * seconds, "", "")
    return table


def scaling(rounds: int) -> Table:
    table = Table(
        "Ten times the samples",
        ["", "samples", "ms", "ms for ten times", "ratio", "target"],
    )
    for label, estimate, settings, count in (
        ("one pass", one_pass, {}, 100_000),
        ("one pass, ordinary, L = 10", one_pass, {"method": "ordinary", "window": 10}, 100_000),
        ("fit", fit, {}, 100_000),
        ("weighted, L = 5", fit, {"method": "weighted", "window": 5}, 5_000),
    ):
        spec, z = TRACKER.spec | settings, simulate(TRACKER, 0, samples=10 * count)["z"]
        jobs = [lambda part=part, f=estimate, s=spec: f(s, z=part) for part in (z[:count], z)]
        short, long = race(rounds, label, *jobs)
        cells = f"{count:,}", 1e3 * short, 1e3 * long, f"{long / short:.1f}", "≤ 11"
        table.add(label, *cells, met=long <= 11 * short)
    return table


def memory() -> Table:
    table = Table("Memory in bytes", ["", "10,000 samples", "100,000", "target"])
    estimator, simulator, sizes = Estimator(TRACKER.spec), Simulator(TRACKER, 0), []
    for count in (10_000, 90_000):
        estimator.update(**simulator.take(count - 1_000))
        largest = 0
        for reading in simulator.take(1_000)["z"]:  # samples that wait are part of the state
            estimator.update(reading)
            largest = max(largest, len(estimator.to_bytes()))
        sizes.append(largest)
    table.add("a two-state stream's state", *sizes, "< 10,000", met=max(sizes) < 10_000)

    peaks = []
    for count in (10_000, 100_000):
        batch = simulate(TRACKER, 0, samples=count)
        tracemalloc.start()
        fit(TRACKER.spec | {"method": "weighted", "window": 5}, **batch)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    table.add("peak of a weighted fit", *peaks, "≤ 11 times", met=peaks[1] <= 11 * peaks[0])
    return table


def coupled_example() -> Example:
    """15 states and 9 channels with a variance each, coupled so that no axis splits off."""
    rng = np.random.default_rng(0)
    F = 0.98 * np.linalg.qr(rng.normal(size=(15, 15)))[0]
    H, each = rng.normal(size=(9, 15)) / 3, np.eye(24)[:, :, None] * np.eye(24)
    spec = {"model": {"F": F.tolist(), "H": H.tolist()}}
    Q, R, stretch = each[:, :15, :15], each[:, 15:, 15:], lambda _: Stretch(F, H, 0.0, {})
    return Example("coupled", spec, rng.uniform(0.5, 2, 24), Q, R, stretch, samples=20_000)


def large_model(rounds: int) -> Table:
    example = coupled_example()
    simulator, estimator = Simulator(example, 0), Estimator(example.spec)
    first, later = (simulator.take(example.samples) for _ in range(2))
    estimator.update(**first)
    state, estimate = estimator.to_bytes(), estimator.estimate()
    seconds = race(
        rounds,
        "15 states",
        lambda: Estimator(example.spec).update(**first),
        lambda: Estimator.from_bytes(state).update(**later),
        lambda: Estimator.from_bytes(state).estimate(),
    )
    off = np.max(np.abs(estimate.alpha - example.truth) / np.sqrt(np.diag(estimate.covariance)))
    table = Table("15 states, 9 channels and 24 parameters, all coupled", ["", "measured"])
    table.add(f"µs per sample, the first {example.samples:,}", 1e6 * seconds[0] / example.samples)
    table.add(f"µs per sample, the next {example.samples:,}", 1e6 * seconds[1] / example.samples)
    table.add("ms to load the state and estimate", 1e3 * seconds[2])
    table.add("bytes of state", len(state))
    table.add("worst error, in standard errors (target ≤ 4)", f"{off:.1f}", met=off <= 4)
    return table


def boundary_fit(rounds: int, samples: int = 20_000) -> Table:
    """A walk and a bank of Gauss-Markov states, of which the data shows only a few."""
    F, H = np.diag([1, *np.exp(-(3.0 ** -np.arange(1, 8)))]), np.ones((1, 8))
    spec, each = {"model": {"F": F.tolist(), "H": H.tolist()}}, np.eye(9)[:, :, None] * np.eye(9)
    truth = np.array([1e-6, 0, 0, 0, 4e-4, 2e-4, 0, 0, 1])
    Q, R, stretch = each[:, :8, :8], each[:, 8:, 8:], lambda _: Stretch(F, H, 0.0, {})
    batch = simulate(Example("bank", spec, truth, Q, R, stretch, samples=samples), 0)
    (seconds,) = race(rounds, "8 states", lambda: fit(spec, **batch))
    cost, zeros = 1e6 * seconds / samples, sum(p.value == 0 for p in fit(spec, **batch).parameters)
    table = Table(
        f"fit of 8 coupled states and 9 parameters, {samples:,} samples", ["", "measured"]
    )
    table.add("parameters at their boundary", zeros)
    table.add("µs per sample (target < 200)", cost, met=cost < 200)
    return table
