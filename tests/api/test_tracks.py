"""Tracks and sizes, by every way into the service, give the library's estimate."""

import io

import numpy as np
import pandas as pd
import pytest

from mdm_client import Client
from mdm_core import Estimator, fit
from tests.support.http import CSV, npy, ok, raws, refused

SPEC = {"model": {"preset": "level", "dt": 1}, "channels": ["x"]}
FRAMES, ABREAST = 100, 4
T, PLACE = np.divmod(np.arange(FRAMES * ABREAST), ABREAST)
TRACK = ABREAST * ((T + PLACE) // 8) + PLACE
SCALE = 1.0 + TRACK % 3


def _readings():
    steps, noise = np.random.default_rng(3).normal(size=(2, FRAMES, ABREAST))
    return 1000 * TRACK + SCALE * (steps.cumsum(axis=0) + 2 * noise).ravel()


Z = _readings()
ROWS = list(zip(*(each.tolist() for each in (Z, T, TRACK, SCALE)), strict=True))
BATCH = {"z": Z.tolist(), "t": T.tolist(), "track": TRACK.tolist(), "scale": SCALE.tolist()}


@pytest.fixture(scope="module")
def expected():
    estimator = Estimator(SPEC)
    estimator.update(**BATCH)
    assert estimator.estimate().alpha == pytest.approx([1, 4], rel=0.5)
    return pytest.approx(estimator.estimate().alpha, rel=1e-9)


def array(labels):
    return {"content": npy(np.rec.fromarrays([Z, T, labels, SCALE], names="z,t,track,scale"))}


def table(write, **options):
    file = io.BytesIO()
    write(pd.DataFrame({"x": Z, "frame": T, "id": TRACK, "size": SCALE}), file, index=False)
    query = {"time": "frame", "time_unit": "s", "track": "id", "scale": "size"}
    return {"content": file.getvalue(), "params": query, **options}


BODIES = {
    "json": lambda: {"json": BATCH},
    "json, text": lambda: {"json": BATCH | {"track": [f"car {i}" for i in TRACK]}},
    "npy": lambda: array(TRACK.astype("u2")),
    "npy, text": lambda: array(np.char.add("é", TRACK.astype("U4")).astype(">U9")),
    "npy, bytes": lambda: array(TRACK.astype("S4")),
    "csv": lambda: table(pd.DataFrame.to_csv, headers=CSV),
    "parquet": lambda: table(pd.DataFrame.to_parquet),
}


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_every_body_carries_them_and_a_resend_counts_once(http, create, expected, body):
    path = create(SPEC)
    assert ok(http.post(f"{path}/measurements", **body()))["accepted"] == len(Z)
    assert ok(http.post(f"{path}/measurements", **body()))["duplicates"] == len(Z)
    assert raws(ok(http.get(f"{path}/estimate"))) == expected


def test_the_query_labels_a_whole_batch(http, create):
    path, estimator = create(SPEC), Estimator(SPEC)
    for label in range(30):
        z, size = Z[label == TRACK], 1 + label % 3
        ok(http.post(f"{path}/measurements?track={label}&scale={size}", content=npy(z)))
        estimator.update(z, track=label, scale=size)
    assert raws(ok(http.get(f"{path}/estimate"))) == pytest.approx(estimator.estimate().alpha)
    ok(http.post(f"{path}/measurements?track=77", json={"z": 1, "track": 77, "scale": 1}))
    refused(http.post(f"{path}/measurements?track=1", json={"z": 1, "track": 2}), 422, "differ")
    refused(http.post(f"{path}/measurements?scale=size", json=[1]), 400, "scale", "table")
    sighting = np.rec.fromarrays([[1.0], ["car"], ["lamp"]], names="z,track,source")
    ok(http.post(f"{path}/measurements", content=npy(sighting)))
    for labels in (np.array([b"\xff"]), np.array([2**31], "u4").view("U1")):
        body = npy(np.rec.fromarrays([[1.0], labels], names="z,track"))
        refused(http.post(f"{path}/measurements", content=body), 400, "track", "valid")


GATEWAYS = {
    "tag": "{name},cam=1,id={track} x={z},size={size} {t}",
    "integer field": "{name},cam=1 id={track}i,x={z},size={size} {t}",
    "string field": '{name},cam=1 id="car {track}",x={z},size={size} {t}',
    "two rows": "{name},cam=1,id={track} x={z} {t}\n{name},cam=1,id={track} size={size} {t}",
    "telegraf": '{{"name": "{name}", "tags": {{"cam": "1"}}, "timestamp": {t}, "fields": '
    '{{"x": {z}, "size": {size}, "id": "a label that differs only at its very end: {track}"}}}}',
}


@pytest.mark.parametrize("form", GATEWAYS.values(), ids=GATEWAYS)
def test_a_template_says_where_a_gateways_rows_hold_them(http, name, expected, form):
    template = {"spec": SPEC, "track": "id", "scale": "size"}
    assert ok(http.put(f"/v1/templates/{name}", json=template), 201)["track"] == "id"
    rows = [form.format(name=name, z=z, t=t, track=i, size=size) for z, t, i, size in ROWS]
    rows[0], rows[4] = rows[4], rows[0]  # of one track, and out of order

    replies = [
        ok(http.post("/v1/write?precision=s", content="\n".join(part)))
        for part in (rows[:250], rows[200:])
    ]

    counts = [(each["accepted"], each["duplicates"], each["skipped"]) for each in replies]
    assert counts == [(250, 0, 0), (150, 50, 0)]
    assert raws(ok(http.get(f"/v1/streams/{name},cam=1/estimate"))) == expected


def test_a_row_without_its_label_or_size_is_skipped_alone(http, name):
    template = {"spec": {"model": SPEC["model"]}, "track": "id", "scale": "size"}
    ok(http.put(f"/v1/templates/{name}", json=template), 201)
    bad = {"x=1,size=1": "id", "id=0.5,x=1,size=1": "id", f"id={2**60}i,x=1,size=1": "id"}
    bad |= {"id=9,x=1": "size", "id=9,x=1,size=0": "size", f'id="{"a" * 129}",x=1,size=1': "id"}
    for t, (fields, word) in enumerate(bad.items()):
        rows = f"{name} {fields} {t}\n{name} id=1,x={t},size=2 {t}"
        reply = ok(http.post("/v1/write?precision=s", content=rows))
        assert (reply["accepted"], reply["skipped"]) == (1, 1)
        assert reply["errors"][0]["reason"].startswith(f"Row 1: {word}:")
    (stream,) = ok(http.get("/v1/streams", params={"search": name}))["streams"]
    assert stream["id"] == f"{name},_field=x"
    for wrong in ({"track": "x"}, {"track": "id", "tags": ["id"]}, {"track": 1}):
        refused(http.put(f"/v1/templates/{name}", json={"spec": SPEC} | wrong), 422, "track")


def test_the_client_and_its_writer_take_a_frame_at_a_time(service_url, name, expected):
    frames = [frame == T for frame in range(FRAMES)]
    with Client(service_url) as client:
        for way in ("push", "extend", "append"):
            client.create(name + way, SPEC)
        for at in frames:
            client.push(name + "push", Z[at], t=T[at], track=TRACK[at], scale=SCALE[at])
        with client.writer(name + "extend", batch_size=37) as writer:
            for frame, at in enumerate(frames):
                writer.extend(Z[at], t=frame, track=TRACK[at], scale=SCALE[at])
                writer.extend([], t=frame, track=[], scale=[])  # Nothing was detected.
        with client.writer(name + "append") as writer:
            row = pd.DataFrame(BATCH)[:1]
            writer.append(row[["z"]], t=row.t, track=row.track, scale=row.scale)
            for z, t, label, size in ROWS[1:]:
                writer.append(z, t=t, track=str(label) if t % 2 else label, scale=size)

        for way in ("push", "extend", "append"):
            assert client.estimate(name + way).alpha == expected
        runs = [Z[label == TRACK] for label in range(40)]
        assert client.fit(SPEC, runs).alpha == pytest.approx(fit(SPEC, runs).alpha)
