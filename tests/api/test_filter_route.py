"""/v1/filter, and one answer from the library, the command and the route."""

import json

import jsonschema_rs
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from mdm_core import export, fit, run_filter
from tests.support.command import mdm, save
from tests.support.http import CSV, LEVEL, ok, refused, walk
from tests.support.simulated_sensors import save_imu

Z = walk(400)[:, 0] + 500 * (np.arange(400) == 100)


@pytest.fixture
def table(tmp_path):
    return save(tmp_path / "walk.csv", "time_s,value,true", range(400), Z, Z.round(-1))


@pytest.mark.parametrize("noise", [{}, {"Q": [[2]], "R": [[3]]}], ids=["fitted", "given"])
def test_json_gives_the_librarys_states(http, noise):
    reply = ok(http.post("/v1/filter", json={"spec": LEVEL, "batch": {"z": Z.tolist()}, **noise}))

    expected = run_filter(LEVEL, Z, **noise)
    for name in ("filtered", "filtered_std", "smoothed", "smoothed_std"):
        assert_allclose(reply[name], getattr(expected, name))
    assert np.flatnonzero(reply["rejected"]).tolist() == [100]
    assert (reply["estimate"] is None) == bool(noise)


def test_a_file_gives_what_the_command_gives(http, table):
    def post(**query):
        query |= {"preset": "level", "columns": "value"}
        return http.post("/v1/filter", params=query, content=table.read_bytes(), headers=CSV)

    command = ("filter", table, "--preset", "level", "--columns", "value")
    scored = ok(post(truth="true", current="1,1"))

    assert post(format="csv").text == mdm(*command, "--output", "-").out
    printed = mdm(*command, "--truth", "true", "--current", "1,1", "--json")
    assert scored["scores"] == json.loads(printed.out)["scores"]
    schemas = ok(http.get("/openapi.json"))["components"]["schemas"]
    closed = {name: schema | {"additionalProperties": False} for name, schema in schemas.items()}
    jsonschema_rs.validate(
        {"$ref": "#/components/schemas/Filtered", "components": {"schemas": closed}}, scored
    )


def test_json_lines_are_a_file_whatever_their_content_type(http):
    lines = "".join(json.dumps({"time": 1.7e9 + k, "value": z}) + "\n" for k, z in enumerate(Z))

    reply = ok(http.post("/v1/filter", content=lines))

    assert (reply["channels"], len(reply["smoothed"]), reply["time"][1]) == (
        ["value"],
        400,
        1.7e9 + 1,
    )


def test_an_overview_of_a_long_file_is_short_and_keeps_what_stands_out(http):
    z = walk(30_000)[:, 0] + 900 * (np.arange(30_000) >= 20_001)
    z[777] -= 300
    body = "\n".join(["value", *map(str, z)])

    reply = ok(http.post("/v1/fit?preset=level&overview=true", content=body, headers=CSV))

    (channel,) = reply["overview"]["channels"]
    whole = channel["whole"]
    assert len(whole["x"]) < 3000 and whole["jumps"] == [20_001]
    assert [value for value in whole["outliers"] if value] == [z[777]]
    assert max(filter(None, whole["readings"])) == z.max()


def test_what_cannot_be_filtered_is_refused(http):
    few = {"spec": LEVEL, "batch": {"z": [1, 2, 3]}}

    refused(http.post("/v1/filter", json=few), 422, "too few", "Q and R")
    refused(http.post("/v1/filter", json=few | {"Q": [[1, 0]], "R": 1}), 422, "Q: it is 1×2")
    refused(http.post("/v1/filter", json=few | {"Q": "much", "R": 1}), 422, "Q")
    refused(http.post("/v1/filter?truth=a&format=csv", content="a,b\n1,2"), 400, "truth")


def test_kalibrs_figures_are_the_same_by_every_way(http, tmp_path):
    save_imu(path := tmp_path / "imu.csv", seconds=1500, rate=2)
    spec, columns = {"model": {"preset": "imu"}}, np.loadtxt(path, delimiter=",", skiprows=1)

    by_library = export(spec, fit(spec, columns[:, 1:], t=columns[:, 0]), "kalibr").text
    by_command = mdm("fit", path, "--preset", "imu", "--export", "kalibr").out
    by_route = http.post("/v1/fit?preset=imu&format=kalibr", content=path.read_bytes()).text

    for text in (by_command, by_route):
        assert yaml.safe_load(text) == pytest.approx(yaml.safe_load(by_library))
