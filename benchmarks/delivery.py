"""What lateness and gaps cost the library, as ratios from one run. It exits with 1 on a miss."""

import sys
from functools import partial
from typing import Any

import numpy as np

from benchmarks._table import Table
from benchmarks.speed import race
from mdm_core import Batch, Estimator
from tests.support.records import level

Z, PAST, PUSHES = level(3000), 1000, 640


def _state(spec: dict[str, Any], **fields: Any) -> bytes:
    estimator = Estimator(spec)
    estimator.update(Z[:PAST], **fields)
    return estimator.to_bytes()


def _push_singly(state: bytes) -> None:
    for k in range(PAST, PAST + PUSHES):
        estimator = Estimator.from_bytes(state)
        estimator.apply(Batch([[float(Z[k])]], t=[k / 10]), max_work=20)
        state = estimator.to_bytes()


def pushes() -> Table:
    table = Table(
        "One sample in order at 10 Hz: unpack, apply and pack",
        ["lateness, s", "µs", "ratio", "state, bytes"],
    )
    spec, choices = {"model": {"preset": "constant_velocity"}}, (None, 2, 60)
    states = [_state(spec | {"lateness": wait}, t=np.arange(PAST) / 10) for wait in choices]
    seconds = race(5, "pushes", *(partial(_push_singly, state) for state in states))
    for wait, took, state in zip(choices, seconds, states, strict=True):
        table.add(
            wait or "none", round(took / PUSHES * 1e6), f"{took / seconds[0]:.2f}", len(state)
        )
    return table


def windows() -> Table:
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

    seconds = race(3, "windows", *(partial(apply, batch) for batch in batches.values()))
    for name, took in zip(batches, seconds, strict=True):
        table.add(name, f"{took:.2f}", f"{took / seconds[0]:.1f}", met=took <= 10 * seconds[0])
    return table


def main() -> int:
    tables = [pushes(), windows()]
    print(*tables, sep="\n")
    return int(any(table.misses for table in tables))


if __name__ == "__main__":
    sys.exit(main())
