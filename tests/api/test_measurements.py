"""Every form of a batch gives what the library gives, and a refused one changes nothing."""

import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator, fit
from tests.support.http import CSV, LEVEL, PAIR, npy, ok, raws, refused, walk

Z = walk(300, 2)
Z[7, 0] = np.nan
WITH_NAN = json.dumps({"z": Z.tolist()})
WITH_NULL = WITH_NAN.replace("NaN", "null")
TABLE = "b,a\n" + "".join(f"{b!r},{a!r}\n" for a, b in Z.tolist()).replace("nan", "")
GZIP = {"Content-Encoding": "gzip"}
BODIES = {
    "json": (WITH_NULL, {"Content-Type": "application/json"}),
    "no type": (WITH_NULL, {}),
    "plain text": (WITH_NULL, {"Content-Type": "text/plain; charset=utf-8"}),
    "curl's default": (WITH_NULL, {"Content-Type": "application/x-www-form-urlencoded"}),
    "NaN": (WITH_NAN, {}),
    "z alone": (json.dumps(Z.tolist()), {}),
    "byte-order mark": (WITH_NULL.encode("utf-8-sig"), {}),
    "utf-16": (WITH_NULL.encode("utf-16"), {}),
    "gzip": (gzip.compress(WITH_NULL.encode()), GZIP),
    "csv": (TABLE, CSV),
    "german csv": (TABLE.replace(",", ";").replace(".", ","), CSV),
    "csv.gz": (gzip.compress(TABLE.encode()), CSV),
    "npy": (npy(Z), {"Content-Type": "application/x-npy"}),
    "npy by columns, big-endian": (npy(np.asfortranarray(Z.astype(">f8"))), {}),
    "gzipped npy": (gzip.compress(npy(Z)), GZIP | {"Content-Type": "application/octet-stream"}),
}


def assert_as_library(http, path, spec, z, **batch):
    estimator = Estimator(spec)
    estimator.update(z, **batch)
    served = ok(http.get(f"{path}/estimate"))
    assert served["samples"] == len(z)
    assert_allclose(raws(served), estimator.estimate().alpha, rtol=1e-9)


@pytest.mark.parametrize("form", BODIES)
def test_every_form_is_the_same_batch_and_can_be_sent_twice(http, create, form):
    path, (content, headers) = create(PAIR), BODIES[form]
    for accepted in (300, 0):
        receipt = ok(http.post(f"{path}/measurements?seq=0", content=content, headers=headers))
        assert (receipt["accepted"], receipt["duplicates"]) == (accepted, 300 - accepted)
    assert_as_library(http, path, PAIR, Z)


def test_bare_numbers_and_strings_are_samples(http, create):
    path = create()
    texts = ["23.5", '"23.25"', " 24\r\n", "+2.3e1", "22.", ".5", "-1", '" 21 "', "007"] * 4
    for text in texts:
        assert ok(http.post(f"{path}/measurements", content=text))["accepted"] == 1
    assert_as_library(http, path, LEVEL, [float(text.strip().strip('"')) for text in texts])


def test_nanosecond_stamps_stay_exact_in_every_form(http, create):
    t = 1_700_000_000_123_456_789 + np.random.default_rng(1).integers(50, 300, 2000).cumsum()
    z = walk(2000, 2)
    record = np.zeros(len(z), dtype=[("t", "i8"), ("z", "f8", 2)])
    record["t"], record["z"] = t, z
    rows = (f"{a!r},{stamp},{b!r}\n" for stamp, (a, b) in zip(t, z.tolist(), strict=True))
    for query, content, headers in [
        ("", json.dumps({"z": z.tolist(), "t": t.tolist()}), {}),
        ("", npy(record), {}),
        ("&time=at", "a,at,b\n" + "".join(rows), CSV),
    ]:
        path = create(PAIR)
        ok(http.post(f"{path}/measurements?time_unit=ns{query}", content=content, headers=headers))
        assert ok(http.get(path))["counters"]["last_time_ns"] == t[-1]
        assert_as_library(http, path, PAIR, z, t=t, time_unit="ns")


def test_a_time_column_can_be_ignored(http, create):
    path, z = create(PAIR), walk(100, 2)
    rows = (f"{i * i},{a!r},{b!r}\n" for i, (a, b) in enumerate(z.tolist()))
    table = "time,a,b\n" + "".join(rows)
    ok(http.post(f"{path}/measurements?even=true", content=table, headers=CSV))
    assert_as_library(http, path, PAIR, z)


def test_bodies_large_enough_for_a_helper_process(http, create):
    z = walk(40_000, 2)
    table = "a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in z.tolist())
    assert len(table) > 2**20
    for content, headers in [(json.dumps({"z": z.tolist()}), {}), (table, CSV)]:
        path = create(PAIR)
        ok(http.post(f"{path}/measurements", content=content, headers=headers))
        assert_as_library(http, path, PAIR, z)
    for bad in (True, "1", [1]):
        reply = http.post(f"{path}/measurements", json={"z": [*z.tolist(), [1, bad]]})
        refused(reply, 422, "z")


