"""The service's speed and memory on loopback. The exit status is 1 on a miss.

One worker and the floor share a Valkey with its append-only file on. Contenders take turns, and a
ratio is the median over the rounds of that round's ratio, so that other programs' load cancels.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import orjson
from tqdm import tqdm

from benchmarks._table import Table
from benchmarks.service.floor import floor_server
from benchmarks.service.load import Load, request
from mdm_core import Estimator, warm_up
from mdm_core._examples import simulate, tracker
from tests.support.http import connect, npy, ok
from tests.support.servers import RedisServer, Service

SPEC = {"model": {"preset": "constant_velocity", "dt": 0.1}}
Z = simulate(tracker(dt=0.1, q=1, r=9, samples=10_000), 0)["z"].ravel()
FEW, MANY, CROWD = 100, 1000, 10_000
WARM_SAMPLES = 300
PUSHES_PER_STREAM = 8  # distinct samples, sent in turn


class Fleet:
    """Streams of a 10 Hz tracker, past their warm-up, and the loads that can be put on them."""

    def __init__(self, service: Service, http: httpx.Client, prefix: str, size: int) -> None:
        self._port, self._http = service.port, http
        self._ids = [f"{prefix}-{i}" for i in range(size)]
        self._paths = [f"/v1/streams/{name}" for name in self._ids]
        creations = [request("PUT", path, orjson.dumps(SPEC)) for path in self._paths]
        Load(self._port, creations, connections=4, status=201).run(600, size)
        # Lengths differ, so that the streams' periodic work does not fall into one round.
        fills = [
            request("POST", f"{path}/measurements", npy(_at_rest(WARM_SAMPLES + i % 64)))
            for i, path in enumerate(self._paths)
        ]
        Load(self._port, fills, connections=4).run(600, size)

    def pushes(self) -> Load:
        bodies = [orjson.dumps({"z": [z]}) for z in _at_rest(PUSHES_PER_STREAM).tolist()]
        paths = [f"{path}/measurements" for path in self._paths]
        requests = [request("POST", path, body) for body in bodies for path in paths]
        return Load(self._port, requests, expect=b'"accepted":1,')

    def pushes_at_once(self) -> Load:
        samples = _at_rest(PUSHES_PER_STREAM).tolist()
        bodies = [{"streams": {name: {"z": [z]} for name in self._ids}} for z in samples]
        requests = [request("POST", "/v1/measurements", orjson.dumps(body)) for body in bodies]
        return Load(self._port, requests, connections=1, expect=b'"failed":0,')

    def polls(self) -> Load:
        requests = [request("GET", f"{path}/estimate") for path in self._paths]
        load = Load(self._port, requests, expect=b'"ready"')
        load.warm(len(requests))
        return load

    def polls_with_etag(self) -> Load:
        paths = [f"{path}/estimate" for path in self._paths]
        tags = {path: self._http.get(path).headers["etag"] for path in paths}
        requests = [request("GET", path, header=f"If-None-Match: {tags[path]}") for path in paths]
        return Load(self._port, requests, status=304)

    def arrays(self, senders: int = 1) -> Load:
        body = npy(_there_and_back())
        requests = [request("POST", f"{path}/measurements", body) for path in self._paths[:senders]]
        return Load(self._port, requests, connections=senders, expect=b'"accepted":10000,')


class Library:
    """The same arrays as `Fleet.arrays`, given straight to an estimator."""

    def __init__(self) -> None:
        self._estimator, self._z = Estimator(SPEC), _there_and_back()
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


def _there_and_back() -> np.ndarray:
    """A track that can be repeated without a jump."""
    half = Z[: len(Z) // 2]
    return np.concatenate([half, half[::-1]])


def race(options: argparse.Namespace, label: str, *contenders: Load | Library) -> None:
    for _ in tqdm(range(options.rounds), desc=label, leave=False, disable=None):
        for contender in contenders:
            contender.run(options.seconds)


def add_row(
    table: Table, label: str, load: Load, base: Load | Library, target: float, scale: int = 1
) -> None:
    """`scale` is how many of the base's requests one of the load's stands for."""
    ratio = float(np.median(scale * np.array(load.rates) / base.rates[-len(load.rates) :]))
    rate = f"{np.median(load.rates):,.0f}"
    met = ratio >= target if target else None
    table.add(label, rate, *load.percentiles_ms(), ratio, f"≥ {target}" if target else "", met=met)


def speed(options: argparse.Namespace, floor: Load, fleets: dict[str, Fleet]) -> Table:
    header = ["Load", "Requests/s", "p50 ms", "p99 ms", "Ratio", "Target"]
    note = "Small requests come over 16 connections, and large ones over one."
    table = Table("Service speed", header, note)
    few, crowd = fleets["few"], fleets["crowd"]

    pushes, crowd_pushes, at_once = few.pushes(), crowd.pushes(), fleets["many"].pushes_at_once()
    race(options, "pushes", floor, pushes, crowd_pushes, at_once)
    add_row(table, "Floor", floor, floor, 0)
    add_row(table, "Push of one sample, to the floor", pushes, floor, 0.6)
    add_row(table, "The same over 10,000 streams, to 100", crowd_pushes, pushes, 0.7)
    add_row(table, "1,000 streams at once, in samples, to single pushes", at_once, pushes, 5, MANY)

    polls, tagged, crowd_polls = few.polls(), few.polls_with_etag(), crowd.polls()
    race(options, "polls", floor, polls, tagged, crowd_polls)
    add_row(table, "Poll of an unchanged estimate, to the floor", polls, floor, 0.8)
    add_row(table, "The same with its ETag, to the floor", tagged, floor, 0.8)
    add_row(table, "Polls over 10,000 streams, to 100", crowd_polls, polls, 0.7)

    library, arrays = Library(), fleets["arrays"].arrays()
    together = fleets["arrays"].arrays(senders=4)
    race(options, "arrays", library, arrays, together)
    label = f".npy of 10,000 samples, to the library's {np.median(library.rates):,.0f} a second"
    add_row(table, label, arrays, library, 0.5)
    add_row(table, "The same from four senders", together, library, 0)
    return table


def under_heavy_work(service: Service, http: httpx.Client, fleet: Fleet) -> Table:
    """What others see while the heaviest allowed requests are served."""
    table = Table("Beside heavy work", ["Work", "Takes s", "Seen by", "p50 ms", "p99 ms", "Max ms"])
    batch = {"z": np.tile(_there_and_back(), 100)[:, None].tolist()}
    ok(http.put("/v1/streams/heavy", json=SPEC), 201)
    works = {
        "Fit of 1,000,000 samples": ("/v1/fit", {"spec": SPEC, "batch": batch}),
        "JSON push of 1,000,000 samples": ("/v1/streams/heavy/measurements", batch),
    }
    for work, (path, document) in works.items():
        health = Load(service.port, [request("GET", "/healthz")], connections=1)
        loads = {"/healthz": health, "pushes to other streams": fleet.pushes()}
        body, start = orjson.dumps(document), time.perf_counter()
        with ThreadPoolExecutor(1) as pool:
            reply = pool.submit(http.post, path, content=body)
            while not reply.done():
                for load in loads.values():
                    load.run(0.05)
        ok(reply.result())
        seconds = time.perf_counter() - start
        for name, load in loads.items():
            table.add(work, seconds, name, *load.percentiles_ms(), 1e3 * max(load.latencies))
    return table


def resident_mib(service: Service) -> float:
    command = ["ps", "-o", "rss=", "-p", str(service.process.pid)]
    return int(subprocess.check_output(command)) / 1024


def measure(options: argparse.Namespace, folder: Path) -> list[Table]:
    with (
        RedisServer(folder / "redis", appendfsync="everysec") as redis,
        Service(folder / "service", "--redis-url", redis.url) as service,
        floor_server(redis.url) as floor_port,
        connect(service.url) as http,
    ):
        floor = Load(floor_port, [request("POST", "/count", b'{"z": [1.5]}')])
        floor.warm(200)
        memory = Table("Service memory", ["What", "Measured"])
        memory.add("Worker at the start, MiB", resident_mib(service))
        empty = redis.client.info("memory")["used_memory"]
        sizes = {"arrays": 4, "few": FEW, "many": MANY, "crowd": CROWD}
        progress = tqdm(sizes.items(), desc="creating streams", leave=False, disable=None)
        fleets = {name: Fleet(service, http, name, size) for name, size in progress}
        streams, used = sum(sizes.values()), redis.client.info("memory")["used_memory"] - empty
        memory.add("Redis, bytes per two-state stream", f"{used / streams:,.0f}")
        memory.add(f"Worker with {streams:,} streams, MiB", resident_mib(service))
        tables = [speed(options, floor, fleets)]
        memory.add("Worker after all pushes and polls, MiB", resident_mib(service))
        return [*tables, memory, under_heavy_work(service, http, fleets["few"])]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.service", description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="turns that each contender gets")
    parser.add_argument("--seconds", type=float, default=0.6, help="length of a turn")
    options = parser.parse_args()
    warm_up()
    with tempfile.TemporaryDirectory(prefix="mdm-benchmark-") as folder:
        tables = measure(options, Path(folder))
    print(*tables, sep="\n")
    return int(any(table.misses for table in tables))


if __name__ == "__main__":
    sys.exit(main())
