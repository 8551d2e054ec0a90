"""Files with the slips that people make, through the command. `inputs/` is simulated.

Its IMU files have a gyro density of 2e-4 and an accelerometer density of 2e-3.
"""

import json
from pathlib import Path
from uuid import uuid4

import httpx
import numpy as np
import pytest
import yaml

from mdm_client import Client
from tests.support import recordings
from tests.support.command import mdm, save

INPUTS = Path(__file__).parent / "inputs"
KALIBR = "--preset imu --export kalibr"


def fit(name, options):
    return mdm("fit", INPUTS / name, *options.split())


def said(outcome):
    return " ".join((outcome.out + outcome.err).split())


def values(estimate):
    return {parameter["name"]: parameter["value"] for parameter in estimate["parameters"]}


@pytest.mark.parametrize(
    ("name", "options", "rate"),
    [
        ("micros_since_boot.csv", "--time-unit us", 200),
        ("bursty_stamps.csv", "", 400),
        ("accelerometer_first.csv", "--dt 0.01", 100),
        ("rostopic_echo.csv", "", 100),
    ],
)
def test_an_imu_gets_its_true_rate_and_densities(name, options, rate):
    exported = yaml.safe_load(fit(name, f"{KALIBR} {options}").out)

    assert exported["update_rate"] == pytest.approx(rate, rel=0.01)
    assert exported["gyroscope_noise_density"] == pytest.approx(2e-4, rel=0.1)
    assert exported["accelerometer_noise_density"] == pytest.approx(2e-3, rel=0.1)


def test_microseconds_taken_for_seconds_are_not_exported():
    outcome = fit("micros_since_boot.csv", KALIBR)

    assert (outcome.status, outcome.out) == (1, "")
    assert "--time-unit" in outcome.err.splitlines()[-1]


def test_rostopics_file_is_timed_by_the_headers_stamp():
    assert "Times come from column field.header.stamp" in fit("rostopic_echo.csv", KALIBR).err


def test_two_devices_are_named_and_then_fitted_each():
    pooled = fit("two_devices.csv", "--preset level")
    apart = fit("two_devices.csv", "--preset level --group-by device --json").estimate

    assert "--group-by device" in pooled.err
    r = {device: values(estimate)["r"] for device, estimate in apart.items()}
    assert r == pytest.approx({"pump": 0.01, "fan": 0.09}, rel=0.1)


def test_a_code_for_missing_values_is_named_and_then_left_out():
    first = said(fit("missing_code.csv", "--preset level --dt 1"))
    mended = fit("missing_code.csv", "--preset level --dt 1 --missing -999 --json")

    assert "-999" in first and "--missing" in first
    assert values(mended.estimate)["r"] == pytest.approx(1, rel=0.15)


def test_a_code_near_the_readings_is_named_too():
    first = said(fit("code_near_the_data.csv.gz", "--preset level --dt 1"))
    mended = fit("code_near_the_data.csv.gz", "--preset level --dt 1 --missing -200 --json")

    assert "--missing -200" in first
    assert values(mended.estimate)["r"] == pytest.approx(400, rel=0.15)


def test_comments_at_the_ends_of_rows():
    estimate = fit("trailing_comments.txt", "--preset level --dt 1 --columns 2 --json").estimate

    assert estimate["samples"] == 1000
    assert values(estimate)["r"] == pytest.approx(1, rel=0.15)


def test_fixes_with_hdop_are_named_and_then_give_metres():
    options = "--coordinates geodetic --sigma hdop"

    first = said(fit("fixes_with_hdop.csv", "--preset constant_velocity"))
    mended = fit("fixes_with_hdop.csv", f"--preset constant_velocity {options} --json")

    assert "--coordinates geodetic" in first and "--sigma hdop" in first
    truth = {"q_lat": 0.01, "q_lon": 0.01, "r_lat": 2.25, "r_lon": 2.25}
    assert values(mended.estimate) == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("records.jsonl", ""),
        ("broker.jsonl", ""),
        ("probe.lp", ""),
        ("plotter.txt", ""),
        ("remarks.txt", "--dt 1 --columns 2"),
    ],
)
def test_a_gateways_log_gives_its_sensors_noise(name, options):
    estimate = fit(f"{name}.gz", f"--preset level --json {options}").estimate

    assert estimate["samples"] == 1000
    assert values(estimate)["r"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("name", "options"),
    [("inertial_talker.nmea", ""), ("radians.csv", "--coordinates geodetic --angle-unit rad")],
)
def test_positions_give_square_metres(name, options):
    found = values(fit(f"{name}.gz", f"--preset constant_velocity --json {options}").estimate)

    assert [found["r_latitude"], found["r_longitude"]] == pytest.approx([1, 1], rel=0.15)


