"""/v1/write: from a gateway's rows to streams."""

import gzip
import json
from urllib.parse import quote

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator
from tests.support.http import PAIR, ok, raws, refused, walk

START = 1_700_000_000_000_000_001
ONE = {"model": {"preset": "level"}}


@pytest.fixture
def measurement(http, name):
    """A measurement whose template has the channels a and b, and a stream for each `id` tag."""
    ok(http.put(f"/v1/templates/{name}", json={"spec": PAIR, "tags": ["id"]}), 201)
    return name


def write(http, lines, query=""):
    return ok(http.post(f"/v1/write{query}", content="\n".join(lines)))


def stream(stream_id):
    return "/v1/streams/" + quote(stream_id, safe="")


def counters(http, stream_id):
    return ok(http.get(stream(stream_id)))["counters"]


def test_lines_and_json_give_the_librarys_estimate(http, measurement):
    z = walk(400, 2)
    t = START + np.random.default_rng(2).choice([10**8, 13 * 10**7, 2 * 10**9], 400).cumsum()
    samples = list(zip(t.tolist(), z.tolist(), strict=True))
    lines = [f'{measurement},id=1,fw=7 a={a!r},note="x y" {at}' for at, (a, _) in samples]
    lines += [f"{measurement},fw=8,id=1 b={b!r} {at}" for at, (_, b) in reversed(samples)]
    metrics = [
        {"name": measurement, "tags": {"id": "2"}, "fields": {"a": a, "b": b}, "timestamp": at}
        for at, (a, b) in samples
    ]
    assert write(http, lines)["accepted"] == 400
    content = gzip.compress(json.dumps({"metrics": metrics}).encode())
    headers = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}
    assert ok(http.post("/v1/write?precision=ns", content=content, headers=headers))["skipped"] == 0
    estimator = Estimator(PAIR)
    estimator.update(z, t=t, time_unit="ns")
    for device in "12":
        served = ok(http.get(stream(f"{measurement},id={device}") + "/estimate"))
        assert_allclose(raws(served), estimator.estimate().alpha, rtol=1e-9)
        assert counters(http, f"{measurement},id={device}")["last_time_ns"] == t[-1]


def test_old_metrics_mixed_with_new_count_once(http, measurement):
    lines = [f"{measurement} a={i % 7},b={i % 5}i {1_700_000_000 + i}" for i in range(60)]
    write(http, lines[:40], "?precision=s&db=telegraf")
    reply = write(http, lines[50:] + lines[20:50] + lines[-1:], "?precision=s")
    assert reply == {"accepted": 20, "duplicates": 21, "rejected": 0, "skipped": 0, "errors": []}


def test_two_gateways_fill_one_stream_within_its_lateness(http, name):
    """Each sends one channel, ten rows at a time, and the second trails the first."""
    ok(http.put(f"/v1/templates/{name}", json={"spec": PAIR | {"lateness": 30}}), 201)
    z = walk(300, 2)
    rows = {
        field: [f"{name} {field}={value!r} {at}" for at, value in enumerate(column.tolist())]
        for field, column in zip("ab", z.T, strict=True)
    }
    for start in range(0, 310, 10):
        for part in (rows["a"][start : start + 10], rows["b"][max(start - 10, 0) : start]):
            reply = write(http, part, "?precision=s")
            assert (reply["accepted"], reply["skipped"]) == (len(part), 0)
    estimator = Estimator(PAIR)
    estimator.update(z, t=np.arange(300))
    served = ok(http.get(stream(name) + "/estimate"))
    assert_allclose(raws(served), estimator.estimate().alpha, rtol=1e-9)


def test_rows_past_the_lateness_are_rejected_and_warned_of(http, measurement):
    lines = [f"{measurement} a={a!r},b={b!r} {i}" for i, (a, b) in enumerate(walk(600, 2).tolist())]
    write(http, lines[:200] + lines[300:], "?precision=s")
    reply = write(http, lines[200:300] + lines[-5:], "?precision=s")
    assert (reply["accepted"], reply["duplicates"], reply["rejected"]) == (0, 5, 100)
    warnings = ok(http.get(stream(measurement) + "/estimate"))["warnings"]
    assert "samples_dropped" in [warning["code"] for warning in warnings]


