"""Seeded walks over specs, batches, patches and reads, through two workers, that hold four rules.

1. A call that is refused changes nothing.
2. A spec that is accepted stays usable for any legal data, and serves the library's estimate.
3. A stream that cannot be estimated is listed with its reason, and fails no request for others.
4. Every scrape holds every stream, at worst with its last known values marked stale.

A new field of the spec goes into `FIELDS`, and into `PATCHES` if it can change.
"""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest

from mdm_core import Batch, Estimator, MdmError, Spec
from service.store.reads import fleet
from tests.support.http import npy, ok
from tests.support.workers import fresh_worker, held, scrape

LEVEL = {"preset": "level", "dt": 1}
MODELS = [
    LEVEL,
    LEVEL | {"axes": 2},
    LEVEL | {"G": [[1]]},
    {"preset": "constant_velocity"},
    {"preset": "static", "dt": 1},
    {"preset": "auto", "dt": 1},
    {"preset": "auto", "axes": 22},
    {"F": [[1]], "H": [[1]]},
    {"F": [[1]], "H": [[1]], "G": [[1]], "input_acts": "after"},
]
CROSS = [{"Q": [[1]]}, {"R": [[1]]}, {"S": [[1]]}]
PATCHES = {
    "half_life": [None, 200, "auto", 1],
    "lateness": [None, 3],
    "expire_after": [None, 1000],
    "wander": [None, "signal", "sensor"],
    "current": [None, {"Q": [[2]], "R": [[0.5]]}, {"Q": [[0, 0], [0, 1]], "R": [[0]]}],
    "channels": [None, ["x"], ["x", "y"]],
}
FIELDS = PATCHES | {
    "method": ["ordinary", "weighted"],
    "window": [8, "unbounded"],
    "outliers": ["keep"],
    "noise": [{"R": "full"}, CROSS],
    "angles": [[0]],
    "correlation_time": [5],
    "terms": ["auto", ["correlated"], ["drift"]],
    "periods": [[24]],
    "coordinates": ["polar"],
    "thinning": [1, 4],
    "moments": [True],
}
SIGNALS = [
    lambda noise: noise.cumsum(axis=0) + 2 * noise[::-1],
    lambda noise: noise + np.arange(len(noise))[:, None] ** 2,
    lambda noise: noise * 1e-160,
    lambda noise: noise * 1e40,
    lambda noise: noise * 0,
    lambda noise: np.where(noise > 0, np.nan, noise),
]
SPOILERS = [{"z": [["text"]]}, {"t": [1e99]}, {"sigma": "a"}, {"scale": [1, 1]}, {"track": 0.5}]
BROKEN = "broken"


@dataclass
class Twin:
    """What a stream should hold, and how its sender works."""

    estimator: Estimator
    signal: int
    extra: str | None  # a further field of its batches
    sent: int = 0


