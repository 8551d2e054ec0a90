"""The service's speed and memory on loopback. The exit status is 1 on a miss.

One worker and the floor share a Valkey with its append-only file on. Contenders take turns, and a
ratio is the median over the rounds of that round's ratio, so that other programs' load cancels.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import orjson
from tqdm import tqdm

from benchmarks._table import Table
from benchmarks.service.fleet import SPEC, Fleet, Library, there_and_back
from benchmarks.service.floor import floor_server
from benchmarks.service.load import Load, Target, request
from benchmarks.service.release import beside_release
from mdm_core import warm_up
from tests.support.http import connect, npy, ok
from tests.support.servers import RedisServer, Service

FEW, MANY, CROWD = 100, 1000, 10_000


def race(options: argparse.Namespace, label: str, *contenders: Load | Library) -> None:
    """The order is shuffled, since a process that has just been idle starts more slowly."""
    rng = np.random.default_rng(0)
    for _ in tqdm(range(options.rounds), desc=label, leave=False, disable=None):
        for at in rng.permutation(len(contenders)):
            contenders[at].run(options.seconds)


def add_row(
    table: Table, label: str, load: Load, base: Load | Library, target: float, scale: int = 1
) -> None:
    """`scale` is how many of the base's requests one of the load's stands for."""
    ratio = float(np.median(scale * np.array(load.rates) / base.rates[-len(load.rates) :]))
    rate = f"{np.median(load.rates):,.0f}"
    met = ratio >= target if target else None
    table.add(
        label,
        rate,
        *load.percentiles_ms(),
        *load.cpu_us(),
        ratio,
        f"≥ {target}" if target else "",
        met=met,
    )


def speed(
    options: argparse.Namespace, http: httpx.Client, floor: Load, fleets: dict[str, Fleet]
) -> Table:
    header = ["Load", "Requests/s", "p50 ms", "p99 ms", "Worker µs", "Redis µs", "Ratio", "Target"]
    note = "Small requests come over 16 connections, large ones over one. µs: CPU time per request."
    table = Table("Service speed", header, note)
    few, crowd = fleets["few"], fleets["crowd"]

    pushes, crowd_pushes, at_once = few.pushes(), crowd.pushes(), fleets["many"].pushes_at_once()
    lone = few.pushes(connections=1)
    stamped, waiting = fleets["stamped"].stamped_pushes(), fleets["waiting"].stamped_pushes()
    race(options, "pushes", floor, pushes, stamped, waiting, crowd_pushes, at_once, lone)
    add_row(table, "Floor", floor, floor, 0)
    add_row(table, "Push of one sample, to the floor", pushes, floor, 0.7)
    add_row(table, "The same with its stamp, to the floor", stamped, floor, 0.7)
    add_row(table, "The same with its stamp and `lateness`, to the floor", waiting, floor, 0.7)
    add_row(table, "Pushes over 10,000 streams, to 100", crowd_pushes, pushes, 0.7)
    add_row(table, "1,000 streams at once, in samples, to single pushes", at_once, pushes, 0, MANY)
    add_row(table, "The same, to single pushes over one connection", at_once, lone, 0, MANY)

    polls, tagged, crowd_polls = few.polls(), few.polls_with_etag(http), crowd.polls()
    race(options, "polls", floor, polls, tagged, crowd_polls)
    add_row(table, "Poll of an unchanged estimate, to the floor", polls, floor, 0.8)
    add_row(table, "The same with its ETag, to the floor", tagged, floor, 0.8)
    add_row(table, "Polls over 10,000 streams, to 100", crowd_polls, polls, 0.7)

    library, arrays = Library(), fleets["arrays"].arrays()
    together = fleets["arrays"].arrays(senders=4)
    race(options, "arrays", library, arrays, together)
    label = f".npy of 10,000 samples, to the library's {np.median(library.rates):,.0f} a second"
    add_row(table, label, arrays, library, 0)
    add_row(table, "The same from four senders", together, library, 0)
    return table


def under_heavy_work(http: httpx.Client, fleet: Fleet) -> Table:
    """What others see while the heaviest allowed requests are served."""
    table = Table("Beside heavy work", ["Work", "Takes s", "Seen by", "p50 ms", "p99 ms", "Max ms"])
    batch = {"z": np.tile(there_and_back(), 100)[:, None].tolist()}
    ok(http.put("/v1/streams/heavy", json=SPEC), 201)
    ok(http.put("/v1/streams/auto", json={"model": {"preset": "auto"}}), 201)
    ok(http.post("/v1/streams/auto/measurements", content=npy(there_and_back()[:5000])))

    def post(path: str, document: object) -> Callable[[], object]:
        body = orjson.dumps(document)
        return lambda: ok(http.post(path, content=body))

    def push_and_poll() -> None:
        for z in there_and_back()[5000:5100].tolist():
            ok(http.post("/v1/streams/auto/measurements", json=[z]))
            ok(http.get("/v1/streams/auto/estimate"))

    works = {
        "None": lambda: time.sleep(3),
        "Fit of 1,000,000 samples": post("/v1/fit", {"spec": SPEC, "batch": batch}),
        "JSON push of 1,000,000 samples": post("/v1/streams/heavy/measurements", batch),
        "100 polls of a changing `auto` stream": push_and_poll,
    }
    for name, work in works.items():
        health = Load(fleet.target, [request("GET", "/healthz")], connections=1)
        loads = {"/healthz": health, "pushes to other streams": fleet.pushes()}
        start = time.perf_counter()
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(work)
            while not done.done():
                for load in loads.values():
                    load.run(0.05)
        done.result()
        seconds = time.perf_counter() - start
        for seen_by, load in loads.items():
            table.add(name, seconds, seen_by, *load.percentiles_ms(), 1e3 * max(load.latencies))
    return table


def resident_mib(service: Service) -> float:
    command = ["ps", "-o", "rss=", "-p", str(service.process.pid)]
    return int(subprocess.check_output(command)) / 1024


def measure(options: argparse.Namespace, folder: Path) -> Iterator[Table]:
    if options.release:
        yield beside_release(folder, options.release, partial(race, options))
        return
    with (
        RedisServer(folder / "redis", appendfsync="everysec") as redis,
        Service(folder / "service", "--redis-url", redis.url) as service,
        floor_server(redis.url) as (floor_port, floor_pid),
        connect(service.url) as http,
    ):
        bare = Target(floor_port, floor_pid, redis.process.pid)
        floor = Load(bare, [request("POST", "/count", b'{"z": [1.5]}')])
        floor.warm(200)
        memory = Table("Service memory", ["What", "Measured"])
        memory.add("Worker at the start, MiB", resident_mib(service))
        target = Target(service.port, service.process.pid, redis.process.pid)
        sizes = {"arrays": 4, "few": FEW, "stamped": FEW, "many": MANY, "crowd": CROWD}
        fleets = {name: Fleet(target, name, size) for name, size in sizes.items()}
        fleets["arrays"].create()
        fleets["few"].create()
        fleets["stamped"].create(stamped=True)
        fleets["waiting"] = Fleet(target, "waiting", FEW, lateness=2.0)
        fleets["waiting"].create(stamped=True)
        before = redis.client.info("memory")["used_memory"]
        fleets["many"].create()
        used = redis.client.info("memory")["used_memory"] - before
        memory.add("Redis, bytes per two-state stream", f"{used / MANY:,.0f}")
        fleets["crowd"].copy(fleets["many"], redis.client)
        yield speed(options, http, floor, fleets)
        memory.add(
            f"Worker after serving {sum(sizes.values()) + FEW:,} streams, MiB",
            resident_mib(service),
        )
        yield memory
        yield under_heavy_work(http, fleets["few"])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.service", description=__doc__)
    parser.add_argument("--rounds", type=int, default=13, help="turns that each contender gets")
    parser.add_argument("--seconds", type=float, default=0.4, help="length of a turn")
    parser.add_argument("--release", type=Path, help="compare with the release installed here")
    options = parser.parse_args()
    warm_up()
    misses = 0
    with tempfile.TemporaryDirectory(prefix="mdm-benchmark-") as folder:
        for table in measure(options, Path(folder)):
            print(table, flush=True)
            misses += table.misses
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