def test_a_clock_reset_within_a_request_loses_no_row(http, measurement):
    stamps = [*range(1_700_000_000, 1_700_000_105), *range(95)]
    lines = [
        f"{measurement} a={a!r},b={b!r} {at}"
        for at, (a, b) in zip(stamps, walk(200, 2).tolist(), strict=True)
    ]
    for start in range(0, 200, 20):
        write(http, lines[start : start + 20], "?precision=s")
    shown = counters(http, measurement)
    assert (shown["samples"], shown["late"], shown["time_jumps"]) == (200, 0, 1)


def test_stamps_too_coarse_for_the_sensor_are_warned_of(http, measurement):
    lines = [f"{measurement} a={a!r} {i // 5}" for i, a in enumerate(walk(500)[:, 0].tolist())]
    reply = write(http, lines, "?precision=s")
    assert [reply[n] for n in ("accepted", "duplicates", "rejected", "skipped")] == [100, 0, 0, 400]
    warnings = ok(http.get(stream(measurement) + "/estimate"))["warnings"]
    assert "finer stamps" in {each["code"]: each["message"] for each in warnings}["samples_dropped"]


def test_a_sample_split_between_requests_loses_no_channel(http, measurement):
    z = walk(120, 2)
    lines = [
        f"{{}} {field}={value!r} {START + i * 10**9}"
        for i, row in enumerate(z.tolist())
        for field, value in zip("ab", row, strict=True)
    ]
    plans = {"whole": [(0, 240)], "split": [(0, 101), (101, 240)], "resent": [(0, 101), (90, 240)]}
    found = {}
    for plan, parts in plans.items():
        series = f"{measurement},id={plan}"
        for start, stop in parts:
            write(http, [line.format(series) for line in lines[start:stop]])
        found[plan] = raws(ok(http.get(stream(series) + "/estimate")))
    assert_allclose(found["split"], found["whole"], rtol=1e-6)
    assert_allclose(found["resent"], found["whole"], rtol=1e-6)


@pytest.mark.parametrize(
    ("rest", "word"),
    [
        ('a="high",b=1 5', "not a number"),
        ("a=true 5", "not a number"),
        ("a=NaN 5", "not a number"),
        ("a=1e200 5", "1e+50"),
        ("c=1 5", "channels"),
        ("a=1 5.5", "integer"),
        ("a=1 1700000000000000000", "precision"),
        ("a= 5", "fields"),
        ("a=9 1", "two values"),
    ],
)
def test_a_bad_row_is_skipped_and_shown(http, measurement, rest, word):
    lines = [f"{measurement} a=1,b=2 1", f"{measurement} {rest}", f"{measurement} a=3 2"]
    reply = write(http, lines, "?precision=s")
    assert (reply["accepted"], reply["skipped"]) == (2, 1)
    shown = counters(http, measurement)
    assert (shown["samples"], shown["skipped"]) == (2, 1)
    assert word in shown["last_skip_reason"] and shown["last_skip_reason"].startswith("Row 2")
    assert reply["errors"] == [
        {"stream": measurement, "rows": 1, "reason": shown["last_skip_reason"]}
    ]


@pytest.mark.parametrize(
    "body", [b"nobody value=1 1", b"\xff\xfe\x00", b'{"metrics": [', b"[1]", b"x" * 999 + b" a=1"]
)
def test_rows_with_no_stream_never_block_a_gateway(http, body):
    reply = ok(http.post("/v1/write", content=body))
    assert (reply["accepted"], reply["skipped"], len(reply["errors"])) == (0, 1, 1)


def test_a_line_break_in_a_string_is_part_of_its_row(http, measurement):
    lines = [f'{measurement} a=1,b=2,note="first', f"{measurement} a=5,b=6 7", f'last" {START}']
    reply = write(http, lines)
    assert (reply["accepted"], reply["skipped"]) == (1, 0)
    assert counters(http, measurement)["last_time_ns"] == START


