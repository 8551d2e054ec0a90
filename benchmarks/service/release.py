"""The service's rates beside those of an earlier release, on one Redis."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks._table import Table
from benchmarks.service.fleet import Fleet
from benchmarks.service.load import Load, Target
from tests.support.servers import RedisServer, Service

LEAST = 0.85
LOADS: dict[str, tuple[int, Callable[[Fleet], Load]]] = {
    "Push of one sample": (100, Fleet.pushes),
    "Poll of an unchanged estimate": (100, Fleet.polls),
    "1,000 streams at once": (1000, Fleet.pushes_at_once),
    ".npy of 10,000 samples": (1, Fleet.arrays),
}


def beside_release(folder: Path, release: Path, race: Callable[..., None]) -> Table:
    header = ["Load", "Requests/s", "Then", "Worker µs", "Then", "Ratio", "Target"]
    table, trees = Table("Beside the earlier release", header), [Path(__file__).parents[2], release]
    with RedisServer(folder / "redis", appendfsync="everysec") as redis:
        now, then = (
            Service(
                folder / str(i), "--redis-url", redis.url, env={"PYTHONPATH": str(tree.resolve())}
            )
            for i, tree in enumerate(trees)
        )
        with now, then:
            for number, (label, (size, make)) in enumerate(LOADS.items()):
                loads = []
                for service in (now, then):
                    target = Target(service.port, service.process.pid, redis.process.pid)
                    fleet = Fleet(target, f"{service.port}-{number}", size)
                    fleet.create()
                    loads.append(make(fleet))
                race(label, *loads)
                ratio = float(np.median(np.divide(*(load.rates for load in loads))))
                rates = (f"{np.median(load.rates):,.1f}" for load in loads)
                costs = (load.cpu_us()[0] for load in loads)
                table.add(label, *rates, *costs, ratio, f"≥ {LEAST}", met=ratio >= LEAST)
    return table