class Walk:
    def __init__(self, seed, redis, workers):
        self.rng, self.redis, self.workers = np.random.default_rng(seed), redis, workers
        self.twins, self.scraped = {}, {}

    def pick(self, options):
        return list(options)[self.rng.integers(len(options))]

    def some(self, fields, most):
        names = self.rng.choice(list(fields), self.rng.integers(1, most + 1), replace=False)
        return {str(name): self.pick(fields[name]) for name in names}

    def call(self, method, path, **options):
        before = held(self.redis)
        reply = self.pick(self.workers).request(method, path, **options)
        if not reply.is_success:
            assert reply.status_code in (400, 422), reply.text
            assert held(self.redis) == before
        return reply

    def create(self):
        name, spec = f"s{len(self.twins)}", {"model": self.pick(MODELS), **self.some(FIELDS, 4)}
        if self.call("PUT", f"/v1/streams/{name}", json=spec).is_success:
            extra = self.pick([None, None, "sigma", "scale", "track"])
            self.twins[name] = Twin(Estimator(spec), self.rng.integers(len(SIGNALS)), extra)

    def batch(self, twin):
        rows = twin.sent + np.arange(self.pick([1, 20, 300]))
        spec, noise = twin.estimator.spec, self.rng.normal(size=(len(rows), 64))
        z = SIGNALS[twin.signal](noise[:, : len(twin.estimator.channels)])
        batch = {"z": abs(z) + 1 if spec.coordinates else z, "t": rows}
        if spec.model.G:
            batch["u"] = noise[:, -1:]
        if twin.extra:
            batch[twin.extra] = rows // 10 if twin.extra == "track" else 1.0 + rows % 3
        return batch

    def push(self, name, twin):
        columns = self.batch(twin)
        document = Batch(**columns).to_dict()
        document["z"] = np.where(np.isnan(columns["z"]), None, columns["z"]).tolist()
        path = f"/v1/streams/{name}/measurements"
        assert not self.call("POST", path, json=document | self.pick(SPOILERS)).is_success
        if self.rng.random() < 0.5:
            dtype = [(field, each.dtype, each.shape[1:]) for field, each in columns.items()]
            reply = self.call("POST", path, content=npy(np.rec.fromarrays(columns.values(), dtype)))
            status = reply.status_code
        else:
            streams = {BROKEN: {"z": 1}, name: document}
            results = ok(self.call("POST", "/v1/measurements", json={"streams": streams}))[
                "streams"
            ]
            assert results[BROKEN]["status"] == 409
            status = results[name]["status"]
        if status != 200:  # A spec may have no use for a further field, and says so at once.
            assert twin.extra and not twin.sent, twin.estimator.spec
            twin.extra = None
            return
        twin.estimator.update(**columns)
        twin.sent += len(columns["z"])

    def patch(self, name, twin):
        patch = self.some(PATCHES if self.rng.random() < 0.8 else FIELDS, 2)
        reply = self.call("PATCH", f"/v1/streams/{name}", json=patch)
        if reply.is_success:
            twin.estimator.reconfigure(reply.json()["spec"])
            self.scraped.pop(name, None)
        else:
            with pytest.raises(MdmError):
                twin.estimator.reconfigure(twin.estimator.spec.to_dict() | patch)

    def reset(self, name, twin):
        ok(self.call("POST", f"/v1/streams/{name}/reset"))
        twin.estimator, twin.sent = Estimator(twin.estimator.spec), 0
        self.scraped.pop(name, None)

    def read(self, name, twin):
        served = ok(self.call("GET", f"/v1/streams/{name}/estimate"))
        expected = twin.estimator.estimate().to_dict()
        assert (served["status"], served["samples"]) == (expected["status"], expected["samples"])
        for member in ("parameters", "filter", "comparison", "shapes"):
            assert served[member] == expected[member], twin.estimator.spec
        ok(self.call("GET", f"/v1/streams/{name}/history"))
        self.call("GET", f"/v1/streams/{name}/{self.pick(['allan', 'export?format=filterpy'])}")

    def look_at_all(self, http):
        for kind in ("streams", "estimates"):
            rows, cursor = [], ""
            while cursor is not None:
                page = ok(http.get(f"/v1/{kind}", params={"cursor": cursor}))
                rows, cursor = rows + page[kind], page["next_cursor"]
            assert [row["id"] for row in rows] == sorted([BROKEN, *self.twins])
            assert [row["id"] for row in rows if row.get("reason")] == [BROKEN]
        assert ok(http.post("/v1/write", content=f"{BROKEN} value=1 1"))["skipped"] == 1

    def scrape(self, http):
        streams = scrape(http)
        assert streams.keys() == {BROKEN, *self.twins}
        for name, twin in self.twins.items():
            gauges, last = streams[name], self.scraped.get(name, {"samples": 0})
            assert last["samples"] <= gauges["samples"] <= twin.estimator.samples
            if not gauges["stale"]:
                expected = twin.estimator.estimate()
                assert gauges["samples"] == expected.samples
                for each in expected.parameters:
                    assert gauges.get(f"parameter {each.name}") == each.value
                for figure, value in (expected.comparison or {}).items():
                    assert gauges[figure] == value
            elif gauges["samples"] == last["samples"]:
                kept = {key: value for key, value in last.items() if key.startswith("parameter")}
                assert kept.items() <= gauges.items()
            self.scraped[name] = gauges


def test_the_walks_use_every_field_of_the_spec():
    assert {"model", "states", "angle_unit", *FIELDS} == Spec.model_fields.keys()


@pytest.mark.parametrize("seed", range(2))
def test_no_walk_breaks_a_rule(server, monkeypatch, seed):
    monkeypatch.setattr(fleet, "_ESTIMATES_SECONDS", 0)  # as in a fleet too large for one scrape
    with ExitStack() as stack:
        workers = [stack.enter_context(fresh_worker(server.url)) for _ in range(2)]
        walk = Walk(seed, server.client, workers)
        ok(workers[0].put(f"/v1/streams/{BROKEN}", json={"model": LEVEL}), 201)
        server.client.hset(f"mdm:{{stream:{BROKEN}}}", mapping={"version": "new", "state": "bad"})
        while len(walk.twins) < 6:
            walk.create()
        steps = [walk.push] * 8 + [walk.patch] * 4 + [walk.read] * 3 + [walk.reset]
        for turn in range(60):
            walk.pick(steps)(*walk.pick(walk.twins.items()))
            if turn % 10 == 9:
                walk.scrape(walk.pick(workers))
                walk.look_at_all(walk.pick(workers))
        with fresh_worker(server.url) as restarted:
            walk.scrape(restarted)
            walk.look_at_all(restarted)
        for pair in walk.twins.items():
            walk.read(*pair)
