"""One stream's trouble stays its own, and a scrape holds every stream in any case."""

import json
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mdm_core import Estimator, Notice, SpecError
from service.cli import main
from service.store.reads import fleet, scrapes
from tests.support.http import ok, refused, walk
from tests.support.workers import fresh_worker, held, scrape

SPEC = {"model": {"preset": "level", "dt": 1}, "channels": ["value"]}
MARKED = SPEC | {"states": ["marked"]}
Z = walk(600).ravel().tolist()
# What the release before served, until a refused patch of `window` and `ordinary` was stored.
PATCHED = Path(__file__).with_name("patched.jsonl.gz")
SERVED = json.loads(Path(__file__).with_name("patched.json").read_text())


@pytest.fixture
def http(server):
    with fresh_worker(server.url) as http:
        yield http


@pytest.fixture
def on_marked(monkeypatch):
    """Has a method of the marked streams' estimators pass its result through a function."""

    def install(method, then):
        original = getattr(Estimator, method)

        def changed(estimator, *arguments, **keywords):
            result = original(estimator, *arguments, **keywords)
            is_marked = estimator.spec.states == ["marked"] and estimator.samples
            return then(result) if is_marked else result

        monkeypatch.setattr(Estimator, method, changed)

    return install


def raising(error):
    def then(_):
        raise error

    return then


def fill(http, **specs):
    for name, spec in specs.items():
        ok(http.put(f"/v1/streams/{name}", json=spec), 201)
        ok(http.post(f"/v1/streams/{name}/measurements", json=Z[:300]))


def push(http, name, z):
    return http.post(f"/v1/streams/{name}/measurements", json=z)


@pytest.mark.parametrize(
    ("error", "word"),
    [(ZeroDivisionError("private"), "ZeroDivisionError"), (SpecError("too wide."), "too wide")],
)
def test_a_stream_with_no_estimate_is_listed_with_its_reason(
    server, http, on_marked, monkeypatch, error, word
):
    on_marked("estimate", raising(error))
    fill(http, a=MARKED, b=SPEC)  # The estimate for a history point fails, and the push does not.
    ok(push(http, "a", Z[300:310]))

    for route in ("streams", "estimates", "estimates?dt=2"):
        hurt, sound = ok(http.get(f"/v1/{route}"))[route.partition("?")[0]]
        assert (hurt["status"], sound["status"]) == ("damaged", "ready")
        assert word in hurt["reason"] and "private" not in hurt["reason"]
    assert [row["id"] for row in ok(http.get("/v1/streams?severity=serious"))["streams"]] == ["a"]
    described = ok(http.get("/v1/streams/a"))
    assert (described["reason"], described["counters"]["samples"]) == (hurt["reason"], 310)
    gauges = scrape(http)
    assert gauges["a"]["status damaged"] == gauges["b"]["status ready"] == 1
    for tail in ("estimate", "estimate?dt=2", "history", "events", "export?format=filterpy"):
        refused(http.get(f"/v1/streams/a/{tail}"), 409, word)
    before = held(server.client)
    assert http.patch("/v1/streams/a", json={"half_life": 100}).is_client_error
    assert held(server.client) == before

    monkeypatch.undo()
    assert ok(http.get("/v1/streams/a/estimate"))["samples"] == 310
    assert ok(http.get("/v1/streams"))["streams"][0]["status"] == "ready"


def test_a_batch_that_fails_midway_changes_nothing_and_fails_no_other(server, http, on_marked):
    fill(http, a=MARKED, b=SPEC)
    before = server.client.hgetall("mdm:{stream:a}")
    on_marked("apply", raising(ZeroDivisionError()))

    refused(push(http, "a", [1.0]), 409, "ZeroDivisionError")
    many = ok(http.post("/v1/measurements", json={"streams": {"a": {"z": 1}, "b": {"z": 1}}}))
    assert [each["status"] for each in many["streams"].values()] == [409, 200]
    written = ok(http.post("/v1/write", content="a value=1 1\nb value=1 1"))
    assert (written["accepted"], written["skipped"]) == (1, 1)
    assert "ZeroDivisionError" in written["errors"][0]["reason"]
    assert http.post("/write", content="a value=1 2\nb value=1 1000000001").status_code == 204
    assert server.client.hgetall("mdm:{stream:a}") == before
    assert ok(http.get("/v1/streams/a/estimate"))["samples"] == 300


