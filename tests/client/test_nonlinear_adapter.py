"""The adapter with filterpy's extended and unscented filters."""

import httpx
import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from numpy.testing import assert_allclose

from benchmarks.accuracy import robot
from examples.self_tuning_ekf import SENSORS, Robot
from mdm_client import Client, ConflictError, FilterAdapter, InvalidError, UnavailableError
from mdm_client._adapter import tuning
from mdm_core import Estimator, Lineariser
from tests.support import lidar_radar

RARELY = 3600
FIX = SENSORS["fix"]
_, ODOMETRY, FIXES = robot.drive(0, 900)


@pytest.fixture
def client(service_url, network):
    with Client(service_url, transport=network, retries=0, timeout=120) as client:
        yield client


def robot_adapter(kf, client, stream, q_factor=1, r_factor=1, **options):
    guess = {"Q": q_factor * robot.Q, "R": r_factor * robot.R}
    return FilterAdapter(kf, client, stream, noise_on="input", interval=RARELY, **guess, **options)


def drive(adapter, steps, sync=True, **sensor):
    for k in steps:
        adapter.predict(u=ODOMETRY[k])
        adapter.update(FIXES[k], **sensor)
        if sync and k % 50 == 49:
            adapter.sync()


def unscented(n, m, fx, hx, dt):
    return UnscentedKalmanFilter(n, m, dt, hx, fx, MerweScaledSigmaPoints(n, 0.1, 2, 0))


def assert_near_truth(estimate):
    errors = (estimate.alpha - robot.TRUTH) / np.sqrt(estimate.covariance.diagonal())
    assert np.abs(errors).max() < 2.5
    assert not estimate.warnings


@pytest.mark.parametrize("kind", ["extended", "unscented"])
def test_a_linear_model_reaches_the_stream_as_its_raw_readings_would(client, stream, kind):
    """Uneven steps, two sensors, accuracy figures, steps without a reading, and a moved state."""
    rng, count = np.random.default_rng(1), 420
    steps, sigma = rng.uniform(0.5, 2, (2, count))
    F = np.array([[[1, dt], [0, 0.9]] for dt in steps])
    H, x, z = {"a": np.array([[1.0, 0]]), "b": np.array([[1.0, 3]])}, np.zeros(2), []
    kf = ExtendedKalmanFilter(2, 1)
    if kind == "unscented":
        kf = unscented(2, 1, lambda x, dt: [x[0] + dt * x[1], 0.9 * x[1]], None, 1.0)
    with FilterAdapter(kf, client, stream, R={"a": 1, "b": 4}, interval=RARELY) as adapter:
        adapter.sync()
        for k, sensor in enumerate(rng.choice(["a", "b", ""], count, p=[0.45, 0.45, 0.1])):
            x, row = F[k] @ x + np.sqrt(steps[k]) * rng.normal(size=2), H.get(sensor, H["a"])
            reading = row @ x + sigma[k] * rng.normal() * (1 + (sensor == "b"))
            z.append([reading[0] if sensor == name else np.nan for name in H])
            own = {"sensor": str(sensor), "sigma": sigma[k]}
            reading = reading if sensor else None
            if kind == "unscented":
                adapter.predict(steps[k], E=np.sqrt(steps[k]))
                adapter.update(reading, hx=lambda x, row: row @ x, row=row, **own)
            else:
                kf.F = F[k]
                adapter.predict(E=np.sqrt(steps[k]))
                adapter.update(
                    reading, lambda x, H: H, lambda x, H: H @ x, args=row, hx_args=row, **own
                )
            kf.x = kf.x + 0.1 * (k % 7 == 0)
        adapter.sync()

    kept, served = slice(adapter.forgotten, None), client.estimate(stream)
    plain = Estimator({"model": {"F": np.eye(2), "H": np.vstack(list(H.values()))}})
    E = np.sqrt(steps)[:, None, None] * np.eye(2)
    plain.update(z[kept], F=F[kept], E=E[kept], sigma=sigma[kept])
    assert served.channels == ("a", "b")
    assert_allclose(served.alpha, plain.estimate().alpha, rtol=1e-3)
    assert_allclose(adapter.Q, served.filter["Q"])
    assert_allclose([adapter.R["a"][0, 0], adapter.R["b"][0, 0]], served.filter["R"].diagonal())


