"""Exports of sensors whose noise is not white, against the truth that they were simulated from."""

import json

import allantools
import numpy as np
import pytest
import yaml
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import butter, lfilter
from stonesoup.models.measurement import nonlinear

from mdm_core import Estimate, ExportError, export, fit

DT = 0.1


def noise(*shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


def gauss_markov(count, variance, samples, seed):
    decay = np.exp(-1 / samples)
    return lfilter([np.sqrt(variance * (1 - decay**2))], [1, -decay], noise(count, seed=seed))


def flicker(count, variance, seed):
    """White noise shaped to the two-sided spectrum B² / (2π f)."""
    gain = np.sqrt(variance / (2 * np.pi * np.fft.rfftfreq(count)[1:]))
    return np.fft.irfft(np.fft.rfft(noise(count, seed=seed)) * np.r_[0, gain], count)


def preset(name, axes=None, **rest):
    return {"model": {"preset": name, "dt": DT, "axes": axes}, **rest}


def exported(spec, estimate, format):
    text = export(spec, estimate, format).text
    return yaml.safe_load(text) if text.startswith("#") else json.loads(text)


def matrices(document):
    return [np.array(document[name], dtype=float) for name in "FHQR"]


def follow(F, H, Q, R, z, prior):
    """Run filterpy's filter. Return its first state, and the variance that it claims for it."""
    kalman = KalmanFilter(len(F), 1)
    kalman.F, kalman.H, kalman.Q, kalman.R = F, H, Q, R
    mean, variance = np.array([known or (0.0, 1e4) for known in prior]).T
    kalman.x, kalman.P = mean[:, None], np.diag(variance)
    x, P, *_ = kalman.batch_filter(z)
    return x[:, 0, 0], P[:, 0, 0]


def test_the_filter_is_nearly_as_good_as_the_true_one_and_knows_its_error():
    count, q, variance, samples = 60_000, 0.02, 1.0, 8
    truth = np.sqrt(q * DT) * noise(count, seed=1).cumsum()
    z = truth + gauss_markov(count, variance, samples, 2) + noise(count, seed=3)
    spec, decay = preset("level", terms="auto"), np.exp(-1 / samples)

    document = exported(spec, fit(spec, z), "filterpy")

    Q = np.diag([q * DT, variance * (1 - decay**2)])
    true = np.diag([1, decay]), np.ones((1, 2)), Q, np.eye(1)
    x, claimed = follow(*matrices(document), z[:6000], document["prior"])
    best, least = follow(*true, z[:6000], [None, (0, variance)])
    error, least_error = (np.mean((each - truth[:6000])[200:] ** 2) for each in (x, best))
    assert np.sqrt(error / least_error) < 1.05
    assert claimed[-1] == pytest.approx(least[-1], rel=0.2)
    assert claimed[-1] == pytest.approx(error, rel=0.3)


def allan_variance_of_filter(F, H, Q, R, m):
    """Of the readings of a stable model, from their autocovariance."""
    P, lags = solve_discrete_lyapunov(F, Q), []
    for _ in range(2 * m):
        lags.append((H @ P @ H.T).item())
        P = F @ P
    lags[0] += R.item()
    weights = np.r_[-np.ones(m), np.ones(m)] / m
    return np.correlate(weights, weights, "full") @ np.r_[lags[:0:-1], lags] / 2


def test_the_states_of_flicker_and_quantization_have_their_allan_variance():
    count = 60_000
    z = 0.3 * noise(count, seed=1) + flicker(count, 0.04, 2) + np.diff(noise(count + 1, seed=3))
    spec = preset("static", terms=["flicker", "quantization"])
    estimate = fit(spec, z)
    r, B2, rounding = (parameter.value for parameter in estimate.parameters)

    F, H, Q, R = matrices(exported(spec, estimate, "filterpy"))

    assert (B2, rounding) == pytest.approx((0.04, 1), rel=0.25)
    for m in (1, 8, 64, 512):
        expected = r / m + 2 * np.log(2) / np.pi * B2 + 3 * rounding / m**2
        got = allan_variance_of_filter(F[1:, 1:], H[:, 1:], Q[1:, 1:], R, m)
        assert got == pytest.approx(expected, rel=0.08)


def test_a_clocks_flicker_drives_its_frequency():
    count = 40_000
    phase = 1e-9 * (DT * flicker(count, 1.0, 1).cumsum() + 0.1 * noise(count, seed=2))
    spec = preset("clock", terms=["flicker"])

    F, H, Q, R = matrices(exported(spec, fit(spec, phase), "filterpy"))

    x, P, scores = np.zeros(len(F)), np.eye(len(F)) * 1e-16, []
    for reading in phase[:4000]:
        x, P = F @ x, F @ P @ F.T + Q
        S = (H @ P @ H.T + R).item()
        gain, innovation = P @ H[0] / S, reading - H[0] @ x
        x, P = x + gain * innovation, P - np.outer(gain, gain) * S
        scores.append(innovation**2 / S)
    assert not H[0, 1:].any()
    assert np.mean(scores[100:]) == pytest.approx(1, abs=0.1)


def test_means_and_cycles_get_states_that_predict_the_readings():
    t = DT * np.arange(3000)
    z = 0.5 * t + 4 * np.sin(2 * np.pi * t / 7) + 0.02 * noise(3000, seed=1).cumsum()
    z += noise(3000, seed=2)
    spec = preset("level", terms=["drift"], periods=[7.0])

    document = exported(spec, fit(spec, z), "filterpy")

    assert document["states"] == ["level", "drift", "cycle_1", "cycle_1_quadrature"]
    assert document["prior"][1][0] == pytest.approx(0.5, abs=0.02)
    level, _ = follow(*matrices(document), z, document["prior"])
    assert np.std((z - 4 * np.sin(2 * np.pi * t / 7) - level)[500:]) < 1.05


def test_every_filter_gets_the_values_of_the_estimates_filter():
    spec = preset("constant_velocity")
    estimate = fit(spec, 0.3 * np.arange(500) + np.diff(noise(501, seed=1)))
    q, Q = estimate.parameters[0], estimate.filter["Q"]
    assert q.value == 0

    stone_soup = exported(spec, estimate, "stonesoup")["transition_model"]["model_list"][0]
    robot = exported(spec, estimate, "robot_localization")["process_noise_covariance"]
    F, H, exported_Q, R = matrices(exported(spec, estimate, "filterpy"))

    assert_allclose(exported_Q, Q)
    assert (
        stone_soup["noise_diff_coeff"] == max(robot) == pytest.approx(Q[1, 1] / DT, rel=1e-9, abs=0)
    )
    assert solve_discrete_are(F.T, H.T, exported_Q, R)[1, 1] > 0


def test_the_preset_auto_is_exported_as_the_model_that_it_chose():
    z = 0.1 * noise(5000, seed=1).cumsum().cumsum() + noise(5000, seed=2)
    spec = preset("auto")
    estimate = fit(spec, z)

    motion = exported(spec, estimate, "stonesoup")["transition_model"]["model_list"]

    assert [axis["class"] for axis in motion] == ["ConstantVelocity"]
    assert exported(spec, estimate, "filterpy")["states"] == ["position", "velocity"]
    with pytest.raises(ExportError, match="constant_velocity, which the data chose"):
        export(spec, estimate, "allan")


def test_stone_soup_is_refused_coloured_noise_with_the_way_that_works():
    spec = preset("static", terms="auto")
    estimate = fit(spec, noise(20_000, seed=1) + gauss_markov(20_000, 1.0, 30, 2))

    with pytest.raises(ExportError, match=r"has correlated\. Use the format filterpy"):
        export(spec, estimate, "stonesoup")


def test_a_radars_noise_stays_in_range_and_bearing():
    x, y = ([900, 400] + 0.02 * noise(800, 2, seed=1).cumsum(0).cumsum(0)).T
    z = np.column_stack([np.hypot(x, y), np.degrees(np.arctan2(y, x))])
    spec = preset("constant_velocity", 2, coordinates="polar", angle_unit="deg")
    estimate = fit(spec, z + [3, 0.5] * noise(800, 2, seed=2))

    sensor = exported(spec, estimate, "stonesoup")["measurement_model"]
    kalman = exported(spec, estimate, "filterpy")

    radar = getattr(nonlinear, sensor.pop("class"))(**sensor)
    assert_allclose(np.diag(radar.covar()), [np.radians(0.5) ** 2, 9], rtol=0.2)
    assert_allclose(np.diag(kalman["R"]), [9, 0.25], rtol=0.2)
    assert kalman["H"] is None
    assert kalman["H_position"] == [[1, 0, 0, 0], [0, 0, 1, 0]]


def test_latitude_is_robot_localizations_y():
    spec = preset("constant_velocity", 2, coordinates="geodetic", channels=["lat", "lon"])
    metres = [1, 0.1] * noise(800, 2, seed=1).cumsum(0).cumsum(0) + noise(800, 2, seed=2)
    estimate = fit(spec, metres / 111_000)

    entries = exported(spec, estimate, "robot_localization")["process_noise_covariance"]

    north, east = (parameter.value for parameter in estimate.parameters[:2])
    assert (entries[6 * 16], entries[7 * 16]) == (east, north)


@pytest.fixture(scope="module")
def filtered_imu():
    """200 Hz behind a 42 Hz filter: densities 2e-4 and 2e-3, walks 2e-4 and 2e-3."""
    white, steps = noise(2, 60_000, 6, seed=1) * np.repeat([2e-4, 2e-3], 3)
    z = lfilter(*butter(2, 42, fs=200), white * 200**0.5, axis=0) + steps.cumsum(0) / 200**0.5
    return z + np.array([0, 0, 0, 0, 0, 9.81])


@pytest.mark.parametrize("terms", [None, ["low_pass"]])
def test_kalibr_sees_through_a_sensors_filter(filtered_imu, terms):
    spec = {"model": {"preset": "imu", "dt": 0.005}, "terms": terms}
    estimate = fit(spec, filtered_imu)
    estimates = [estimate, *([Estimate.from_dict(estimate.to_dict())] if terms else [])]

    for document in (exported(spec, each, "kalibr") for each in estimates):
        for sensor, truth in (("gyroscope", 2e-4), ("accelerometer", 2e-3)):
            assert document[f"{sensor}_noise_density"] == pytest.approx(truth, rel=0.06)
            assert document[f"{sensor}_random_walk"] == pytest.approx(truth, rel=0.35)


@pytest.mark.parametrize(("name", "kind"), [("level", "freq"), ("clock", "phase")])
def test_allan_follows_the_data_though_the_spec_names_no_term(name, kind):
    count = 60_000
    rate = noise(count, seed=1) + flicker(count, 0.02, 2)
    z = rate if kind == "freq" else DT * rate.cumsum()

    document = exported(preset(name), fit(preset(name), z), "allan")

    (channel,) = document["channels"]
    tau = [each for each in document["tau"] if each <= count * DT / 20]
    _, reference, *_ = allantools.oadev(z, 1 / DT, kind, tau)
    assert_allclose(channel["measured"]["deviation"][: len(tau)], reference, rtol=0.05)
    assert_allclose(channel["allan_deviation"][: len(tau)], reference, rtol=0.25)
    assert channel["q1"] == pytest.approx(DT, rel=0.05)
    assert channel["bias_instability"] == pytest.approx(0.02**0.5, rel=0.25)


def test_an_estimate_from_json_gives_the_same_model_and_no_measured_curve():
    spec = preset("level", terms="auto")
    z = noise(30_000, seed=1) + gauss_markov(30_000, 0.5, 40, 2) + 1e-3 * np.arange(30_000)
    estimate = fit(spec, z)
    read = Estimate.from_dict(json.loads(json.dumps(estimate.to_dict())))

    (own,), (other,) = (exported(spec, each, "allan")["channels"] for each in (estimate, read))

    assert other["measured"] is None
    assert other["terms"] == own["terms"]
    assert set(own["terms"]) == {"correlated", "correlation_time", "drift"}
    assert_allclose(other["allan_deviation"], own["allan_deviation"], rtol=0.01)
    assert exported(spec, read, "filterpy") == exported(spec, estimate, "filterpy")


def test_a_white_parameter_may_be_named_like_a_term():
    spec = preset("level", noise=[{"name": "flicker", "Q": [[1]]}, {"name": "r", "R": [[1]]}])
    estimate = fit(spec, noise(300, seed=1).cumsum() + noise(300, seed=2))

    assert exported(spec, estimate, "filterpy")["states"] == ["level"]
