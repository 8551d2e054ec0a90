"""Many short tracks: bias and coverage, cars against the truth, and speed."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx
import numpy as np
from scipy.optimize import minimize

from benchmarks._table import Table
from benchmarks.accuracy.coverage import HIGHEST, LOWEST
from benchmarks.accuracy.trials import one_pass, progress
from mdm_core import Estimate, fit
from tests.support.http import connect, ok
from tests.support.servers import Service
from tests.support.tracks import (
    PERIOD,
    SPEC,
    TRUTH,
    filter_tracks,
    frames,
    motion_noise,
    simulate_tracks,
)

RUNS = 400
MOST_BIAS = 3  # Monte-Carlo errors
MOST_OVER_BEST, MOST_TIME = 1.03, 5
CARS = Path(__file__).parents[3] / "shared" / "data" / "truth" / "cars.csv.gz"
PLANE = {"model": {"preset": "constant_velocity", "axes": 2}}
# All tracks begin within 20 frames, so that a record takes few requests.
CASES = {
    "5 samples": partial(simulate_tracks, 600, 5, begin_within=20),
    "3 to 30, 15% missed": partial(simulate_tracks, 200, (3, 30), missed=0.15, begin_within=20),
    "with scale": partial(simulate_tracks, 200, (3, 30), missed=0.15, scaled=True),
    "q and r differ": partial(simulate_tracks, 200, 50, differ=0.5),
    "12 long, q and r differ": partial(simulate_tracks, 12, 600, differ=0.3),
}
OVER_HTTP = list(CASES)[:2]


def run(runs: int) -> Iterator[Table]:
    table = Table(
        "Simulated tracks: bias, and coverage of the 95% intervals",
        ["tracks", "by", "runs", "bias of q, r (%)", "coverage of q, r (%)", "warned (%)"],
        f"Target: a bias within {MOST_BIAS} Monte-Carlo errors or 1%, and a coverage of "
        f"{LOWEST:.0%} to {HIGHEST:.1%}. Where tracks differ, each has log-normal factors of "
        "its own, and the truth is the mean of all tracks that might have come.",
    )
    for case in CASES:
        _judge(table, case, "fit", partial(fit, SPEC), runs)
        _judge(table, case, "one pass", partial(one_pass, SPEC), runs)
    with TemporaryDirectory() as folder, Service(folder) as service, connect(service.url) as http:
        for case in OVER_HTTP:
            _judge(table, case, "HTTP, by frame", partial(over_http, http), max(runs // 2, 2))
    yield table
    if CARS.exists():
        yield cars()
    yield _speed(min(250 * runs, 100_000))


def over_http(http: httpx.Client, **record: Any) -> Estimate:
    ok(http.put("/v1/streams/tracks", json=SPEC), 201)
    for frame in frames(record):
        body = {name: column.tolist() for name, column in frame.items()}
        ok(http.post("/v1/streams/tracks/measurements", json=body))
    estimate = Estimate.from_dict(ok(http.get("/v1/streams/tracks/estimate")))
    http.delete("/v1/streams/tracks").raise_for_status()
    return estimate


def score(results: list[Estimate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each parameter's relative bias, the Monte-Carlo error of that, and its coverage."""
    errors = np.array([result.alpha for result in results]) / TRUTH - 1
    bias, noise = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(results))
    low, high = np.array([[p.interval for p in result.parameters] for result in results]).T
    covered = ((low.T <= TRUTH) & (high.T >= TRUTH)).mean(axis=0)
    return bias, noise, covered


def _judge(table: Table, case: str, way: str, estimate: Callable[..., Estimate], runs: int) -> None:
    results = [estimate(**CASES[case](seed=seed)) for seed in progress(runs, f"{case}, {way}")]
    bias, noise, covered = score(results)
    unbiased = (np.abs(bias) <= np.maximum(MOST_BIAS * noise, 0.01)).all()
    table.add(
        case,
        way,
        runs,
        ", ".join(f"{100 * b:+.1f} ± {100 * e:.1f}" for b, e in zip(bias, noise, strict=True)),
        ", ".join(f"{100 * rate:.1f}" for rate in covered),
        f"{100 * np.mean([bool(result.warnings) for result in results]):.1f}",
        met=bool(unbiased and covered.min() >= LOWEST and covered.max() <= HIGHEST),
    )


def cars() -> Table:
    table = Table(
        "Cars of KITTI's tracking sequences: RMS error of a plain filter's position, in metres",
        ["values", "error", "over the best"],
        f"Target: at most {MOST_OVER_BEST} of the best, whose q/r on each axis was searched with "
        "the truth. The detections are PointRCNN's.",
    )
    t, track, *columns = np.loadtxt(CARS, delimiter=",", skiprows=1).T
    z, truth = np.column_stack(columns[:2]), np.column_stack(columns[2:])
    frame = np.rint(t / PERIOD).astype(int)

    def square(axis: int, Q: np.ndarray, r: float) -> float:
        filtered = filter_tracks(z[:, axis], frame, track, Q, r, period=PERIOD)[0]
        return float(np.mean((filtered - truth[:, axis]) ** 2))

    def least(axis: int) -> float:
        def cost(x: np.ndarray) -> float:
            return square(axis, motion_noise(np.exp(x[0])), 1.0)

        return float(minimize(cost, [6.0], method="Nelder-Mead", options={"xatol": 0.02}).fun)

    best = np.sqrt(least(0) + least(1))
    raw = np.sqrt(np.mean((z - truth) ** 2, axis=0).sum())
    table.add("no filter", raw, raw / best)
    table.add("best", best, 1.0)
    for way, estimate in (("fit", fit), ("one pass", one_pass)):
        noise = estimate(PLANE, z=z, t=t, track=track).filter
        blocks = [noise["Q"][2 * a : 2 * a + 2, 2 * a : 2 * a + 2] for a in range(2)]
        error = np.sqrt(sum(square(a, blocks[a], noise["R"][a, a]) for a in range(2)))
        table.add(way, error, error / best, met=error <= MOST_OVER_BEST * best)
    return table


def _speed(count: int) -> Table:
    table = Table(
        f"Processor time of `fit` on {count:,} tracks of 20 samples",
        ["tracks", "seconds", "over one record as long"],
        f"Target: at most {MOST_TIME}. The least of three fits each.",
    )
    steps = np.random.default_rng(0).normal(size=(2, 20 * count))
    one = {"z": 0.06 * steps[0].cumsum().cumsum() + 0.1 * steps[1]}
    base = _seconds(one | {"t": PERIOD * np.arange(20 * count)})
    table.add("one record", base, 1.0)
    record = simulate_tracks(count, 20, begin_within=count // 2)
    order = np.argsort(record["track"], kind="stable")
    for label, batch in (
        ("interleaved", record),
        ("consecutive", {name: column[order] for name, column in record.items()}),
    ):
        seconds = _seconds(batch)
        table.add(label, seconds, seconds / base, met=seconds <= MOST_TIME * base)
    return table


def _seconds(batch: dict[str, Any]) -> float:
    times = []
    for _ in range(3):
        started = time.process_time()
        fit(SPEC, **batch)
        times.append(time.process_time() - started)
    return min(times)
