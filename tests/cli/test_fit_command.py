"""`mdm fit` gives what the library gives, and fails in one line."""

import gzip
import json
import subprocess

import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from numpy.testing import assert_allclose

from mdm_core import fit
from service.readers.formats.text import lines
from tests.support.command import mdm, save
from tests.support.servers import MDM

COUNT = 600


@pytest.fixture
def track(tmp_path):
    rng = np.random.default_rng(3)
    t = 1_700_000_000_000 + np.cumsum(rng.choice([100, 130, 2000], COUNT))
    z = np.cumsum(rng.normal(size=(COUNT, 2)), axis=0) + rng.normal(size=(COUNT, 2))
    return save(tmp_path / "track.csv", "millis,east,north", t, *z.T), t, z


def values(estimate):
    return [parameter.value for parameter in estimate.parameters]


def test_json_is_the_librarys_estimate_however_the_file_is_cut(track, monkeypatch):
    path, t, z = track
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 3000)

    outcome = mdm("fit", path, "--preset", "level", "--json")

    expected = fit({"model": {"preset": "level", "axes": 2}}, z, t=t, time_unit="ms")
    assert_allclose(outcome.values, values(expected), rtol=1e-9)
    assert outcome.estimate.keys() == expected.to_dict().keys()
    assert "millis" in outcome.err


def test_dt_without_time_ignores_the_time_column_and_options_reach_the_spec(track):
    path, _, z = track
    options = ["--dt", 0.5, "--columns", "north", "--method", "ordinary", "--window", 4]

    outcome = mdm("fit", path, "--preset", "level", *options, "--half-life", 200, "--json")

    spec = {"model": {"preset": "level", "dt": 0.5}, "method": "ordinary", "window": 4}
    assert_allclose(outcome.values, values(fit(spec | {"half_life": 200}, z[:, 1])), rtol=1e-9)


def test_a_spec_file_with_an_input_column(tmp_path):
    rng = np.random.default_rng(4)
    u = 10 * rng.normal(size=COUNT)
    z = np.cumsum(u + rng.normal(size=COUNT)) + rng.normal(size=COUNT)
    spec = {"model": {"F": [[1]], "H": [[1]], "G": [[1]]}}
    (tmp_path / "spec.json").write_text(json.dumps(spec), encoding="utf-8-sig")
    path = save(tmp_path / "driven.csv", "push,z", u, z)

    outcome = mdm("fit", path, "--spec", tmp_path / "spec.json", "--inputs", "push", "--json")

    assert_allclose(outcome.values, values(fit(spec, z, u=u[:, None])), rtol=1e-9)


def test_angles_wrap(tmp_path):
    heading = (180 + np.random.default_rng(5).normal(size=COUNT) + 180) % 360 - 180
    path = save(tmp_path / "compass.csv", "heading", heading)

    options = ["--angles", "heading", "--angle-unit", "deg"]
    assert mdm("fit", path, "--preset", "level", *options, "--json").values[1] == pytest.approx(
        1, rel=0.2
    )


def test_gzip_through_standard_input(track):
    command = [*MDM, "fit", "-", "--preset", "level", "--json"]

    piped = subprocess.run(
        command, input=gzip.compress(track[0].read_bytes()), capture_output=True, check=True
    )

    assert json.loads(piped.stdout) == mdm("fit", track[0], "--preset", "level", "--json").estimate


def test_the_table_shows_units_counters_and_warnings(tmp_path):
    z = np.random.default_rng(6).normal(size=COUNT)
    z[300] = 1000
    path = save(tmp_path / "spike.csv", "time,v", [0, *range(COUNT - 1)], z)

    outcome = mdm("fit", path, "--preset", "level")

    for part in ("599 samples", "95% interval", "unit²/s", "duplicates 1", "outliers 1"):
        assert part in outcome.out
    assert "warning outliers: " in outcome.out
    assert "1 of 600 rows repeat a time" in outcome.err


def test_too_few_rows_give_no_number(tmp_path):
    outcome = mdm("fit", save(tmp_path / "few.csv", "v", [1.5, 2.5]), "--preset", "level")

    assert "too few samples" in outcome.out


@pytest.mark.parametrize(("gravity", "status"), [(9.81, 0), (1.0, 1)])
def test_kalibr_export_checks_the_accelerometers_unit(tmp_path, gravity, status):
    z = 0.02 * np.random.default_rng(7).normal(size=(3000, 6)) + [0, 0, 0, 0, 0, gravity]
    path = save(tmp_path / "imu.csv", "gx,gy,gz,ax,ay,az", *z.T)

    outcome = mdm("fit", path, "--preset", "imu", "--dt", 0.01, "--export", "kalibr")

    assert outcome.status == status
    if status:
        assert "m/s²" in outcome.err
    else:
        density = yaml.safe_load(outcome.out)["gyroscope_noise_density"]
        assert density == pytest.approx(0.002, rel=0.06)


@pytest.mark.parametrize("rows", [3, COUNT])
def test_plot_is_drawn_whatever_the_names(track, tmp_path, rows):
    path = save(tmp_path / "odd.csv", "$\\bad{$,温度", *track[2][:rows].T)

    outcome = mdm("fit", path, "--preset", "level", "--json", "--plot", tmp_path / "fit.png")

    assert outcome.estimate["samples"] == rows
    assert imread(tmp_path / "fit.png").std() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "--preset", "level"], "absent.csv: No such file"),
        (["track.csv", "--preset", "level", "--spec", "a.json"], "not allowed with"),
        (["track.csv", "--preset", "levle"], "constant_velocity"),
        (["track.csv", "--preset", "imu"], "6 channels"),
        (["track.csv", "--spec", "track.csv"], "line 1, column 1"),
        (["track.csv", "--preset", "level", "--dt", "-1"], "model.dt"),
        (["track.csv", "--preset", "level", "--columns", "up"], "no column 'up'"),
        (["track.csv", "--preset", "level", "--plot", "track.csv"], "must end in .png"),
        (["track.csv", "--preset", "level", "--dt", 1, "--export", "kalibr"], "preset imu"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_status(track, monkeypatch, arguments, message):
    monkeypatch.chdir(track[0].parent)

    outcome = mdm("fit", *arguments)

    assert outcome.status != 0
    assert outcome.out == ""
    assert message in outcome.err
    assert outcome.err.count("\n") == 1
