"""Tokens, web origins, and what the logs hold."""

import json

import pytest
from fastapi.routing import iter_route_contexts

from service.api import create_app
from service.api.plumbing.access import Access
from service.api.plumbing.problems import Problem
from service.settings import Settings
from tests.support.http import LEVEL, connect, ok, refused
from tests.support.servers import Service

TOKENS = {"read": "reader-secret", "write": "writer-secret", "admin": "admin-secret"}
ROUTES = [r for r in iter_route_contexts(create_app(Settings()).routes) if getattr(r, "tags", None)]
NEEDS = {
    "admin": {"patch_stream", "delete_stream", "reset_stream", "put_template", "delete_template"},
    "write": {"create_stream", "push", "push_many", "write"}
    | {"write_influx_1", "write_influx_2", "create_database"},
    None: {"check_health", "check_readiness", "ping"},
}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    tokens = ",".join(f"{right}:{secret}" for right, secret in TOKENS.items())
    folder = tmp_path_factory.mktemp("guarded")
    with Service(folder, "--log-level", "debug", env={"MDM_TOKENS": tokens}) as service:
        yield service


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.name)
def test_each_route_needs_its_right(guarded, route):
    needed = next((r for r, names in NEEDS.items() if route.name in names), "read")
    path = route.path.format(id="absent", measurement="absent")
    ranks = [None, *TOKENS]
    for right in ranks:
        with connect(guarded.url, TOKENS.get(right)) as http:
            reply = http.request(*route.methods, path, headers={"Content-Encoding": "br"})
        if ranks.index(right) >= ranks.index(needed):
            assert reply.status_code in (200, 204, 400, 404, 415)
        elif right is None:
            refused(reply, 401, "Bearer")
            assert reply.headers["www-authenticate"].startswith("Bearer")
        else:
            refused(reply, 403, needed)


def test_schemes_and_wrong_tokens(guarded):
    with connect(guarded.url) as http:
        for header in ("Token reader-secret", "bearer  reader-secret"):
            ok(http.get("/v1/streams", headers={"Authorization": header}))
        for header in (b"Bearer reader-secre", b"Bearer", b"Basic reader-secret", b"Token \xe9"):
            refused(http.get("/v1/streams", headers={b"Authorization": header}), 401)


def test_pages_load_without_a_token_and_any_host_will_do_with_one(guarded):
    with connect(guarded.url) as http:
        for path in ("/", "/docs", "/openapi.json"):
            assert http.get(path).status_code == 200
    with connect(guarded.url, TOKENS["read"]) as http:
        ok(http.get("/v1/streams", headers={"Host": "mdm.example.com"}))


def test_logs_are_json_lines_without_tokens(guarded):
    with connect(guarded.url, TOKENS["write"]) as http:
        ok(http.put("/v1/streams/logged", json=LEVEL), 201)
        refused(http.delete("/v1/streams/logged"), 403)
        refused(http.get("/v1/streams?token=admin-secret"), 400, "token")
        refused(http.get("/v1/streams", headers={"Authorization": "Bearer mistyped-secret"}), 401)
    assert "secret" not in guarded.log
    lines = [json.loads(line) for line in guarded.log.splitlines()]
    (refusal,) = [line for line in lines if (line.get("id"), line.get("status")) == ("logged", 403)]
    assert (refusal["method"], refusal["route"]) == ("DELETE", "/v1/streams/{id}")


@pytest.mark.parametrize(
    ("headers", "word"),
    [
        ({"Origin": "https://other.example"}, "origin"),
        ({"Origin": "null"}, "origin"),
        ({"Origin": "http://127.0.0.1:1"}, "origin"),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, "origin"),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, "Host"),
        ({"Host": "localhost.rebound.example:8000"}, "Host"),
        ({"Host": "[broken"}, "Host"),
    ],
)
def test_without_tokens_other_sites_are_refused(http, create, headers, word):
    path = create()
    refused(http.post(f"{path}/measurements", content="1", headers=headers), 403, word)
    refused(http.get(path, headers=headers), 403, word)
    assert ok(http.get(path))["counters"]["samples"] == 0


def test_the_services_own_pages_and_links_to_them_pass(http, service_url):
    for headers in (
        {"Origin": service_url, "Sec-Fetch-Site": "same-origin"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"},
        *({"Host": host} for host in ("localhost:8000", "[::1]:8000", "mdm", "pi.local")),
    ):
        ok(http.get("/v1/streams", headers=headers))


def test_an_open_service_on_a_network_refuses_public_names_to_browsers_only():
    access = Access(Settings(host="0.0.0.0", allow_anonymous=True))
    access.check_origin("POST", {b"host": b"mdm.example.com", b"user-agent": b"Telegraf/1"})
    with pytest.raises(Problem, match="Host"):
        access.check_origin("GET", {b"host": b"mdm.example.com", b"user-agent": b"Mozilla/5.0"})
