"""Exports judged by running the filters that they describe, against the simulated truth."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import cv2
import numpy as np
import pytest
import yaml
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import KalmanUpdater

from mdm_core import EXPORT_FORMATS, Estimate, ExportError, export, fit

DT = 0.5
TRACKER = {"model": {"preset": "constant_velocity", "dt": DT}}


def noise(*shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


def exported(spec, estimate, format):
    text = export(spec, estimate, format).text
    return yaml.safe_load(text) if text.startswith("#") else json.loads(text)


def through_json(estimate):
    return Estimate.from_dict(json.loads(json.dumps(estimate.to_dict(), allow_nan=False)))


def target(count, q, seed, pushes=0.0):
    """Positions. `pushes` is the acceleration that leads into each sample."""
    root = np.linalg.cholesky(Q_continuous_white_noise(2, DT, q))
    kicks = noise(count, 2, seed=seed) @ root.T + np.multiply.outer(pushes, [DT**2 / 2, DT])
    return (DT * (kicks[:, 1].cumsum() - kicks[:, 1]) + kicks[:, 0]).cumsum()


def in_filterpy(config, z, u=None):
    """Return the first state and its variance."""
    kalman = KalmanFilter(config["dim_x"], config["dim_z"], config["dim_u"])
    kalman.F, kalman.H, kalman.Q, kalman.R = (np.array(config[name]) for name in "FHQR")
    kalman.B = config["B"] and np.array(config["B"])
    for i, known in enumerate(config.get("prior", [None] * kalman.dim_x)):
        kalman.x[i], kalman.P[i, i] = known or (0.0, 1e6)
    x, P, *_ = kalman.batch_filter(z, us=u)
    return x[:, 0, 0], P[:, 0, 0]


def in_opencv(config, z, u=None, scale=None):
    sizes = config["dynamParams"], config["measureParams"], config["controlParams"]
    kalman = cv2.KalmanFilter(*sizes, cv2.CV_64F)
    for name in config:
        if name.endswith(("Matrix", "Cov")) and config[name]:
            setattr(kalman, name, np.array(config[name]))
    kalman.errorCovPost, rows = 1e6 * np.eye(sizes[0]), []
    for k, reading in enumerate(z):
        if scale is not None:
            kalman.processNoiseCov = scale[k] ** 2 * np.array(config["processNoiseCov"])
            kalman.measurementNoiseCov = scale[k] ** 2 * np.array(config["measurementNoiseCov"])
        kalman.predict(None if u is None else np.array([[u[k]]]))
        rows.append((kalman.correct(np.array([[reading]]))[0, 0], kalman.errorCovPost[0, 0]))
    return np.array(rows).T


def in_stone_soup(config, z, u):
    axes = config["transition_model"]["model_list"]
    motion = linear.CombinedLinearGaussianTransitionModel(
        [getattr(linear, axis["class"])(axis["noise_diff_coeff"]) for axis in axes]
    )
    sensor = LinearGaussian(
        **{k: v for k, v in config["measurement_model"].items() if k != "class"}
    )
    B = config.get("control_model", {}).get("control_matrix", [[0], [0]])
    control = LinearControlModel(np.array(B))
    predictor, updater = KalmanPredictor(motion, control), KalmanUpdater(sensor)
    state, rows = GaussianState(np.zeros(2), 1e6 * np.eye(2), datetime(2000, 1, 1)), []
    for reading, push in zip(z, u, strict=True):
        now = state.timestamp + timedelta(seconds=config["dt"])
        prediction = predictor.predict(state, timestamp=now, control_input=State([push]))
        state = updater.update(SingleHypothesis(prediction, Detection([reading], timestamp=now)))
        rows.append((state.state_vector[0, 0], state.covar[0, 0]))
    return np.array(rows).T


def nees(run, truth):
    return np.mean(((run[0] - truth) ** 2 / run[1])[20:])


@pytest.mark.parametrize("acts", ["before", "after"])
def test_each_filter_takes_a_presets_input_when_the_export_says(acts):
    pushes = 3 * noise(2001, seed=1)
    truth = target(2000, 0.05, 2, pushes[:-1])
    z, logged = truth + noise(2000, seed=3), pushes[1:] if acts == "after" else pushes[:-1]
    spec = {"model": TRACKER["model"] | {"G": [[0], [1]], "input_acts": acts}}
    estimate = fit(spec, z, u=logged)

    runs, filters = [], {"filterpy": in_filterpy, "opencv": in_opencv, "stonesoup": in_stone_soup}
    for format, run in filters.items():
        config = exported(spec, estimate, format)
        u = np.r_[0, logged[:-1]] if config["input_acts"] == "after" else logged
        runs.append(run(config, z[:600], u[:600]))

    assert nees(runs[0], truth[:600]) == pytest.approx(1, abs=0.3)
    assert_allclose(runs[1:], [runs[0]] * 2, rtol=1e-6, atol=1e-6)
    with pytest.raises(ExportError, match="no place for this model's input"):
        export(spec, estimate, "robot_localization")


def rms(run, truth):
    return np.sqrt(np.mean((run[0] - truth)[20:] ** 2))


@pytest.mark.parametrize(
    "spec",
    [
        {"model": {"preset": "auto", "dt": DT}},
        {"model": {"preset": "level", "dt": DT}, "terms": ["correlated"], "wander": "signal"},
    ],
)
def test_a_signal_that_returns_to_its_mean_gets_the_plain_filter_which_follows_it(spec):
    truth = lfilter([1], [1, -0.95], noise(4000, seed=1))
    z = truth + noise(4000, seed=2)
    estimate = fit(spec, z)

    config = exported(spec, estimate, "filterpy")

    assert_allclose([config["Q"], config["R"]], [estimate.filter["Q"], estimate.filter["R"]])
    least = solve_discrete_are([[0.95]], [[1]], [[1]], [[1]]).item()
    assert rms(in_filterpy(config, z), truth) < 1.05 * np.sqrt(least / (least + 1))


def test_a_filter_with_further_states_follows_jumps_too():
    truth = (60 * noise(8, seed=1)).repeat(500)
    z = truth + lfilter([0.25], [1, -0.95], noise(4000, seed=2)) + noise(4000, seed=3)
    spec = {"model": {"preset": "level", "dt": DT}, "correlation_time": 20 * DT}

    config = exported(spec, fit(spec, z), "filterpy")

    assert len(config["states"]) == 2
    assert rms(in_filterpy(config, z), truth) < 1.1 * rms([z], truth)


def test_stone_soup_follows_jumps_that_its_models_have_no_noise_for():
    truth = target(1500, 1e-6, 1) + (15 * noise(3, seed=2)).repeat(500)
    z = truth + noise(1500, seed=3)
    spec = TRACKER | {"window": 20}  # which leaves the jumps' Q on the position
    estimate = fit(spec, z)

    whole = exported(spec, estimate, "filterpy")
    run = in_stone_soup(exported(spec, estimate, "stonesoup"), z, 0 * z)

    nearest = whole | {"Q": Q_continuous_white_noise(**whole["Q_continuous_white_noise"][0])}
    assert not np.allclose(nearest["Q"], whole["Q"], rtol=0.1)
    assert_allclose(in_filterpy(nearest, z), run, rtol=1e-6, atol=1e-6)
    assert rms(run, truth) < 1.15 * rms(in_filterpy(whole, z), truth)


def test_auto_keeps_its_channels_names_when_it_chooses_a_tracker():
    spec = {"model": {"preset": "auto", "axes": 2, "dt": DT}}
    z = np.c_[target(1000, 1, 1), target(1000, 1, 2)] + noise(1000, 2, seed=3)
    estimate = fit(spec, z)

    assert exported(spec, estimate, "opencv")["states"] == list(estimate.states)


def test_autos_lone_channel_has_the_name_that_earlier_releases_exported():
    spec = {"model": {"preset": "auto", "dt": DT}}
    estimate = fit(spec, target(1000, 1, 1) + noise(1000, seed=3))

    assert exported(spec, estimate, "filterpy")["channels"] == ["x"]


@pytest.mark.parametrize("field", ["sigma", "scale", "track"])
def test_figures_that_are_relative_to_each_sample_say_so(field):
    z = target(500, 1, 1) + noise(500, seed=2)
    estimate = through_json(fit(TRACKER, z, **{field: 1 + np.arange(500) // 100}))

    for format in ("filterpy", "opencv", "stonesoup", "robot_localization"):
        text = export(TRACKER, estimate, format).text
        assert ("for a sigma and a scale of 1" in text) == (field != "track")
        assert exported(TRACKER, estimate, format)


def test_opencv_is_honest_on_tracks_of_every_size_once_it_is_scaled():
    sizes = np.geomspace(1, 100, 60)
    truths = [size * target(60, 0.05, k) for k, size in enumerate(sizes)]
    z = truths + sizes[:, None] * noise(60, 60, seed=99)
    labels = {"track": np.arange(60).repeat(60), "scale": sizes.repeat(60)}

    config = exported(TRACKER, fit(TRACKER, z.ravel(), **labels), "opencv")

    scores = [nees(in_opencv(config, z[k], scale=[sizes[k]] * 60), truths[k]) for k in range(60)]
    assert np.mean(scores[:30]) == pytest.approx(1, abs=0.25)
    assert np.mean(scores[30:]) == pytest.approx(1, abs=0.25)


def test_filterpy_gains_from_s_what_the_best_filter_does():
    joint = np.array([[1.0, 0.8, 0], [0.8, 1, 0], [0, 0, 4]])
    w, *v = np.linalg.cholesky(joint) @ noise(3, 6000, seed=1)
    truth = w.cumsum() - w
    z = truth[:, None] + np.transpose(v)
    model = {"F": [[1]], "H": [[1], [1]]}
    variances = [{"Q": [[1]]}, {"R": [[1, 0], [0, 0]]}, {"R": [[0, 0], [0, 1]]}]
    spec = {"model": model, "noise": [*variances, {"S": [[1, 0]]}]}

    run = in_filterpy(exported(spec, fit(spec, z), "filterpy"), z[:, :, None])

    P = solve_discrete_are([[1]], [[1, 1]], joint[:1, :1], joint[1:, 1:], s=joint[:1, 1:]).item()
    least = 1 / (1 / P + 1 + 1 / 4)
    assert np.mean((run[0] - truth) ** 2) == pytest.approx(least, rel=0.06)
    assert run[1][-1] == pytest.approx(least, rel=0.1)


@pytest.fixture(scope="module")
def imu_record():
    """A bias that comes back, which a white fit takes for a far larger walk."""
    white, kicks, steps = noise(3, 20_000, 6, seed=1) * np.repeat([2e-3, 2e-2], 3)
    z = white + lfilter([0.1], [1, -0.97], kicks, axis=0) + 5e-3 * steps.cumsum(axis=0)
    return np.roll(z + np.array([0, 0, 0, 0, 0, 9.81]), 3, axis=1), 0.01 * np.arange(20_000)


@pytest.mark.parametrize("terms", [None, "auto"])
def test_an_estimate_and_its_json_give_the_same_exports(imu_record, terms):
    spec, (z, t) = {"model": {"preset": "imu"}, "terms": terms}, imu_record
    estimate = fit(spec, z, t=t)

    for format in set(EXPORT_FORMATS) - {"allan", "stonesoup"}:
        assert export(spec, through_json(estimate), format) == export(spec, estimate, format)
    own, read = (exported(spec, each, "allan") for each in (estimate, through_json(estimate)))
    for a, b in zip(own["channels"], read["channels"], strict=True):
        assert (a["q1"], a["q2"], a["terms"]) == (b["q1"], b["q2"], b["terms"])
    walk = exported(spec, through_json(estimate), "kalibr")["gyroscope_random_walk"]
    assert walk == pytest.approx(1e-4, rel=0.5)


def test_a_wrong_unit_is_refused_from_json_too(imu_record):
    spec, z = {"model": {"preset": "imu", "dt": 0.01}}, imu_record[0][:2000] / 9.81

    with pytest.raises(ExportError, match=r"multiply by 9\.81"):
        export(spec, through_json(fit(spec, z)), "kalibr")


def test_an_imu_at_rest_gives_its_messages_covariances_and_no_process_noise(imu_record):
    spec, (z, t) = {"model": {"preset": "imu"}}, imu_record

    document = exported(spec, fit(spec, z, t=t), "robot_localization")

    both = 1 + 0.01 / (1 - 0.97**2)  # white and correlated
    for key, size in (("angular_velocity", 2e-3), ("linear_acceleration", 2e-2)):
        assert_allclose(document[f"{key}_covariance"], both * size**2 * np.eye(3).ravel(), rtol=0.1)
    assert "process_noise_covariance" not in document


def test_a_sensors_covariance_is_where_ros_messages_have_it():
    spec = {
        "model": TRACKER["model"] | {"axes": 2},
        "channels": ["yaw", "y"],
        "angle_unit": "deg",
    }
    z = np.c_[target(3000, 1, 1), target(3000, 1, 2)] + [2, 3] * noise(3000, 2, seed=3)

    document = exported(spec, fit(spec, z), "robot_localization")

    expected = np.diag([0, 9, 0, 0, 0, np.radians(2) ** 2])
    assert_allclose(document["pose_covariance"], expected.ravel(), rtol=0.1)
    assert_allclose(document["orientation_covariance"], expected[3:, 3:].ravel(), rtol=0.1)
    assert "twist_covariance" not in document


def test_a_filter_with_a_q_of_another_shape_is_exported_whole():
    """As after jumps in the position. Its intensity must give the same Q over any interval."""
    spec, t = {"model": {"preset": "constant_velocity", "axes": 2}}, DT * np.arange(300)
    estimate = fit(spec, np.c_[target(300, 1, 1), target(300, 1, 2)] + noise(300, 2, seed=3), t=t)

    def Q(dt):
        axes = (Q_continuous_white_noise(2, dt, q) for q in (2.0, 1e-6))
        return block_diag(*axes) + np.diag([7 * dt, 0, 0, 0])

    estimate = replace(estimate, filter={"Q": Q(DT), "R": np.eye(2)})
    bursty = replace(estimate, sensor=estimate.sensor | {"step": 3.0})

    entries = exported(spec, estimate, "robot_localization")["process_noise_covariance"]
    assert_allclose(entries, np.diag([7, 0, 0, 0, 0, 0, 2, 1e-6] + [0] * 7).ravel(), atol=1e-14)
    assert_allclose(exported(spec, estimate, "filterpy")["Q"], Q(DT), rtol=1e-12)
    assert_allclose(exported(spec, bursty, "filterpy")["Q"], Q(3.0), rtol=1e-9, atol=1e-15)
