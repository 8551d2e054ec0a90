"""Each export, read by its consumer or a plain parser, against that consumer's own formulas."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import yaml
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from stonesoup.models.measurement import linear as measurement
from stonesoup.models.transition import linear as transition

from mdm_core import Estimator, ExportError, export, fit

DT = 0.3
FORMATS = ["filterpy", "stonesoup", "kalibr", "robot_localization", "allan"]


def preset(name, channels=None, dt=DT, **rest):
    sizes = {"axes": len(channels)} if channels and name != "imu" else {}
    return {"model": {"preset": name, "dt": dt, **sizes}, "channels": channels, **rest}


def estimate_with(spec, values, **changes):
    """An estimate whose parameters have these values, with intervals from 0 to `top`."""
    top = changes.pop("top", 1.0)
    blank = Estimator(spec).estimate()
    parameters = tuple(
        replace(parameter, value=value, interval=(0.0, top))
        for parameter, value in zip(blank.parameters, values, strict=True)
    )
    fields = {"status": "ready", "samples": 1000, "dt": spec["model"].get("dt") or 1.0} | changes
    return replace(blank, parameters=parameters, **fields)


def exported(spec, values, format, **changes):
    result = export(spec, estimate_with(spec, values, **changes), format)
    parse = {"application/json": json.loads, "application/yaml": yaml.safe_load}
    return parse[result.media_type](result.text)


@pytest.mark.parametrize(("name", "dim"), [("constant_velocity", 2), ("constant_acceleration", 3)])
def test_filterpy_builds_the_same_q_from_the_spectral_densities(name, dim):
    document = exported(preset(name, ["x", "y"]), [2.0, 1e-5, 9.0, 4.0], "filterpy")

    built = [Q_continuous_white_noise(**axis) for axis in document["Q_continuous_white_noise"]]
    by_hand = [Q_continuous_white_noise(dim, DT, q) for q in (2.0, 1e-5)]
    assert_allclose(block_diag(*built), block_diag(*by_hand), rtol=1e-12)
    assert_allclose(document["Q"], block_diag(*by_hand), rtol=1e-12)
    assert document["R"] == [[9, 0], [0, 4]]


def test_a_filterpy_filter_set_from_a_fit_has_innovations_of_unit_variance():
    rng = np.random.default_rng(1)
    E, D = [[0.0], [2.0]], [[3.0]]
    spec = {"model": {"F": [[1, 1], [0, 1]], "H": [[1, 0]], "E": E, "D": D}}
    z = np.cumsum(np.cumsum(rng.normal(size=3000))) + 5 * rng.normal(size=3000)

    document = json.loads(export(spec, fit(spec, z), "filterpy").text)

    kalman = KalmanFilter(document["dim_x"], document["dim_z"], document["dim_u"])
    for name in "FHQR":
        setattr(kalman, name, np.array(document[name]))
    squares = []
    for reading in z:
        kalman.predict()
        kalman.update(reading)
        squares.append(kalman.mahalanobis**2)
    assert np.mean(squares[50:]) == pytest.approx(1, abs=0.03)


def test_filterpy_gets_the_gauss_markov_state():
    document = exported(preset("level", correlation_time=2.0), [1.0, 2.0, 5.0], "filterpy")

    decay = np.exp(-DT / 2)
    assert_allclose(document["F"], np.diag([1, decay]))
    assert_allclose(document["Q"], np.diag([DT, 5 * (1 - decay**2)]))
    assert document["H"] == [[1, 1]]


@pytest.mark.parametrize("name", ["level", "constant_velocity", "constant_acceleration"])
def test_stone_soup_builds_the_matrices_that_filterpy_is_given(name):
    spec, values = preset(name, ["x", "y"]), [2.0, 0.5, 9.0, 4.0]
    document, matrices = exported(spec, values, "stonesoup"), exported(spec, values, "filterpy")

    motion, sensor = document["transition_model"], document["measurement_model"]
    axes = [getattr(transition, axis.pop("class"))(**axis) for axis in motion["model_list"]]
    model = getattr(transition, motion["class"])(axes)
    meter = getattr(measurement, sensor.pop("class"))(**sensor)

    interval = {"time_interval": timedelta(seconds=DT)}
    assert [axis.noise_diff_coeff for axis in axes] == [2.0, 0.5]
    assert_allclose(model.covar(**interval), matrices["Q"], rtol=1e-12)
    assert_allclose(model.matrix(**interval), matrices["F"], rtol=1e-12)
    assert_allclose(meter.matrix(), matrices["H"])
    assert_allclose(meter.covar(), np.diag([9.0, 4.0]))


IMU = [1e-10, 0.5e-10, 0.0, 4e-6, 9e-6, 1e-6, 4e-4, 1e-4, 1e-4, 0.01, 0.01, 0.04]


def test_kalibr_gets_densities_of_the_noisiest_axis_as_yaml_numbers():
    document = exported(preset("imu", dt=0.01), IMU, "kalibr")

    assert document.pop("rostopic")
    assert document == pytest.approx(
        {
            "gyroscope_noise_density": 2e-3,
            "gyroscope_random_walk": 1e-5,
            "accelerometer_noise_density": 0.02,
            "accelerometer_random_walk": 3e-3,
            "update_rate": 100,
        }
    )


def test_kalibr_gets_radians_from_a_gyro_in_degrees():
    document = exported(preset("imu", dt=0.01, angle_unit="deg"), IMU, "kalibr")

    assert document["gyroscope_noise_density"] == pytest.approx(np.radians(2e-3))
    assert document["accelerometer_noise_density"] == pytest.approx(0.02)


def test_kalibr_never_gets_a_zero():
    spec, still = preset("imu", dt=0.01), [0.0] * 3 + IMU[3:]

    assert exported(spec, still, "kalibr", top=4e-12)["gyroscope_random_walk"] == 2e-6
    with pytest.raises(ExportError, match="gyroscope_random_walk above zero"):
        exported(spec, still, "kalibr", top=0.0)


@pytest.mark.parametrize(
    ("spec", "places"),
    [
        (preset("constant_velocity", ["a", "b"]), [6, 7]),
        (preset("constant_velocity", ["North", "yaw"]), [7, 11]),
        (preset("constant_acceleration", ["x", "z"]), [12, 14]),
        (preset("level", ["vx", "roll"]), [6, 3]),
    ],
)
def test_robot_localization_gets_225_floats_per_second(spec, places):
    document = exported(spec, [1e-5, 2.0, 9.0, 4.0], "robot_localization")

    expected = np.zeros(15)
    expected[places] = 1e-5, 2.0
    assert document["process_noise_covariance"] == np.diag(expected).ravel().tolist()
    assert {type(entry) for entry in document["process_noise_covariance"]} == {float}


def test_robot_localization_gets_radians():
    spec = preset("constant_velocity", ["x", "yaw"], angle_unit="deg")

    entries = exported(spec, [3.0, 4.0, 1.0, 1.0], "robot_localization")["process_noise_covariance"]

    assert (entries[6 * 16], entries[11 * 16]) == (3.0, pytest.approx(np.radians(2) ** 2))


def test_allan_curve_is_that_of_a_simulated_clock():
    rng = np.random.default_rng(2)
    q1, q2, r, count = 4e-22, 3e-24, 1e-21, 200_000
    Q = q1 * np.diag([DT, 0]) + Q_continuous_white_noise(2, DT, q2)
    kicks = rng.normal(size=(count, 2)) @ np.linalg.cholesky(Q).T
    frequency = np.cumsum(kicks[:, 1]) - kicks[:, 1]
    phase = np.cumsum(frequency * DT + kicks[:, 0]) + np.sqrt(r) * rng.normal(size=count)

    document = exported(preset("clock"), [q1, q2, r], "allan")

    (clock,) = document["channels"]
    assert_allclose([clock["h0"], clock["h_minus_2"]], [2 * q1, q2 / (2 * np.pi**2)])
    for tau, deviation in zip(document["tau"], clock["allan_deviation"], strict=True):
        m = round(tau / DT)
        second = phase[2 * m :] - 2 * phase[m:-m] + phase[: -2 * m]
        assert_allclose(np.sqrt(np.mean(second**2) / 2) / tau, deviation, rtol=0.08)


def test_allan_gives_an_ensemble_by_clock_and_by_difference():
    spec = {"model": {"preset": "clock_ensemble", "clocks": 3, "dt": DT}}

    document = exported(spec, [1.0, 0.1, 2.0, 0.2, 4.0, 0.4, 7.0, 8.0], "allan")

    assert [clock["q1"] for clock in document["clocks"]] == [1, 2, 4]
    assert [(c["q1"], c["R"]) for c in document["channels"]] == [(3, 7), (5, 8)]


def test_allan_takes_the_white_noise_of_a_rate_for_white_fm():
    (channel,) = exported(preset("level"), [0.5, 2.0], "allan")["channels"]

    assert (channel["q1"], channel["q2"], channel["R"]) == (2.0 * DT, 0.5, 0)


@pytest.mark.parametrize("format", ["filterpy", "stonesoup", "allan"])
def test_names_stay_text(format):
    names = ['"], "x": <b>', "# ü: !!python/none"]

    channels = exported(preset("level", names), [1.0] * 4, format)["channels"]

    assert [c["name"] if format == "allan" else c for c in channels] == names


DISCRETE = {"model": {"F": [[1]], "H": [[1]]}}
DRIVEN = {"model": {"F": np.eye(2), "H": np.eye(2), "G": [[1], [0]], "input": "unknown"}}


@pytest.mark.parametrize(
    ("spec", "values", "format", "reason"),
    [
        *((DISCRETE, [1.0] * 2, format, "given by matrices") for format in FORMATS[1:]),
        (preset("clock"), [1.0] * 3, "stonesoup", "the preset clock"),
        (preset("level"), [1.0] * 2, "kalibr", "needs the preset imu"),
        (preset("imu", dt=None), IMU, "kalibr", "sample rate"),
        (preset("level"), [1.0] * 2, "robot_localization", "which state"),
        (preset("constant_velocity", ["lat", "lon"]), [1.0] * 4, "robot_localization", "metres"),
        (preset("constant_acceleration", ["yaw"]), [1.0] * 2, "robot_localization", "no state"),
        (preset("level", ["a", "b"], noise={"Q": "full"}), [1.0] * 5, "stonesoup", "couples"),
        (preset("clock", correlation_time=5.0), [1.0] * 4, "allan", "Gauss-Markov"),
        (DRIVEN, [1.0] * 4, "filterpy", "unknown input"),
        (DISCRETE, [None, 1.0], "filterpy", "no value for q"),
        (DISCRETE, [1.0] * 2, "matlab", "Use one of filterpy"),
    ],
)
def test_what_does_not_suit_is_refused_with_the_reason(spec, values, format, reason):
    with pytest.raises(ExportError, match=reason):
        exported(spec, values, format)


def test_an_estimate_that_is_warming_up_or_of_another_spec_is_refused():
    with pytest.raises(ExportError, match="warming up"):
        export(DISCRETE, Estimator(DISCRETE).estimate(), "filterpy")
    with pytest.raises(ExportError, match="other parameters"):
        export(preset("clock"), Estimator(DISCRETE).estimate(), "filterpy")


def test_a_filters_step_is_the_mean_interval_of_bursty_stamps():
    spec, t = {"model": {"preset": "level"}}, np.tile([0.001, 0.001, 0.001, 0.037], 500).cumsum()

    document = json.loads(export(spec, fit(spec, np.sin(t), t=t), "filterpy").text)

    assert document["dt"] == pytest.approx(0.01, rel=0.01)
