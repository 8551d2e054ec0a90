"""Other people's recordings, read as they are, against maximum likelihood fits by statsmodels."""

import json
from functools import cache
from pathlib import Path
from uuid import uuid4

import pytest

from tests.support.command import mdm

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the recordings are not on this machine")

CAESIUM, MACHINE = "5071A_phase.txt.gz", "machine_temperature_system_failure.csv"
OPTIONS = {
    "nile.csv": "--preset level --dt 1 --columns volume",
    "tic_phase.txt": "--preset level --dt 1",
    "ocxo_frequency.txt": "--preset level --dt 1",
    CAESIUM: "--preset clock --dt 1",
    "gps_clocks.csv": "--preset clock_ensemble --dt 300",
    "mpu6050_gyro.csv.gz": "--preset level --dt 0.01 --columns gx,gy,gz",
    "ship_track.csv": "--preset constant_velocity --time Time",
    "co2.csv": "--preset level --dt 1 --columns co2",
    MACHINE: "--preset level --time timestamp",
    "car_held_gps.csv": "--preset constant_velocity --time millis",
}
WELL_DETERMINED = {
    "nile.csv": {"q": 1469.1, "r": 15099},
    "tic_phase.txt": {"q": 1.964e-26, "r": 1.0629e-22},
    "ocxo_frequency.txt": {"r": 4.011e-7},
    "mpu6050_gyro.csv.gz": {"r_gx": 0.015908, "r_gy": 0.0083147, "r_gz": 0.012764},
    "ship_track.csv": {"q_east": 0.05827, "q_north": 0.06631, "r_east": 10.77, "r_north": 26.17},
    "co2.csv": {"q": 0.2451},
}
# In these the model does not hold throughout, so q depends on the weights, and one pass does not
# use the whole record's. docs/benchmarks.md says how; each must carry the warning that says so.
EXPLAINED = {
    ("ocxo_frequency.txt", "q"): "model_mismatch",
    ("ship_track.csv", "q_east"): "noise_changed",
    ("ship_track.csv", "q_north"): "noise_changed",
    ("car_held_gps.csv", "q_longitude"): "stuck_values",
}


@cache
def fitted(name, *options):
    return mdm("fit", DATA / name, *OPTIONS[name].split(), *options, "--json").estimate


def assert_near(estimate, references, tolerance):
    values = {p["name"]: p["value"] for p in estimate["parameters"] if p["name"] in references}
    assert values == pytest.approx(references, rel=tolerance, abs=0)


@pytest.mark.parametrize("name", WELL_DETERMINED)
def test_with_outliers_kept_the_fit_is_maximum_likelihood(name):
    assert_near(fitted(name, "--outliers", "keep"), WELL_DETERMINED[name], 0.03)


def test_the_satellite_clocks_are_near_their_rough_references():
    references = {"white_fm_1": 1.3e-23, "white_fm_2": 2.4e-24, "white_fm_3": 3.2e-24}
    references |= {"r_G02-G11": 1.8e-20, "r_G02-G13": 1.3e-20}

    assert_near(fitted("gps_clocks.csv", "--outliers", "keep"), references, 0.1)


def test_the_caesium_clocks_first_sample_does_no_harm():
    assert_near(fitted(CAESIUM), {"white_fm": 1.217e-22, "r": 3.410e-20}, 0.05)


@pytest.mark.parametrize(
    ("name", "code"), [("co2.csv", "model_mismatch"), ("car_held_gps.csv", "stuck_values")]
)
def test_data_that_breaks_the_model_is_warned_of(name, code):
    assert code in [warning["code"] for warning in fitted(name)["warnings"]]


def test_repeated_stamps_are_left_out():
    assert fitted(MACHINE)["samples"] == 22_695 - 12


def pushed(url, name, *options, stream=None):
    stream = stream or uuid4().hex
    return mdm("push", DATA / name, "--url", url, "--stream", stream, *options, "--json").estimate


@pytest.mark.parametrize("name", OPTIONS)
def test_one_pass_through_the_service_is_near_the_whole_record_fit(service_url, name):
    one_pass, whole = pushed(service_url, name, *OPTIONS[name].split()), fitted(name)

    assert one_pass["samples"] == whole["samples"]
    for got, wanted in zip(one_pass["parameters"], whole["parameters"], strict=True):
        gap = abs(got["value"] - wanted["value"])
        if gap > max(2 * wanted["std_error"], 0.05 * wanted["value"]):
            assert EXPLAINED[name, got["name"]] in [w["code"] for w in one_pass["warnings"]]
            assert gap < 3 * wanted["std_error"]


@pytest.mark.parametrize("name", [MACHINE, "ship_track.csv", "car_held_gps.csv"])
def test_pushing_a_recording_with_times_again_changes_nothing(service_url, name):
    options, stream = OPTIONS[name].split(), uuid4().hex

    first, second = (pushed(service_url, name, *options, stream=stream) for _ in range(2))

    assert (second["samples"], second["parameters"]) == (first["samples"], first["parameters"])


def test_a_sliding_window_of_32_through_the_service(service_url, tmp_path):
    spec = tmp_path / "level.json"
    noise = [{"name": "q", "Q": [[1]]}, {"name": "r", "R": [[1]]}]
    spec.write_text(json.dumps({"model": {"F": [[1]], "H": [[1]]}, "noise": noise, "window": 32}))

    nile = pushed(service_url, "nile.csv", "--spec", spec, "--columns", "volume")
    counter = pushed(service_url, "tic_phase.txt", "--spec", spec)

    assert_near(nile, {"q": 1469.1}, 0.05)
    assert_near(nile, {"r": 15099}, 0.02)
    assert_near(counter, {"r": 1.063e-22}, 0.02)


def test_a_flight_log_needs_only_the_preset_and_is_not_at_rest():
    estimate = mdm("fit", DATA / "px4_flight.ulg", "--preset", "imu", "--json").estimate

    assert estimate["samples"] == 17_070
    assert estimate["dt"] == pytest.approx(1 / 250, rel=0.02)
    assert "not_at_rest" in [warning["code"] for warning in estimate["warnings"]]
