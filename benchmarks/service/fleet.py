"""Streams of a 10 Hz tracker, and the loads that can be put on them."""

import itertools
import time

import httpx
import numpy as np
import orjson
from redis import Redis

from benchmarks.service.load import Load, Target, request
from mdm_core import Estimator
from mdm_core.examples import simulate, tracker
from service.store.layout.keys import key_of
from tests.support.http import npy

SPEC = {"model": {"preset": "constant_velocity", "dt": 0.1}}
START_MS, PERIOD_MS = 1_700_000_000_000, 100
WARM_SAMPLES = 300
PUSHES_PER_STREAM = 8  # distinct samples, sent in turn


class Fleet:
    def __init__(self, target: Target, prefix: str, size: int, **spec: float) -> None:
        self._spec = SPEC | spec
        self.target = target
        self._ids = [f"{prefix}-{i}" for i in range(size)]
        self._paths = [f"/v1/streams/{name}" for name in self._ids]

    def create(self, *, stamped: bool = False) -> None:
        """Create the streams, and feed them past their warm-up."""
        creations = [request("PUT", path, orjson.dumps(self._spec)) for path in self._paths]
        Load(self.target, creations, connections=4, status=201).warm(len(creations))
        # Lengths differ, so that the streams' periodic work does not fall into one round.
        fills = [
            request("POST", f"{path}/measurements", npy(_fill(WARM_SAMPLES + i % 128, stamped)))
            for i, path in enumerate(self._paths)
        ]
        Load(self.target, fills, connections=4).warm(len(fills))

    def copy(self, original: "Fleet", redis: Redis) -> None:
        """Quicker than `create`, which spends most of its time on each stream's first fit."""
        pipeline = redis.pipeline(transaction=False)
        for name, source in zip(self._ids, itertools.cycle(original._ids)):
            pipeline.copy(key_of(source), key_of(name))
        pipeline.execute()

    def pushes(self, connections: int = 16) -> Load:
        bodies = [orjson.dumps({"z": [z]}) for z in _at_rest(PUSHES_PER_STREAM).tolist()]
        paths = [f"{path}/measurements" for path in self._paths]
        requests = [request("POST", path, body) for body in bodies for path in paths]
        load = Load(self.target, requests, connections=connections, expect=b'"accepted":1,')
        load.warm(len(paths))
        return load

    def stamped_pushes(self) -> Load:
        """Each stream's samples in order of time, going on from `create(stamped=True)`."""
        samples = itertools.cycle(_at_rest(PUSHES_PER_STREAM).tolist())
        bodies = (
            orjson.dumps({"z": [z], "t": [START_MS + i * PERIOD_MS], "time_unit": "ms"})
            for i, z in enumerate(samples)
        )
        paths = [f"{path}/measurements" for path in self._paths]
        requests = (request("POST", path, body) for body in bodies for path in paths)
        load = Load(self.target, requests, expect=b'"accepted":1,')
        load.warm(len(paths))
        return load

    def pushes_at_once(self) -> Load:
        samples = _at_rest(PUSHES_PER_STREAM).tolist()
        bodies = [{"streams": {name: {"z": [z]} for name in self._ids}} for z in samples]
        requests = [request("POST", "/v1/measurements", orjson.dumps(body)) for body in bodies]
        return Load(self.target, requests, connections=1, expect=b'"failed":0,')

    def polls(self) -> Load:
        requests = [request("GET", f"{path}/estimate") for path in self._paths]
        load = Load(self.target, requests, expect=b'"ready"')
        load.warm(len(requests))
        return load

    def polls_with_etag(self, http: httpx.Client) -> Load:
        paths = [f"{path}/estimate" for path in self._paths]
        tags = {path: http.get(path).headers["etag"] for path in paths}
        requests = [request("GET", path, header=f"If-None-Match: {tags[path]}") for path in paths]
        return Load(self.target, requests, status=304)

    def arrays(self, senders: int = 1) -> Load:
        body = npy(there_and_back())
        requests = [request("POST", f"{path}/measurements", body) for path in self._paths[:senders]]
        return Load(self.target, requests, connections=senders, expect=b'"accepted":10000,')


class Library:
    """The same arrays as `Fleet.arrays`, given straight to an estimator."""

    def __init__(self) -> None:
        self._estimator, self._z = Estimator(SPEC), there_and_back()
        self._estimator.update(_at_rest(WARM_SAMPLES))
        self.rates: list[float] = []

    def run(self, seconds: float) -> None:
        start, batches = time.perf_counter(), 0
        while time.perf_counter() < start + seconds:
            self._estimator.update(self._z)
            batches += 1
        self.rates.append(batches / (time.perf_counter() - start))


def _at_rest(samples: int) -> np.ndarray:
    return 3 * np.random.default_rng(samples).normal(size=samples)


def _fill(samples: int, stamped: bool) -> np.ndarray:
    if not stamped:
        return _at_rest(samples)
    t = (START_MS + PERIOD_MS * np.arange(-samples, 0)).astype("datetime64[ms]")
    return np.rec.fromarrays([t, _at_rest(samples)], names=["t", "z"])


def there_and_back() -> np.ndarray:
    """A track that can be repeated without a jump."""
    half = simulate(tracker(dt=0.1, q=1, r=9, samples=5000), 0)["z"].ravel()
    return np.concatenate([half, half[::-1]])
