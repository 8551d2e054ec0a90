"""`mdm fit` gives what the library gives, and fails in one line."""

import gzip
import json
import re
import subprocess

import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mdm_core import fit
from service.readers.formats.text import lines
from tests.support.command import mdm, save
from tests.support.servers import MDM, clean_environment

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


def test_with_no_model_it_says_what_it_found_and_prints_the_spec_that_pins_it(tmp_path):
    rng = np.random.default_rng(10)
    z = np.cumsum(np.cumsum(0.05 * rng.normal(size=4000))) + rng.normal(size=4000)
    path = save(tmp_path / "cart.csv", "time,x", range(4000), z)

    found = mdm("fit", path).out
    (tmp_path / "pinned.json").write_text(found.splitlines()[-1], encoding="utf-8")
    pinned = mdm("fit", path, "--spec", tmp_path / "pinned.json", "--json")

    assert 'the preset "constant_velocity"' in " ".join(found.split())
    assert "Not seen: correlated, flicker, quantization" in found
    assert pinned.estimate["preset"] == "constant_velocity"
    assert pinned.values == pytest.approx([0.05**2, 1], rel=0.25)


def test_the_report_shows_means_a_better_spec_and_what_to_give_a_filter(tmp_path):
    white = np.random.default_rng(11).normal(size=(2, 20_000))
    ramp = save(tmp_path / "ramp.csv", "v", white[0, :2000] + 0.01 * np.arange(2000))
    slow = save(tmp_path / "slow.csv", "v", white[0] + lfilter([0.2], [1, -0.98], white[1]))

    with_drift = mdm("fit", ramp, "--preset", "level", "--terms", "drift").out
    mismatched = mdm("fit", slow, "--preset", "level").out

    assert float(re.search(r"^drift +(\S+)", with_drift, re.M)[1]) == pytest.approx(0.01, rel=0.05)
    assert "Q to give a filter" in with_drift
    assert "correlated" in json.loads(mismatched.splitlines()[-1])["terms"]


def test_a_model_given_by_matrices_is_plotted_and_uneven_stamps_are_explained(track, tmp_path):
    (tmp_path / "spec.json").write_text('{"model": {"F": [[0.99]], "H": [[1]]}}')
    options = ["--columns", "east", "--plot", tmp_path / "fit.svg"]

    uneven = mdm("fit", track[0], "--preset", "level", *options)
    even = mdm("fit", track[0], "--spec", tmp_path / "spec.json", "--dt", 1, *options)

    assert "no Allan deviation" in uneven.err and "no Allan deviation" not in even.err
    assert "<!-- model -->" in (tmp_path / "fit.svg").read_text(encoding="utf-8")


def test_the_first_compile_says_what_it_is_doing(track, tmp_path):
    cold = clean_environment(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CACHE_LOCATOR_CLASSES="")
    command = [*MDM, "fit", track[0], "--preset", "level", "--time-unit", "ms"]

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=cold) as process:
        said = next((line for line in process.stderr if "Compiling" in line), None)
        process.kill()

    assert said


@pytest.mark.parametrize("order", [np.arange(COUNT)[::-1], 7 * np.arange(COUNT) % COUNT])
def test_the_rows_may_come_in_any_order(track, tmp_path, order):
    path, t, z = track
    mixed = save(tmp_path / "mixed.csv", "millis,east,north", t[order], *z[order].T)

    outcomes = [mdm("fit", file, "--preset", "level", "--json") for file in (mixed, path)]

    assert_allclose(outcomes[0].values, outcomes[1].values, rtol=1e-9)
