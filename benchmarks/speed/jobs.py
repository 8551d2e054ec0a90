"""The library's work, in calls that every release since 53cc17f has. Run by `release`.

It prints the jobs' names, and then the CPU seconds of each job whose name it reads.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mdm_core import Batch, Estimator, fit
from mdm_core.examples import level, simulate, tracker
from tests.support.coloured import SENSORS

COUNT = 100_000


def _fed(spec: dict[str, Any], z: np.ndarray, **fields: Any) -> Estimator:
    estimator = Estimator(spec)
    estimator.update(z, **fields)
    return estimator


def _one_pass(spec: dict[str, Any], z: np.ndarray, **fields: Any) -> Callable[[], object]:
    return lambda: _fed(spec, z, **fields).estimate()


def _polls(**model: str) -> Callable[[], object]:
    specs = [one.spec(terms="auto") for one in SENSORS.values()]
    states = [
        _fed(spec | {"model": spec["model"] | model}, sensor.record(0)).to_bytes()
        for spec, sensor in zip(specs, SENSORS.values(), strict=True)
    ]
    return lambda: [Estimator.from_bytes(state).estimate() for state in states]


def _singly(spec: dict[str, Any], z: np.ndarray, *, stamped: bool = False) -> None:
    estimator = Estimator(spec)
    for k, reading in enumerate(z[:3000, 0].tolist()):
        estimator.update(reading, t=0.1 * k if stamped else None)


def _pushes(state: bytes, z: np.ndarray) -> None:
    for k in range(1000, 1256):
        estimator = Estimator.from_bytes(state)
        estimator.apply(Batch([z[k].tolist()], t=[k / 10]), max_work=20)
        state = estimator.to_bytes()


def jobs() -> dict[str, Callable[[], object]]:
    examples, rng = (level(0.0025, 1, COUNT), tracker(0.1, 1, 9, COUNT)), np.random.default_rng(1)
    (still, moving), (z, track) = (
        (e.spec for e in examples),
        (simulate(e, 0)["z"] for e in examples),
    )
    warm, jitter = _fed(moving, track[:10_000]), np.arange(COUNT) + rng.uniform(-0.1, 0.1, COUNT)
    late = _fed(moving | {"lateness": 2}, track[:1000], t=np.arange(1000) / 10).to_bytes()
    gappy = np.where(rng.random(z.shape) < 0.05, np.nan, z)
    bank = {"model": {"F": np.diag(np.exp(-(3.0 ** -np.arange(8)))), "H": np.ones((1, 8))}}
    return {
        "level, one pass": _one_pass(still, z),
        "level, fit": partial(fit, still, z),
        "q = 0": _one_pass(still, rng.normal(size=COUNT)),
        "5% missing": _one_pass(still, gappy),
        "jittered stamps": _one_pass({"model": {"preset": "level"}}, z, t=jitter),
        "half-life 200": _one_pass(still | {"half_life": 200}, z),
        "tracker, one pass": _one_pass(moving, track),
        "tracker, fit": partial(fit, moving, track),
        "8 coupled states, fit of 1,000": partial(fit, bank, z[:1000]),
        "a window of 256 with 5% nulls": _one_pass(still | {"window": 256}, gappy[:500]),
        "F per sample": _one_pass({"model": {"F": [[1]], "H": [[1]]}}, z, F=np.ones((COUNT, 1, 1))),
        "3,000 single updates": partial(_singly, moving, track),
        "with stamps": partial(_singly, moving, track, stamped=True),
        "with a window of 10": partial(_singly, moving | {"window": 10}, track),
        "256 pushes with lateness": partial(_pushes, late, track),
        "30 estimates": lambda: [warm.estimate() for _ in range(30)],
        '9 polls, "terms": "auto"': _polls(),
        "9 polls, the preset auto": _polls(preset="auto"),
    }


if __name__ == "__main__":
    named = jobs()
    print(json.dumps(list(named)), flush=True)
    for line in sys.stdin:
        job = named[line.rstrip("\n")]
        job()  # so that the other release's turn has not left the caches cold
        started = time.process_time()
        job()
        print(time.process_time() - started, flush=True)