def test_a_ros_2_bag_is_named_by_its_folder_or_its_metadata(tmp_path):
    bag = recordings.ros2_folder(tmp_path / "bag", {"/imu": "imu", "/fix": "fix"})

    for path in (bag, bag / "metadata.yaml"):
        estimate = mdm("fit", path, "--preset", "constant_velocity", "--json").estimate
        assert estimate["samples"] == recordings.HAS_FIX.sum()
        assert estimate["parameters"][-1]["unit"] == "m²"
    assert "no metadata.yaml" in mdm("fit", tmp_path).err


@pytest.fixture
def fleet(tmp_path):
    names = ["a", "b/\x1b"] * 300 + ["short"]
    z = np.random.default_rng(25).normal(size=len(names)) * ([1, 3] * 300 + [1])
    return save(tmp_path / "fleet.csv", "time,unit,v", np.arange(len(z)) // 2, names, z)


def test_a_group_too_short_to_fit_does_not_stop_the_rest(fleet):
    command = ["fit", fleet, "--preset", "level", "--group-by", "unit"]

    estimates, shown = mdm(*command, "--json").estimate, mdm(*command)
    exports = json.loads(mdm(*command, "--export", "filterpy").out)

    assert [estimate["status"] for estimate in estimates.values()] == ["ready"] * 2 + ["warming_up"]
    assert [exports[name]["R"][0][0] for name in ("a", "b/\x1b")] == pytest.approx([1, 9], rel=0.25)
    assert list(exports["short"]) == ["error"]
    assert shown.out.count("--- # unit ") == 3 and "\x1b" not in shown.out


@pytest.mark.parametrize("spacing", [[], ["--dt", 1]], ids=["timed", "numbered"])
def test_each_group_is_pushed_to_a_stream_of_its_own_once(fleet, service_url, spacing):
    stream = uuid4().hex
    command = ["push", fleet, "--url", service_url, "--stream", stream, "--group-by", "unit"]

    first = mdm(*command, "--preset", "level", *spacing, "--json").estimate
    again = mdm(*command, "--json").estimate

    assert [estimate["samples"] for estimate in again.values()] == [300, 300, 1]
    assert values(again["a"]) == values(first["a"])
    with Client(service_url) as client:
        assert client.estimate(f"{stream}-a").samples == 300


@pytest.mark.parametrize("name", ["broker.jsonl.gz", "probe.lp.gz", "plotter.txt.gz"])
def test_a_gateways_log_is_uploaded_and_pushed_as_it_is(service_url, name):
    body = (INPUTS / name).read_bytes()
    command = ["push", INPUTS / name, "--url", service_url, "--stream", uuid4().hex, "--json"]

    uploaded = httpx.post(f"{service_url}/v1/fit?preset=level", content=body, timeout=120).json()
    pushed, again = mdm(*command, "--preset", "level").estimate, mdm(*command).estimate

    assert uploaded["samples"] == pushed["samples"] == again["samples"] == 1000
    assert [values(uploaded)["r"], values(pushed)["r"]] == pytest.approx([0.01] * 2, rel=0.1)


def test_a_track_is_pushed_with_its_coordinates_and_accuracy(tmp_path, service_url):
    path, stream = recordings.gpx(tmp_path / "walk.gpx"), uuid4().hex
    command = ["push", path, "--url", service_url, "--stream", stream, "--sigma", "hdop", "--json"]
    options = ["--preset", "constant_velocity", "--lateness", 0, "--expire-after", 600]

    pushed, again = mdm(*command, *options), mdm(*command)

    whole = mdm("fit", path, "--sigma", "hdop", *options, "--json")
    assert pushed.values[3:] == pytest.approx(whole.values[3:], rel=0.2)
    assert again.values == pushed.values
    with Client(service_url) as client:
        spec = client.describe(stream)["spec"]
    assert (spec["coordinates"], spec["expire_after"]) == ("geodetic", 600)
