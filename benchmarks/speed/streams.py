"""What a stream pays for late samples, for gaps in a long window, and for choosing its terms."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks._table import Table
from benchmarks.speed.timing import race
from mdm_core import Batch, Estimator
from tests.support.coloured import SENSORS
from tests.support.records import level

Z, PAST, PUSHES = level(3000), 1000, 640
MOST_POLL_MS = 20


def _state(spec: dict[str, Any], z: np.ndarray = Z[:PAST], **fields: Any) -> bytes:
    estimator = Estimator(spec)
    estimator.update(z, **fields)
    return estimator.to_bytes()


def _push_singly(state: bytes) -> None:
    for k in range(PAST, PAST + PUSHES):
        estimator = Estimator.from_bytes(state)
        estimator.apply(Batch([[float(Z[k])]], t=[k / 10]), max_work=20)
        state = estimator.to_bytes()


def lateness(rounds: int) -> Table:
    table = Table(
        "One sample in order at 10 Hz: unpack, apply and pack",
        ["lateness, s", "µs", "ratio", "state, bytes"],
    )
    spec, choices = {"model": {"preset": "constant_velocity"}}, (None, 2, 60)
    states = [_state(spec | {"lateness": wait}, t=np.arange(PAST) / 10) for wait in choices]
    seconds = race(rounds, "lateness", *(partial(_push_singly, state) for state in states))
    for wait, took, state in zip(choices, seconds, states, strict=True):
        table.add(
            wait or "none", round(took / PUSHES * 1e6), f"{took / seconds[0]:.2f}", len(state)
        )
    return table


def gaps(rounds: int) -> Table:
    table = Table("`level` with a window of 256", ["1,000 rows", "s", "ratio (target ≤ 10)"])
    state, z = _state({"model": {"preset": "level"}, "window": 256}), Z[PAST : PAST + 1000]
    batches = {
        "complete": Batch(z),
        "after one null": Batch(np.r_[np.nan, z[1:]]),
        "after one missed number": Batch(z, seq=PAST + 1),
        "5% nulls": Batch(np.where(np.random.default_rng(0).random(len(z)) < 0.05, np.nan, z)),
    }

    def apply(batch: Batch) -> None:
        Estimator.from_bytes(state).apply(batch)

    seconds = race(rounds, "gaps", *(partial(apply, batch) for batch in batches.values()))
    for name, took in zip(batches, seconds, strict=True):
        table.add(name, f"{took:.2f}", f"{took / seconds[0]:.1f}", met=took <= 10 * seconds[0])
    return table


def polls(rounds: int) -> Table:
    table = Table(
        "Unpack and estimate a stream of one channel, in ms",
        ["record", '"terms": "auto"', "the preset auto"],
        f"Target: {MOST_POLL_MS} on average.",
    )
    found = []
    for name, sensor in SENSORS.items():
        named, z = sensor.spec(terms="auto"), sensor.record(0)
        free = named | {"model": named["model"] | {"preset": "auto"}}
        jobs = [partial(_poll, _state(spec, z)) for spec in (named, free)]
        found.append(1e3 * np.array(race(rounds, name, *jobs)))
        table.add(name, *found[-1])
    table.add("mean", *np.mean(found, axis=0), met=np.mean(found, axis=0).max() <= MOST_POLL_MS)
    return table


def _poll(state: bytes) -> None:
    Estimator.from_bytes(state).estimate()
