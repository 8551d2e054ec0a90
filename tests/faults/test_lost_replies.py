"""Replies lost after the commit, and changes that slip in between a read and its commit."""

import pytest

from tests.support.gateways import LEVEL, assert_matches_library, connect, insist, level_samples
from tests.support.proxy import Proxy
from tests.support.servers import RedisServer, Service

Z = level_samples(1, 600)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    """A service that reaches Redis through a proxy, and a second that reaches it directly."""
    folder = tmp_path_factory.mktemp("deployment")
    with RedisServer(folder / "redis") as redis, Proxy(redis.port, b"EVALSHA") as proxy:
        proxied = ("--redis-url", f"redis://127.0.0.1:{proxy.port}", "--redis-timeout", "60")
        with (
            Service(folder / "near", *proxied) as near,
            Service(folder / "far", "--redis-url", redis.url) as far,
        ):
            yield proxy, near, far


class Scene:
    def __init__(self, stream_id, proxy, near, far):
        self.id, self.proxy, self.near, self.far = stream_id, proxy, near, far

    def push(self, client, start, stop, **fields):
        return client.post(f"{self.id}/measurements", json={"z": Z[start:stop].tolist()} | fields)

    def recreate(self, spec=LEVEL):
        self.far.delete(self.id)
        self.far.put(self.id, json=spec)

    def assert_holds(self, z):
        assert_matches_library(self.near.get(f"{self.id}/estimate").json(), z)


@pytest.fixture
def scene(deployment, request):
    """A stream of 300 samples."""
    proxy, near, far = deployment
    proxy.dropped = 0
    with connect(near.url) as near_client, connect(far.url) as far_client:
        scene = Scene(request.node.name, proxy, near_client, far_client)
        near_client.put(scene.id, json=LEVEL)
        scene.push(near_client, 0, 300)
        yield scene


def test_a_lost_reply_of_redis_is_found_out_even_without_seq(scene):
    scene.proxy.replies_to_drop = 1
    reply = scene.push(scene.near, 300, 400)

    assert (scene.proxy.dropped, reply.json()["accepted"]) == (1, 100)
    scene.assert_holds(Z[:400])


def test_a_lost_reply_is_found_out_after_others_have_written(scene):
    scene.proxy.replies_to_drop = 1
    scene.proxy.before_drop = lambda: scene.push(scene.far, 400, 500)

    assert scene.push(scene.near, 300, 400).json()["samples"] == 400
    scene.assert_holds(Z[:500])


def test_a_lost_conflict_is_applied_once(scene):
    scene.proxy.replies_to_drop = 1
    scene.proxy.before_request = lambda: scene.push(scene.far, 300, 400)

    assert scene.push(scene.near, 400, 500).json()["samples"] == 500
    scene.assert_holds(Z[:500])


def test_a_commit_too_old_to_be_found_out_is_not_applied_again(scene):
    scene.proxy.replies_to_drop = 1
    scene.proxy.before_drop = lambda: [scene.push(scene.far, i, i + 1) for i in range(400, 430)]

    assert scene.push(scene.near, 300, 400).status_code == 503
    scene.assert_holds(Z[:430])


def test_when_every_reply_is_lost_the_resend_is_only_duplicates(scene):
    scene.proxy.replies_to_drop = 2
    assert scene.push(scene.near, 300, 400, seq=300).status_code == 503

    assert scene.push(scene.near, 300, 400, seq=300).json()["duplicates"] == 100
    scene.assert_holds(Z[:400])


def test_when_the_reply_to_the_gateway_is_lost_the_resend_is_only_duplicates(scene, deployment):
    batch = {"z": Z[300:400].tolist(), "seq": 300}
    with Proxy(deployment[1].port, b"POST") as proxy:
        proxy.replies_to_drop = 1
        with connect(f"http://127.0.0.1:{proxy.port}") as client:
            reply = insist(client, "POST", f"{scene.id}/measurements", json=batch)

    assert (proxy.dropped, reply.json()["duplicates"]) == (1, 100)
    scene.assert_holds(Z[:400])


def test_a_stream_made_anew_during_a_push_gets_none_of_the_old_data(scene):
    scene.proxy.before_request = scene.recreate

    assert scene.push(scene.near, 300, 600).json()["samples"] == 300
    scene.assert_holds(Z[300:600])


def test_a_stream_made_anew_with_another_shape_refuses_the_push(scene):
    scene.proxy.before_request = lambda: scene.recreate({"model": {"preset": "level", "axes": 2}})

    assert scene.push(scene.near, 300, 600).status_code == 422
    assert scene.near.get(scene.id).json()["counters"]["samples"] == 0


def test_a_stream_deleted_during_a_push_stays_deleted(scene):
    scene.proxy.before_request = lambda: scene.far.delete(scene.id)

    assert scene.push(scene.near, 300, 600).status_code == 404
    assert scene.far.get(scene.id).status_code == 404
