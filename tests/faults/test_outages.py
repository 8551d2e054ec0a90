"""While Redis is down, frozen or full, writes are refused with a 503, and recovery is unaided."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.gateways import (
    LEVEL,
    Gateways,
    assert_matches_library,
    connect,
    insist,
    level_samples,
)
from tests.support.servers import SYSTEM_REDIS, RedisServer, Service, wait_for

Z = level_samples(1, 400)


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    """The system's Redis if there is one, as the embedded server has tests of its own."""
    with RedisServer(tmp_path_factory.mktemp("redis"), SYSTEM_REDIS) as redis:
        yield redis


@pytest.fixture(scope="module")
def service(tmp_path_factory, redis):
    arguments = ("--redis-url", redis.url, "--redis-timeout", "1")
    with Service(tmp_path_factory.mktemp("service"), *arguments) as service:
        yield service


@contextmanager
def down(redis):
    redis.kill()
    yield
    redis.start()


@contextmanager
def frozen(redis):
    redis.process.send_signal(signal.SIGSTOP)
    yield
    redis.process.send_signal(signal.SIGCONT)


@contextmanager
def full(redis):
    redis.client.config_set("maxmemory", 1)
    yield
    redis.client.config_set("maxmemory", 0)


@pytest.mark.parametrize("outage", [down, frozen, full])
def test_an_outage_is_a_503_and_ends_without_a_restart(redis, service, outage):
    name, batch = outage.__name__, {"z": Z[300:].tolist(), "seq": 300}
    with connect(service.url) as client, ThreadPoolExecutor(90) as pool:
        insist(client, "PUT", name, json=LEVEL)
        insist(client, "POST", f"{name}/measurements", json={"z": Z[:300].tolist(), "seq": 0})

        with outage(redis):
            # Were these to wait out Redis one after another, the client would give up first.
            replies = pool.map(lambda _: client.post(f"{name}/measurements", json=batch), range(90))
            bulk = client.post(f"{service.url}/v1/measurements", json={"streams": {name: batch}})
            others = [
                bulk,
                client.put(f"{name}-new", json=LEVEL),
                client.get(f"{service.url}/readyz"),
            ]
            answers = {(r.status_code, "retry-after" in r.headers) for r in [*replies, *others]}
            health = client.get(f"{service.url}/healthz")
        assert answers == {(503, True)}
        assert health.status_code == 200

        wait_for(service.is_ready)
        insist(client, "POST", f"{name}/measurements", json=batch)
        assert_matches_library(insist(client, "GET", f"{name}/estimate").json(), Z)


def test_a_full_redis_still_serves_estimates_and_deletes(redis, service):
    with connect(service.url) as client:
        insist(client, "PUT", "spare", json=LEVEL)
        with full(redis):
            refusal = client.post("spare/measurements", json={"z": 1})
            replies = [
                client.get("spare/estimate"),
                client.get(f"{service.url}/v1/streams"),
                client.delete("spare"),
            ]
    assert "Redis is full" in refusal.json()["detail"]
    assert [reply.status_code for reply in replies] == [200, 200, 204]


def test_killing_redis_in_mid_push_loses_nothing(redis, service):
    with Gateways(service.url, seed=2) as gateways:
        for _ in range(3):
            gateways.advance()
            redis.kill()
            redis.start()
    gateways.assert_exact()