@pytest.mark.parametrize("fields", ["hdop", ["a_error", "b_error"]])
def test_a_template_names_the_fields_of_the_accuracy_figure(http, name, fields):
    template = ok(http.put(f"/v1/templates/{name}", json={"spec": PAIR, "sigma": fields}), 201)
    assert template["sigma"] == fields
    fields = np.atleast_1d(fields).tolist()
    rng = np.random.default_rng(3)
    sigma = rng.uniform(0.5, 3, (300, len(fields)))
    z = rng.normal(size=(300, 2)).cumsum(axis=0) + sigma * rng.normal(size=(300, 2))
    lines = [
        f"{name} {field}={value!r} {at}"  # a line for each field, as from MQTT topics
        for at, row in enumerate(np.hstack([z, sigma]).tolist())
        for field, value in zip(["a", "b", *fields], row, strict=True)
    ]
    bad = [f"{name} {fields[0]}=1 300", f"{name} a=1,{fields[0]}=0 301", f"{name} a=1 302"]
    reply = write(http, lines + bad, "?precision=s")
    assert (reply["accepted"], reply["duplicates"], reply["skipped"]) == (300, 0, 3)
    assert f"{fields[0]}: is missing" in reply["errors"][0]["reason"]
    estimator = Estimator(PAIR)
    estimator.update(z, t=np.arange(300), sigma=sigma)
    assert_allclose(raws(ok(http.get(stream(name) + "/estimate"))), estimator.estimate().alpha)


def test_the_accuracy_figure_gets_no_stream_and_is_no_channel(http, name):
    path = f"/v1/templates/{name}"
    for sigma in ("a", ["x", "y", "z"], [], 1):
        refused(http.put(path, json={"spec": PAIR, "sigma": sigma}), 422, "sigma")
    ok(http.put(path, json={"spec": ONE, "sigma": "error"}), 201)
    assert write(http, [f"{name} x=1,error=2 1"])["accepted"] == 1
    (listed,) = ok(http.get("/v1/streams", params={"search": name}))["streams"]
    assert listed["id"] == f"{name},_field=x"


def test_a_useless_row_creates_no_stream(http, measurement):
    assert write(http, [f"{measurement} other=1 1"])["skipped"] == 1
    refused(http.get(stream(measurement)), 404)


def test_an_existing_stream_needs_no_template_and_a_row_no_stamp(http, name):
    ok(http.put(stream(rf"{name},room=big\ lab,site=a"), json=ONE), 201)
    for value in range(3):
        assert write(http, [rf"{name},site=a,room=big\ lab value={value}"])["accepted"] == 1


def test_a_template_without_channels_gives_each_field_a_stream(http, name):
    ok(http.put(f"/v1/templates/{name}", json={"spec": ONE}), 201)
    reply = write(http, [f'{name},id=1 x={i},y={i}i,state="on" {i}' for i in range(5)])
    assert (reply["accepted"], reply["skipped"]) == (10, 0)
    assert ok(http.get(stream(f"{name},_field=y,id=1")))["spec"]["channels"] == ["y"]


def test_templates_are_stored_replaced_checked_and_deleted(http, measurement):
    path = f"/v1/templates/{measurement}"
    assert ok(http.get(path))["tags"] == ["id"]
    replaced = ok(http.put(path, json={"spec": ONE}))
    refused(http.put(path, json={"spec": {"model": {"preset": "imu"}}}), 422, "channels")
    refused(http.put(path, json={"spec": ONE | {"method": "weighted"}}), 422, "weighted")
    refused(http.put(path, json={"spec": ONE, "tags": "id"}), 422, "tags")
    refused(http.put(path, json={"spec": ONE, "tag": []}), 422, "unknown")
    refused(http.put(path, json=ONE), 422, "spec")
    assert ok(http.get("/v1/templates"))["templates"][measurement] == replaced
    assert http.delete(path).status_code == 204
    refused(http.get(path), 404)
    refused(http.delete(path), 404)
