"""Several workers as one service: events, metrics, an outage, and stopping."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.store.layout.keys import key_of
from tests.support.http import LEVEL, connect, events, ok, refused
from tests.support.servers import RedisServer, Service, wait_for


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def service(tmp_path_factory, redis):
    flags = ("--redis-url", redis.url, "--workers", "2", "--log-level", "debug")
    with Service(tmp_path_factory.mktemp("workers"), *flags) as service:
        yield service


def push_until_both_workers_have(service, name):
    """Return the number of pushes, each made on a new connection."""
    pushes = 0

    def push_and_look():
        nonlocal pushes
        with connect(service.url) as http:
            ok(http.post(f"/v1/streams/{name}/measurements", content=str(pushes % 7)))
        pushes += 1
        whole = service.log.split("\n")[:-1]
        lines = [json.loads(line) for line in whole if name in line and '"POST"' in line]
        return len({line["pid"] for line in lines}) == 2

    wait_for(push_and_look, "both workers to serve", 120)
    return pushes


def scrape(http):
    families = text_string_to_metric_families(http.get("/metrics").text)
    return [sample for family in families for sample in family.samples]


def total(samples, name, **labels):
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def test_events_and_metrics_cover_all_workers(service, name):
    with connect(service.url) as http:
        ok(http.put(f"/v1/streams/{name}", json=LEVEL), 201)
        with http.stream("GET", f"/v1/streams/{name}/events") as reply:
            pushes = push_until_both_workers_have(service, name)
            assert any(data["samples"] == pushes for _, data in events(reply))
        http.request("PURGE", f"/{name}")
        ok(http.post("/v1/write", content=f"{name} other=1"))
        samples = scrape(http)
    route = {"route": "/v1/streams/{id}/measurements", "method": "POST"}
    assert total(samples, "mdm_requests_total", status="200", **route) == pushes
    assert total(samples, "mdm_request_duration_seconds_count", **route) == pushes
    assert total(samples, "mdm_samples_total", outcome="accepted") == pushes
    assert total(samples, "mdm_samples_total", outcome="skipped") == 1
    assert total(samples, "mdm_requests_total", method="other", route="other", status="404") == 1
    assert name not in str(samples)


def test_a_damaged_stream_holds_up_neither_the_list_nor_a_gateway(service, redis, name):
    with connect(service.url) as http:
        ok(http.put(f"/v1/streams/{name}", json=LEVEL), 201)
        redis.client.hset(key_of(name), "format", "999")
        refused(http.get(f"/v1/streams/{name}/estimate"), 409, "format 999")
        refused(http.post(f"/v1/streams/{name}/measurements", content="1"), 409, "format 999")
        assert ok(http.post("/v1/write", content=f"{name} value=1"))["skipped"] == 1
        (row,) = ok(http.get("/v1/streams", params={"search": name}))["streams"]
    assert (row["status"], row["samples"]) == ("damaged", None)


def test_without_redis_every_write_is_put_off(service, redis, name):
    with connect(service.url) as http:
        ok(http.put(f"/v1/streams/{name}", json=LEVEL), 201)
        redis.kill()
        many = http.post("/v1/measurements", json={"streams": {name: {"z": 1}}})
        for reply in (
            many,
            http.post(f"/v1/streams/{name}/measurements", content="1"),
            http.post("/v1/write", content=f"{name} value=1 1"),
            http.get(f"/v1/streams/{name}/estimate"),
            http.get(f"/v1/streams/{name}/events"),
            http.get("/readyz"),
        ):
            refused(reply, 503, "Redis")
            assert int(reply.headers["retry-after"]) > 0
        assert many.json()["streams"][name]["status"] == 503
        ok(http.get("/healthz"))
        redis.start()
        wait_for(lambda: http.post("/v1/write", content=f"{name} value=1 1").is_success)
        assert ok(http.get(f"/v1/streams/{name}"))["counters"]["samples"] == 1


@pytest.mark.parametrize("workers", ["1", "2"])
def test_sigterm_ends_event_streams_cleanly(tmp_path, workers):
    with Service(tmp_path, "--workers", workers) as service, connect(service.url) as http:
        ok(http.put("/v1/streams/s", json=LEVEL), 201)
        ok(http.post("/v1/fit", json={"spec": LEVEL, "batch": {"z": [1, 2]}}))  # starts a helper
        with http.stream("GET", "/v1/streams/s/events") as reply:
            seen = events(reply)
            assert next(seen)[0] == "estimate"
            assert service.stop() == 0
            assert list(seen) == []  # A connection that was cut would raise.
        assert {json.loads(line)["level"] for line in service.log.splitlines()} == {"info"}
