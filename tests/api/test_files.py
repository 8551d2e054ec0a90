"""Files of any format, and the options of `mdm fit`, over HTTP."""

import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from mdm_core import EXPORT_FORMATS, Estimator, Spec, fit, fit_batches
from service.readers.table import Limits, TableOptions, read_file
from tests.support import recordings
from tests.support.http import CSV, PAIR, npy, ok, raws, refused, walk

Z = walk(400, 2)
SIGMA = np.random.default_rng(5).uniform(0.5, 2, len(Z))
ROWS = [(a, b, s) for (a, b), s in zip(Z.tolist(), SIGMA.tolist(), strict=True)]
TABLE = "a,b,error\n" + "".join("{!r},{!r},{!r}\n".format(*row) for row in ROWS)
BYTES = {"Content-Type": "application/octet-stream"}


def parquet():
    arrow, files = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    file = io.BytesIO()
    files.write_table(arrow.table({"a": Z[:, 0], "b": Z[:, 1], "error": SIGMA}), file)
    return file.getvalue()


def workbook():
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in [("a", "b", "error"), *ROWS]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def mat():
    file = io.BytesIO()
    savemat(file, {"a": Z[:, 0], "b": Z[:, 1], "error": SIGMA}, do_compression=True)
    return file.getvalue()


def named_array():
    return npy(np.array(ROWS, dtype=[("a", "f8"), ("b", "f8"), ("error", "f8")]))


@pytest.mark.parametrize("write", [TABLE.encode, parquet, workbook, mat, named_array])
def test_a_file_of_any_format_is_fitted_and_pushed(http, create, write):
    body, options = write(), "columns=a,b&sigma=error"
    reply = ok(http.post(f"/v1/fit?preset=level&{options}", content=body, headers=BYTES))
    assert_allclose(raws(reply), fit(PAIR, Z, sigma=SIGMA).alpha, rtol=1e-6)
    path, headers = create(PAIR), CSV if body.startswith(b"a,b") else BYTES
    ok(http.post(f"{path}/measurements?{options}", content=body, headers=headers))
    estimator = Estimator(PAIR)
    estimator.update(Z, sigma=SIGMA)
    assert_allclose(raws(ok(http.get(f"{path}/estimate"))), estimator.estimate().alpha, rtol=1e-6)


@pytest.mark.parametrize("kind", ["ros1_bag", "mcap", "ulog", "gpx", "nmea"])
def test_a_log_is_fitted_as_the_library_fits_its_samples(http, tmp_path, kind):
    pytest.importorskip("rosbags")
    path, topics = tmp_path / "log", [{"/imu": "imu"}] * (kind in ("ros1_bag", "mcap"))
    getattr(recordings, kind)(path, *topics)
    preset = "constant_velocity" if kind in ("gpx", "nmea") else "imu"
    reply = ok(http.post(f"/v1/fit?preset={preset}", content=path.read_bytes()))
    spec = Spec.parse({"model": {"preset": preset}})
    spec, groups, *_ = read_file(path.read_bytes(), TableOptions(), spec, Limits())
    assert reply["samples"] == len(groups[""].z) > 50 and reply["spec"] == spec.to_dict()
    assert_allclose(raws(reply), fit_batches(spec, lambda: [groups[""]])[0].alpha)


def test_a_refusal_offers_the_topics_to_choose_from(http, tmp_path):
    pytest.importorskip("rosbags")
    recordings.ros1_bag(tmp_path / "log", {"/left": "imu", "/right": "imu"})
    body = (tmp_path / "log").read_bytes()
    problem = refused(http.post("/v1/fit?preset=imu", content=body), 422, "topic=")
    assert problem["choices"] == {"topic": ["/left", "/right"]}
    ok(http.post("/v1/fit?preset=imu&topic=/right", content=body))


def test_sigma_comes_from_json_an_array_or_the_query(http, create):
    record = np.zeros(len(Z), dtype=[("z", "f8", 2), ("sigma", "f8")])
    record["z"], record["sigma"] = Z, SIGMA
    for query, body, sigma in [
        ("", {"json": {"z": Z.tolist(), "sigma": SIGMA.tolist()}}, SIGMA),
        ("", {"content": npy(record)}, SIGMA),
        ("?sigma=2", {"content": npy(Z)}, 2),
    ]:
        path, estimator = create(PAIR), Estimator(PAIR)
        ok(http.post(f"{path}/measurements{query}", **body))
        estimator.update(Z, sigma=sigma)
        assert_allclose(raws(ok(http.get(f"{path}/estimate"))), estimator.estimate().alpha)
    refused(http.post(f"{path}/measurements?sigma=hdop", json=[1, 2]), 400, "sigma", "table")
    refused(http.post(f"{path}/measurements?sigma=2", content=npy(record)), 422, "differ")