def test_lists_and_gauges_go_by_severity(server, http, on_marked):
    notices = (Notice("jumps", "", "note"), Notice("stuck_values", "", "serious"))
    fill(http, sound=SPEC)
    on_marked("estimate", lambda estimate: replace(estimate, warnings=notices[:1]))
    fill(http, noted=MARKED)
    on_marked("estimate", lambda estimate: replace(estimate, warnings=notices))
    fill(http, hurt=MARKED)

    def ids(query):
        return [row["id"] for row in ok(http.get(f"/v1/streams?{query}"))["streams"]]

    rows = ok(http.get("/v1/streams"))["streams"]
    assert [(row["severity"], row["serious"]) for row in rows] == [
        ("serious", ["stuck_values"]),
        ("note", []),
        (None, []),
    ]
    assert ids("warning=any") == ids("warning=jumps") == ["hurt", "noted"]
    assert (ids("severity=serious"), ids("severity=serious&warning=jumps")) == (["hurt"], [])
    gauges = scrape(http)
    assert [key for key in gauges["noted"] if "warning" in key] == ["warning jumps"]
    assert [key for key in gauges["hurt"] if "serious" in key] == ["serious_warning stuck_values"]


def test_the_warnings_that_the_last_release_stored_are_judged_anew(server, http, on_marked):
    on_marked("estimate", lambda each: replace(each, warnings=(Notice("outliers", "", "note"),)))
    fill(http, a=MARKED)
    info = json.loads(server.client.hget("mdm:{stream:a}", "info"))
    del info["serious"]  # It knew no severities.
    server.client.hset("mdm:{stream:a}", "info", json.dumps(info | {"warnings": ["at_boundary"]}))

    assert ok(http.get("/v1/streams?severity=serious"))["streams"] == []
    (row,) = ok(http.get("/v1/streams"))["streams"]
    assert (row["warnings"], row["severity"]) == (["outliers"], "note")


def test_current_values_can_be_patched_in_and_their_cost_is_a_gauge(http):
    ok(http.put("/v1/streams/a", json=SPEC), 201)
    ok(push(http, "a", walk(20_000).tolist()))
    assert "error_ratio" not in scrape(http)["a"]

    def level_filter(q, r):
        """The error variance that it claims, and its real one where q is 1 and r is 4."""
        predicted = (q + (q * q + 4 * q * r) ** 0.5) / 2
        gain = predicted / (predicted + r)
        return gain * r, ((1 - gain) ** 2 + 4 * gain**2) / (1 - (1 - gain) ** 2)

    for q, r in ((0.01, 4), (50, 1)):
        ok(http.patch("/v1/streams/a", json={"current": {"Q": [[q]], "R": [[r]]}}))
        gauges, (claimed, real) = scrape(http)["a"], level_filter(q, r)
        assert gauges["error_ratio"] == pytest.approx(
            (real / level_filter(1, 4)[1]) ** 0.5, rel=0.05
        )
        assert gauges["claimed_over_real"] == pytest.approx(claimed / real, rel=0.05)
    refused(
        http.patch("/v1/streams/a", json={"current": {"Q": np.eye(2).tolist()}}), 422, "current"
    )
    ok(http.patch("/v1/streams/a", json={"current": None}))
    assert "error_ratio" not in scrape(http)["a"]