def test_what_a_badly_tuned_filter_saw_is_forgotten_without_admin_rights(client, network, stream):
    network.fault = lambda request: (
        httpx.Response(403, json={"detail": "Needs admin."})
        if request.method == "DELETE" or request.url.path.endswith("/reset")
        else None
    )
    with robot_adapter(Robot(), client, stream, 100, 0.01) as adapter:
        drive(adapter, range(50), **FIX)
        assert adapter.estimate.alpha[0] > 10 * robot.TRUTH[0]
        assert adapter.estimate.warnings[0].code == "not_settled"
        assert (adapter.settled, client.estimate(stream).samples) == (False, 0)
        drive(adapter, range(50, 900), **FIX)

    served = client.estimate(stream)
    assert (adapter.settled, served.samples + adapter.forgotten, adapter.dropped) == (True, 900, 0)
    assert_near_truth(served)

    # A later run starts from the stream's values, and adds nothing from before it had them.
    with robot_adapter(Robot(), client, stream, 100, 0.01) as adapter:
        drive(adapter, range(100), **FIX)
    assert 0 < adapter.forgotten <= 50
    assert client.estimate(stream).samples == served.samples + 100 - adapter.forgotten
    assert_near_truth(client.estimate(stream))


def test_an_unscented_filter_whose_heading_is_wrapped_between_steps(client, stream):
    kf = unscented(3, 2, lambda x, dt, u: robot.move(x, u), robot.sense, robot.DT)
    kf.P *= 0.1

    with robot_adapter(kf, client, stream, 0.01, 100) as adapter:
        for k in range(600):
            drive(adapter, [k])
            kf.x[2] = (kf.x[2] + np.pi) % (2 * np.pi) - np.pi

    assert_near_truth(client.estimate(stream))


def test_two_sensors_at_one_time_are_two_samples_with_no_motion_between():
    lineariser = Lineariser(states=1, noises=1, channels=2)
    lineariser.predict(np.array([[2.0]]), np.array([[3.0]]))
    lineariser.measure([0], np.array([0.5]), np.array([[1.0]]))
    lineariser.correct(np.array([0.25]))
    lineariser.measure([1], np.array([0.7]), np.array([[4.0]]))

    _, second = lineariser.take()

    wanted = {"z": [np.nan, 0.7], "u": [-0.25], "F": [[1]], "E": [[0]], "H": [[0], [4]]}
    np.testing.assert_equal(second, wanted)


def test_an_outage_stops_neither_the_filter_nor_the_tuning(client, network, stream, caplog):
    network.cut()
    with robot_adapter(Robot(), client, stream, capacity=120) as adapter:
        drive(adapter, range(150), sync=False, **FIX)
        with pytest.raises(UnavailableError):
            adapter.sync()
        network.heal()
        assert adapter.sync()

    assert adapter.dropped == 30
    assert adapter.forgotten + client.estimate(stream).samples == 120
    assert caplog.text.count("the buffer is full") == 1


def test_tuning_that_does_not_settle_is_warned_of(client, stream, monkeypatch, caplog):
    monkeypatch.setattr(tuning, "_MANY_ROUNDS", 2)
    kf, rng = ExtendedKalmanFilter(1, 1), np.random.default_rng(0)

    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        for scale in (10, 1000):
            for z in scale * rng.normal(size=50):
                adapter.predict()
                adapter.update(z, lambda x: np.eye(1), lambda x: x)
            adapter.sync()

    assert adapter.estimate.warnings[0].code == "not_settled"
    assert "do not trust" in caplog.text
    assert client.estimate(stream).samples == 0


def test_a_stream_of_another_model_is_left_alone(client, stream):
    client.create(stream, {"model": {"preset": "level", "axes": 2}})
    adapter = robot_adapter(Robot(), client, stream)

    with pytest.raises(ConflictError, match="another model"):
        adapter.close()


