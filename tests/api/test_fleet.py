"""Changing, finding and reading many streams."""

import time
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.http import LEVEL, PAIR, ok, raws, refused, walk

PROMETHEUS = "application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5,*/*;q=0.1"


def path(stream_id):
    return "/v1/streams/" + quote(stream_id, safe="")


@pytest.fixture
def fleet(http, name):
    """The ids of a sound stream, a stuck one and an empty one."""
    ids = [f"{name}-a", f'{name}-b"\\{{é}}', f"{name}-c"]
    for stream_id, z in zip(ids, (walk(500), walk(125).repeat(4, axis=0), None), strict=True):
        ok(http.put(path(stream_id), json=LEVEL), 201)
        if z is not None:
            ok(http.post(f"{path(stream_id)}/measurements", json=z.tolist()))
    return ids


def test_a_patch_changes_the_spec_and_keeps_the_data(http, create):
    stream = create(PAIR | {"lateness": 5})
    ok(http.post(f"{stream}/measurements", json={"z": walk(300, 2).tolist(), "t": [*range(300)]}))
    before = http.get(f"{stream}/estimate")
    patch = {"channels": ["x", "y"], "lateness": None, "expire_after": 3600}
    headers = {"Content-Type": "application/merge-patch+json"}
    changed = ok(http.patch(stream, json=patch, headers=headers))
    assert changed == ok(http.get(stream)) and changed["counters"]["samples"] == 300
    assert {name: changed["spec"].get(name) for name in patch} == patch
    after = ok(http.get(f"{stream}/estimate", headers={"If-None-Match": before.headers["etag"]}))
    assert after["channels"] == ["x", "y"] and raws(after) == pytest.approx(raws(before.json()))
    assert ok(http.patch(stream, json={"half_life": 500}))["spec"]["half_life"] == 500


@pytest.mark.parametrize(
    ("patch", "word"),
    [
        ({"model": {"axes": 3}}, "model"),
        ({"half_life": 100, "method": "ordinary"}, "method"),
        ({"half_life": 1}, "half_life"),
        ({"channels": ["one"]}, "channels"),
        ({"halflife": 100}, "unknown field"),
        ([{"op": "add", "path": "/half_life", "value": 100}], "JSON object"),
    ],
)
def test_a_refused_patch_changes_nothing(http, create, patch, word):
    stream = create(PAIR)
    before = ok(http.get(stream))
    refused(http.patch(stream, json=patch), 422, word)
    assert ok(http.get(stream)) == before
    refused(http.patch(f"{stream}-absent", json={}), 404)


@pytest.mark.parametrize(("route", "member"), [("streams", "streams"), ("estimates", "estimates")])
def test_lists_keep_the_streams_that_are_idle_or_have_a_warning(http, name, fleet, route, member):
    def found(**filters):
        page = ok(http.get(f"/v1/{route}", params={"search": name, **filters}))
        return [row["id"] for row in page[member]]

    assert found() == found(idle=0) == fleet
    assert found(warning="any") == found(warning="stuck_values") == [fleet[1]]
    assert found(warning="time_jump") == found(idle=3600) == []
    time.sleep(0.05)
    assert found(idle=0.05) == fleet
    refused(http.get(f"/v1/{route}?idle=-1"), 400, "idle")


def test_pages_of_estimates_hold_what_each_stream_serves(http, name, fleet):
    first = ok(http.get("/v1/estimates", params={"search": name, "limit": 2}))
    rest = ok(http.get("/v1/estimates", params={"search": name, "cursor": first["next_cursor"]}))
    assert len(first["estimates"]) == 2 and rest["next_cursor"] is None
    for stream_id, listed in zip(fleet, first["estimates"] + rest["estimates"], strict=True):
        own = {"id": stream_id, "updated": ok(http.get(path(stream_id)))["updated"]}
        assert listed == own | ok(http.get(f"{path(stream_id)}/estimate"))


def gauges(reply):
    assert reply.headers["content-type"].startswith("text/plain; version=0.0.4")
    families = text_string_to_metric_families(reply.text)
    samples = [sample for family in families for sample in family.samples]
    found = {(s.name, *(s.labels[key] for key in sorted(s.labels))): s.value for s in samples}
    assert len(found) == len(samples)
    return found


def test_gauges_hold_values_intervals_and_warnings(http, name, fleet):
    found = gauges(http.get(f"/v1/estimates?search={name}", headers={"Accept": PROMETHEUS}))
    assert found == gauges(http.get(f"/v1/estimates?search={name}&format=prometheus"))
    for each in ok(http.get(f"{path(fleet[0])}/estimate"))["parameters"]:
        names = [f"mdm_stream_parameter{tail}" for tail in ("", "_std_error", "_lower", "_upper")]
        served = [found[gauge, each["name"], fleet[0]] for gauge in names]
        assert np.array_equal(served, [each["value"], each["std_error"], *each["interval"]])
    assert found["mdm_stream_warning", "stuck_values", fleet[1]] == 1
    assert found["mdm_stream_status", "warming_up", fleet[2]] == 1
    assert not [key for key in found if key[-1] == fleet[2] and "parameter" in key[0]]
    assert found["mdm_estimates_truncated",] == 0
    cut = gauges(http.get(f"/v1/estimates?search={name}&format=prometheus&limit=1"))
    assert cut["mdm_estimates_truncated",] == 1
    ok(http.get("/v1/estimates", headers={"Accept": "application/json, text/plain, */*"}))