def test_a_new_sender_counts_from_zero_in_every_form(http, create):
    path = create(PAIR)
    pushes = [
        ("", {"json": {"z": Z.tolist(), "seq": 0, "sender": "one"}}),
        ("?seq=0&sender=two", {"content": npy(Z)}),
        ("?seq=0&sender=three", {"content": TABLE, "headers": CSV}),
    ]
    for accepted in (len(Z), 0):
        for query, body in pushes:
            assert ok(http.post(f"{path}/measurements{query}", **body))["accepted"] == accepted


def test_a_file_needs_no_model_and_gets_its_findings_and_curves(http):
    reply = ok(http.post("/v1/fit?columns=a&dt=1", content=TABLE))
    assert (reply["spec"]["model"]["preset"], reply["preset"]) == ("auto", "level")
    assert reply["findings"] and Spec.parse(reply["pinned"]).model.preset == "level"
    assert reply["allan"] == fit(reply["spec"], Z[:, 0]).allan()


def test_a_file_is_fitted_in_any_order(http):
    rows = [f"{at},{a!r},{b!r}\n" for at, (a, b) in enumerate(Z.tolist())]
    reply = ok(http.post("/v1/fit?preset=level", content="time,a,b\n" + "".join(rows[::-1])))
    assert_allclose(raws(reply), fit(PAIR, Z, t=np.arange(len(Z))).alpha)


def test_the_specs_fields_are_options(http):
    fields = {"terms": ["drift"], "periods": [50, 7], "half_life": 300, "lateness": 2}
    query = "preset=level&columns=a&dt=1&terms=drift&periods=50,7&half_life=300&lateness=2"
    reply = ok(http.post(f"/v1/fit?{query}", content=TABLE, headers=CSV))
    assert fields.items() <= reply["spec"].items() and reply["means"]
    refused(http.post("/v1/fit?terms=pink", content=TABLE, headers=CSV), 422, "terms", "flicker")


def test_each_group_is_fitted_and_a_short_one_stops_no_other(http):
    rows = (f"{name},{value!r}\n" for x, y in Z.tolist() for name, value in (("x", x), ("y", y)))
    table = "device,value\n" + "".join(rows) + "<z>,1\n"
    url = "/v1/fit?preset=level&group_by=device"
    reply = ok(http.post(url, content=table, headers=CSV))
    assert list(reply) == ["x", "y", "<z>"] and reply["<z>"]["status"] == "warming_up"
    for name, z in zip("xy", Z.T, strict=True):
        assert_allclose(raws(reply[name]), fit({"model": {"preset": "level"}}, z).alpha)
    exports = ok(http.post(f"{url}&format=filterpy", content=table, headers=CSV))
    assert "R" in exports["x"] and "warming up" in exports["<z>"]["error"]


def test_an_upload_is_held_to_the_limits_once_unpacked(http):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("z.npy", npy(np.zeros((500_000, 9))))
    refused(http.post("/v1/fit", content=file.getvalue()), 413, "unpacked", "33,554,432")
    refused(http.post("/v1/fit", content=npy(np.zeros(1_000_001, "i1"))), 413, "1,000,000")
    refused(http.post("/v1/fit", content=mat()[:900]), 422, "cut short")


def test_the_options_are_those_that_a_fit_takes(http):
    options = ok(http.get("/v1/options"))
    assert options["export_formats"] == list(EXPORT_FORMATS) and ".mcap" in options["file_types"]
    assert options["presets"][0]["name"] == "auto" and len(options["presets"]) == 8
    for preset in options["presets"]:
        Spec.parse({"model": {"preset": preset["name"]}, "terms": options["terms"][:1]})
    choices = {option["name"]: option["choices"] for option in options["fit_options"]}
    assert choices["decimal"] == ["point", "comma"] and choices["window"] is None
    assert {"terms", "periods", "coordinates", "topic", "sigma", "group_by"} <= choices.keys()