def test_after_a_restart_a_scrape_holds_every_streams_last_figures(server, http, monkeypatch):
    fill(http, a=SPEC, b=SPEC, c=SPEC, d=SPEC)
    for name in "abc":
        ok(push(http, name, Z[300:305]))
    ok(http.get("/v1/streams/c/estimate"))
    known = scrape(http)
    for name in "abc":
        ok(push(http, name, Z[305:310]))
    monkeypatch.setattr(fleet, "_ESTIMATES_SECONDS", 0)  # which leaves time for one estimate
    monkeypatch.setattr(fleet, "_FILTER_SECONDS", 0)
    monkeypatch.setattr(fleet, "_STREAMS_PER_READ", 1)

    for outdated in ("bc", "c", ""):  # Each worker goes on from what the others have found.
        with fresh_worker(server.url) as other:
            gauges = scrape(other, idle=0)
        assert list(gauges) == list("abcd") and gauges["d"] == known["d"]
        assert "".join(name for name in gauges if gauges[name]["stale"]) == outdated
        for name in "abc":
            assert gauges[name]["samples"] == (305 if name in outdated else 310)
            is_same = gauges[name]["parameter r"] == known[name]["parameter r"]
            assert is_same == (name in outdated)


def test_a_scrape_does_not_wait_for_a_slow_estimate(http, on_marked, monkeypatch):
    fill(http, a=MARKED, b=SPEC)
    ok(push(http, "a", [1.0]))
    may_finish = threading.Event()
    on_marked("estimate", lambda estimate: may_finish.wait(60) and estimate)
    monkeypatch.setattr(fleet, "_ESTIMATES_SECONDS", 0)
    monkeypatch.setattr(scrapes, "_OVERTIME_SECONDS", 0.05)
    try:
        assert [(each["stale"], each["samples"]) for each in scrape(http).values()] == [
            (1, 300),
            (0, 300),
        ]
    finally:
        may_finish.set()


@pytest.mark.parametrize("figures", [b"", b"{}\n{}", b'{"source":"","updated":1e99}\n[]'])
def test_figures_that_cannot_be_read_or_stored_are_no_harm(server, http, figures):
    fill(http, a=SPEC)
    known = scrape(http)
    server.client.hset("mdm:{stream:a}", "figures", figures)
    server.client.config_set("maxmemory", 1)
    assert scrape(http) == known


def test_streams_of_the_last_release_serve_the_same_even_after_its_patch_fault(
    server, http, monkeypatch
):
    assert main(["restore", str(PATCHED), "--redis-url", server.url]) == 0
    with monkeypatch.context() as patched:
        patched.setattr(fleet, "_ESTIMATES_SECONDS", 0)
        patched.setattr(scrapes, "_OVERTIME_SECONDS", 60)
        gauges = scrape(http)
        patched.setattr(scrapes, "_recall", None)  # What it found is in Redis now.
        again = scrape(http)
    assert all(again[name] == gauges[name] for name in SERVED if again[name]["stale"])
    assert sum(each["stale"] for each in gauges.values()) == len(SERVED) - 1

    for name, before in SERVED.items():
        path = f"/v1/streams/{name}"
        if gauges[name]["stale"]:
            for each in ok(http.get(f"{path}/history"))["history"][-2]["parameters"]:
                assert gauges[name].get(f"parameter {each['name']}") == each["value"]
        now = ok(http.get(f"{path}/estimate"))
        assert (now["status"], now["samples"]) == (before["status"], before["samples"])
        for each, (parameter, *figures) in zip(
            now["parameters"], before["parameters"], strict=True
        ):
            assert each["name"] == parameter
            assert [each["value"], each["std_error"]] == pytest.approx(figures, rel=1e-6)
        z = walk(300, len(now["channels"])).tolist()
        assert ok(push(http, name, {"z": z, "t": [*range(610, 910)]}))["samples"] == 910
    assert "half_life" not in ok(http.get("/v1/streams/window"))["spec"]
    assert {row["status"] for row in ok(http.get("/v1/streams"))["streams"]} == {"ready"}
