"""A stream's life, and the ways to read its estimate."""

from urllib.parse import quote

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator, Spec, export
from tests.support.http import LEVEL, events, ok, raws, refused, walk

TRACKER = {"model": {"preset": "constant_velocity", "dt": 0.1}}


def test_put_creates_repeats_and_conflicts(http, name):
    path = f"/v1/streams/{name}"
    created = ok(http.put(path, json=LEVEL), 201)
    assert created["spec"] == Spec.parse(LEVEL).to_dict()
    assert (created["id"], created["status"]) == (name, "warming_up")
    assert ok(http.put(path, json=created["spec"])) == created == ok(http.get(path))
    refused(http.put(path, json=TRACKER), 409, "another spec")
    assert ok(http.get(path)) == created


def test_creation_says_that_only_a_sum_is_identifiable(http, name):
    spec = {"model": {"F": [[1, 0], [0, 1]], "H": [[1, 1]]}}
    analysis = ok(http.put(f"/v1/streams/{name}", json=spec), 201)["analysis"]
    assert [each["identifiable"] for each in analysis["parameters"]] == [False, False, True]
    assert any(len(each) == 2 for each in analysis["identifiable_combinations"])
    assert ok(http.post("/v1/analyze", json=spec)) == analysis


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (LEVEL | {"windw": 3}, ["windw", "unknown field"]),
        (LEVEL | {"method": "weighted"}, ["efficient", "/v1/fit"]),
        (LEVEL | {"window": 1}, ["window", "3"]),
        (LEVEL | {"window": 10_000}, ["window", "256"]),
        ({"model": {"preset": "level", "axes": 65}}, ["axes", "64"]),
        ({"model": {"F": [[1]], "H": [[1], [1]]}, "noise": [{"R": [[1, 2], [0, 1]]}]}, ["symm"]),
        ([], ["object"]),
    ],
)
def test_a_bad_spec_creates_nothing(http, name, spec, words):
    refused(http.put(f"/v1/streams/{name}", json=spec), 422, *words)
    refused(http.get(f"/v1/streams/{name}"), 404, name)


@pytest.mark.parametrize("text", ["a/b/estimate", "<b>x</b>", "100% é 温度", "{x}?#", "%2F"])
def test_any_printable_text_is_an_id(http, name, text):
    path = "/v1/streams/" + quote(name + text, safe="")
    assert ok(http.put(path, json=LEVEL), 201)["id"] == name + text
    assert ok(http.post(f"{path}/measurements", content="1"))["samples"] == 1
    assert [row["id"] for row in listed(http, name)] == [name + text]


@pytest.mark.parametrize("segment", ["a%0Ab", "%ff", "x" * 201, "%2E%2E"])
def test_other_text_is_not(http, segment):
    refused(http.put(f"/v1/streams/{segment}", json=LEVEL), 400, "id")


def listed(http, search, limit=100):
    rows, query = [], {"search": search, "limit": limit}
    while True:
        page = ok(http.get("/v1/streams", params=query))
        assert len(page["streams"]) <= limit
        rows += page["streams"]
        if page["next_cursor"] is None:
            return rows
        query["cursor"] = page["next_cursor"]


def test_pages_hold_each_stream_once(http, name):
    ids = [f"{name}-{i}" for i in range(7)]
    for stream_id in reversed(ids):
        ok(http.put(f"/v1/streams/{stream_id}", json=LEVEL), 201)
    ok(http.post(f"/v1/streams/{ids[0]}/measurements", json={"z": walk(300).tolist()}))
    rows = listed(http, name, limit=3)
    assert [row["id"] for row in rows] == ids
    assert [(row["status"], row["samples"]) for row in rows[:2]] == [
        ("ready", 300),
        ("warming_up", 0),
    ]


def test_reset_forgets_the_data_and_delete_the_stream(http, create):
    path = create()
    ok(http.post(f"{path}/measurements", json={"z": walk(50).tolist(), "seq": 0}))
    emptied = ok(http.post(f"{path}/reset"))
    assert emptied["counters"]["samples"] == 0
    assert emptied["spec"] == Spec.parse(LEVEL).to_dict()
    assert ok(http.get(f"{path}/history")) == {"history": []}
    assert ok(http.post(f"{path}/measurements", json={"z": 1, "seq": 0}))["accepted"] == 1
    assert http.delete(path).status_code == 204
    for tail in ("", "/estimate", "/history", "/events", "/export?format=filterpy"):
        refused(http.get(path + tail), 404, "PUT")
    refused(http.post(f"{path}/measurements", json={"z": 1}), 404)
    refused(http.post(f"{path}/reset"), 404)
    refused(http.delete(path), 404)