REFUSALS = {
    "shape": ('{"z": [[1, 2], [1, 2, 3]]}', {}, "", 422, "z"),
    "infinity": ('{"z": [[1, 2], [1, Infinity]]}', {}, "", 422, "infinite"),
    "overflow": ('{"z": [[1, 1e999]]}', {}, "", 422, "infinite"),
    "too large": ('{"z": [[1, 2], [1, 1e200]]}', {}, "", 422, "square"),
    "long integer": ('{"z": [[1, %s]]}' % ("9" * 5000), {}, "", 422, "z"),
    "boolean": ('{"z": [[1, true]]}', {}, "", 422, "not a number"),
    "NaN time": ('{"z": [[1, 2]], "t": [NaN]}', {}, "", 422, "t:"),
    "unknown field": ('{"z": [[1, 2]], "sec": 1}', {}, "", 422, "sec"),
    "repeated key": ('{"z": [[1, 2]], "z": [[3, 4]]}', {}, "", 400, "twice"),
    "surrogate": ('{"\\ud800": 1}', {}, "", 400, "surrogate"),
    "cut short": ('{"z": [[1, 2]', {}, "", 400, "line 1"),
    "empty": ("", {}, "", 400, "empty"),
    "nesting": ("[" * 100_000, {}, "", 413, "nesting"),
    "undeclared table": ("1,5", {}, "", 400, "text/csv"),
    "table's option": ("[1, 2]", {}, "missing=-999", 400, "missing"),
    "misspelt option": ("[1, 2]", {}, "sequence=1", 400, "sequence"),
    "two seqs": ('{"z": [1, 2], "seq": 50}', {}, "seq=51", 422, "seq"),
    "bad cell": ("a,b\n1,2\n3,4\n5,oops\n7,8\n", CSV, "", 422, "oops"),
    "no such column": ("a,b\n1,2\n", CSV, "columns=a,c", 422, "'c'"),
    "not gzip": ("[1, 2]", GZIP, "", 400, "gzip"),
    "half a gzip": (gzip.compress(b"[1, 2]")[:-4], GZIP, "", 400, "gzip"),
    "brotli": ("[1, 2]", {"Content-Encoding": "br"}, "", 415, "gzip"),
    "form": ("[1, 2]", {"Content-Type": "multipart/form-data; boundary=x"}, "", 415, "body"),
    "pickle": (npy(np.array([[1, None]]), allow_pickle=True), {}, "", 400, "not numeric"),
    "half an array": (npy(Z)[:-8], {}, "", 400, "promises"),
    "seq per row": (npy(np.ones(2, [("z", "f8", 2), ("seq", "i8")])), {}, "seq=1", 400, "?seq="),
    "infinite array": (npy(np.array([[1, np.inf]])), {}, "", 422, "infinite"),
}


@pytest.mark.parametrize("kind", REFUSALS)
def test_a_refusal_names_the_cause_and_leaves_the_stream_as_it_was(http, create, kind):
    content, headers, query, status, word = REFUSALS[kind]
    path = create(PAIR)
    ok(http.post(f"{path}/measurements", json={"z": walk(50, 2).tolist()}))

    def state():
        estimate = http.get(f"{path}/estimate")
        return ok(http.get(path)), ok(estimate), estimate.headers["etag"]

    before = state()
    refused(
        http.post(f"{path}/measurements?{query}", content=content, headers=headers), status, word
    )
    assert state() == before


def test_many_streams_succeed_or_fail_one_by_one(http, create):
    good, other, misshapen, misspelt = (create().rpartition("/")[2] for _ in range(4))
    streams = {
        good: {"z": [1, 2, 3], "seq": 0},
        misshapen: {"z": [[1, 2]]},
        "api-absent": {"z": 1},
        misspelt: {"zz": 1},
        "": {"z": 1},
        other: {"z": 1},
    }
    reply = ok(http.post("/v1/measurements", json={"streams": streams}))
    assert list(reply["streams"]) == list(streams) and reply["failed"] == 4
    assert [each["status"] for each in reply["streams"].values()] == [200, 422, 404, 422, 400, 200]
    assert reply["streams"][good]["accepted"] == 3 and "zz" in reply["streams"][misspelt]["detail"]
    assert ok(http.get(f"/v1/streams/{misshapen}"))["counters"]["samples"] == 0
    again = ok(http.post("/v1/measurements", json={"streams": {good: streams[good]}}))
    assert again["streams"][good]["duplicates"] == 3
    for body in ({}, [], {"streams": []}, {"streams": {}, "more": 1}):
        refused(http.post("/v1/measurements", json=body), 422, "streams")


def test_a_table_is_fitted_with_a_preset_or_a_spec(http):
    reply = ok(http.post("/v1/fit?preset=level&dt=0.5", content=TABLE, headers=CSV))
    assert reply["spec"]["channels"] == ["b", "a"] and reply["spec"]["model"]["axes"] == 2
    wanted = fit({"model": {"preset": "level", "axes": 2, "dt": 0.5}}, Z[:, ::-1])
    assert_allclose(raws(reply), wanted.alpha, rtol=1e-9)
    query = {"spec": json.dumps(PAIR), "method": "ordinary", "window": 5}
    reply = ok(http.post("/v1/fit", params=query, content=TABLE, headers=CSV))
    assert_allclose(raws(reply), fit(PAIR | {"method": "ordinary", "window": 5}, Z).alpha)
    exported = http.post("/v1/fit?preset=level&format=filterpy", content=TABLE, headers=CSV)
    assert np.shape(ok(exported)["F"]) == (2, 2)


def test_a_bad_fit_is_explained(http):
    refused(http.post("/v1/fit?preset=level&spec={}", content=TABLE, headers=CSV), 422, "preset")
    refused(http.post("/v1/fit?spec={", content=TABLE, headers=CSV), 422, "spec")
    refused(http.post("/v1/fit", json={"spec": LEVEL}), 422, "batch", "missing")
    refused(http.post("/v1/fit?window=5", json={"spec": LEVEL, "batch": {"z": 1}}), 400, "window")