class OwnNoise(Robot):
    def predict(self, u):
        self.predict_x(u)
        self.P = self.F @ self.P @ self.F.T + 0.5 * np.eye(3)


@pytest.mark.parametrize(
    ("kf", "options", "step", "text"),
    [
        (lambda: KalmanFilter(3, 2), {}, lambda a, kf: a.predict(), "call observe"),
        (OwnNoise, {}, lambda a, kf: a.predict([1, 0]), "Override only predict_x"),
        (Robot, {"noise_on": "input"}, None, "Q: missing"),
        (Robot, {"Q": [1, 1]}, lambda a, kf: a.predict([1, 0]), "Q: has 2 rows"),
        (Robot, {"R": "large"}, None, "R: give a covariance"),
        (Robot, {"spec": {"terms": "auto"}}, None, "spec: terms"),
        (Robot, {"spec": {"half_life": 1}}, None, "half_life"),
        (Robot, {"R": {"gps": [1, 1]}}, lambda a, kf: a.update([0, 0], **FIX), "one of 'gps'"),
        (Robot, {}, lambda a, kf: a.update([0, 0], R=1, **FIX), "the adapter supplies it"),
        (Robot, {}, lambda a, kf: a.update([0, np.nan], **FIX), "2 finite readings"),
        (Robot, {}, lambda a, kf: a.update([0, 0], sigma=0, **FIX), "sigma"),
        (Robot, {"Q": 1}, lambda a, kf: a.observe([0, 0]), "either observe"),
        (Robot, {"Q": 1}, lambda a, kf: (setattr(kf, "Q", 2), a.predict([1, 0])), "adapter's to"),
    ],
)
def test_a_mistake_is_named(client, stream, kf, options, step, text):
    kf = kf()
    with pytest.raises(InvalidError, match=text), FilterAdapter(kf, client, stream, **options) as a:
        step(a, kf)


class Turning(ExtendedKalmanFilter):
    def predict_x(self, u):
        self.F = Lineariser.jacobian(lidar_radar.turn, self.x, self.P.diagonal())
        self.x = lidar_radar.turn(self.x)


def lidar_radar_error(kf, predict, update):
    """Return the RMS position error over the second half of the recording."""
    (z, positions), errors = lidar_radar.read(), []
    kf.x = np.array([*z[0, :2], 0, 0, 0])
    for k, position in enumerate(positions):
        sensor = "radar" if k % 2 else "lidar"
        rows = lidar_radar.CHANNELS[sensor]
        predict(k)
        update(
            z[k, rows],
            sensor=sensor,
            HJacobian=lambda x, rows=rows: Lineariser.jacobian(lidar_radar.sense, x, [1e-4])[rows],
            Hx=lambda x, rows=rows: lidar_radar.sense(x)[rows],
            residual=lambda z, h: (z - h + np.pi) % (2 * np.pi) - np.pi if len(z) == 3 else z - h,
        )
        errors.append(np.sum((kf.x[:2] - position) ** 2))
    return np.sqrt(np.mean(errors[len(errors) // 2 :]))


@lidar_radar.needed
@pytest.mark.parametrize("factor", [100, 0.01])
def test_an_ekf_of_a_lidar_and_a_radar_ends_as_good_as_one_given_the_values(client, stream, factor):
    R = {name: np.diag(lidar_radar.VARIANCES[rows]) for name, rows in lidar_radar.CHANNELS.items()}
    Q, E = np.diag([0.28, 0.27]), lidar_radar.E  # as fit_nonlinear finds it
    given, kf = Turning(5, 3), Turning(5, 3)
    given.Q = E @ Q @ E.T
    guess = {"Q": Q * factor, "R": {name: own / factor for name, own in R.items()}}

    with FilterAdapter(kf, client, stream, interval=RARELY, **guess) as adapter:
        error = lidar_radar_error(
            kf, lambda k: (k % 25 or adapter.sync(), adapter.predict(E=E)), adapter.update
        )

    best = lidar_radar_error(
        given, given.predict, lambda z, sensor, **h: given.update(z, R=R[sensor], **h)
    )
    assert error < 1.1 * best