def test_an_etag_holds_until_the_estimate_may_differ(http, create):
    path = create(TRACKER)
    first = http.get(f"{path}/estimate")
    assert (ok(first)["status"], first.json()["Q"]) == ("warming_up", None)
    tag = first.headers["etag"]
    for known in (tag, f"W/{tag}", f'"other", {tag}', "*"):
        same = http.get(f"{path}/estimate", headers={"If-None-Match": known})
        assert (same.status_code, same.content, same.headers["etag"]) == (304, b"", tag)
    ok(http.get(f"{path}/estimate?dt=2", headers={"If-None-Match": tag}))
    ok(http.post(f"{path}/measurements", json={"z": 1}))
    assert ok(http.get(f"{path}/estimate", headers={"If-None-Match": tag}))["samples"] == 1


def test_q_is_served_for_any_interval_and_exported(http, create):
    path, z = create(TRACKER), walk(400).cumsum(axis=0) + 5 * walk(400, seed=1)
    ok(http.post(f"{path}/measurements", json={"z": z.tolist()}))
    served = ok(http.get(f"{path}/estimate?dt=3"))
    intensity = served["parameters"][0]["value"]
    assert served["dt"] == 3 and intensity > 0
    assert_allclose(served["Q"], intensity * np.array([[9, 4.5], [4.5, 3]]), rtol=1e-9)
    estimator = Estimator(TRACKER)
    estimator.update(z)
    wanted = export(Spec.parse(TRACKER), estimator.estimate(3.0), "filterpy")
    reply = http.get(f"{path}/export?format=filterpy&dt=3")
    assert reply.text == wanted.text
    assert reply.headers["content-type"].startswith(wanted.media_type)
    refused(http.get(f"{path}/export?format=kalibr"), 422, "imu")


@pytest.mark.parametrize(
    ("tail", "word"),
    [
        *[(f"estimate?dt={dt}", "dt") for dt in ("0", "-1", "nan", "inf", "x", "", "1&dt=2")],
        ("estimate?DT=1", "unknown"),
        ("export", "format"),
        ("export?format=xml", "kalibr"),
    ],
)
def test_a_bad_query_is_named(http, create, tail, word):
    refused(http.get(f"{create(TRACKER)}/{tail}"), 400, word)


def test_history_ends_with_the_present_estimate(http, create):
    path = create()
    for part in np.split(walk(1000), 10):
        ok(http.post(f"{path}/measurements", json={"z": part.tolist()}))
    history = ok(http.get(f"{path}/history"))["history"]
    samples = [point["samples"] for point in history]
    assert samples == sorted(set(samples)) and (samples[0], samples[-1]) == (100, 1000)
    present = raws(ok(http.get(f"{path}/estimate")))
    assert_allclose([each["value"] for each in history[-1]["parameters"]], present)


def test_the_allan_curves_are_the_librarys(http, create):
    spec, z = {"model": {"preset": "level", "dt": 0.5}}, walk(2000)
    path, estimator = create(spec), Estimator(spec)
    assert ok(http.get(f"{path}/allan"))["channels"][0]["tau"] == []
    ok(http.post(f"{path}/measurements", json=z.tolist()))
    estimator.update(z)
    served = ok(http.get(f"{path}/allan"))
    assert served == estimator.estimate().allan()
    (curve,) = served["channels"]
    assert curve["tau"][:3] == [0.5, 1, 2]
    assert curve["deviation"][0] == pytest.approx(np.sqrt(np.mean(np.diff(z.T) ** 2) / 2), rel=0.02)


def test_events_follow_a_stream_to_its_deletion(http, create):
    path = create()
    with http.stream("GET", f"{path}/events") as reply:
        assert reply.headers["content-type"] == "text/event-stream"
        seen = events(reply)
        assert next(seen) == ("estimate", ok(http.get(f"{path}/estimate")))
        ok(http.post(f"{path}/measurements", json={"z": walk(40).tolist()}))
        assert next(seen) == ("estimate", ok(http.get(f"{path}/estimate")))
        http.delete(path)
        assert list(seen) == [("deleted", {})]


def test_unknown_paths_and_methods_get_problem_documents(http):
    for path in ("/nothing", "/v1/streams/", "/v1/streams/a/b", "/docs/assets/nothing.js"):
        refused(http.get(path), 404, "/docs")
    reply = http.post("/v1/streams/a")
    refused(reply, 405, "PUT")
    assert reply.headers["allow"] == "DELETE, GET, HEAD, PATCH, PUT"
    refused(http.post("/"), 405)
    assert http.head("/healthz").status_code == 200
