"""fit_nonlinear against fit on linear models, against known truth, and on what it cannot do."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import robot
from mdm_core import BatchError, Lineariser, SpecError, fit, fit_nonlinear
from mdm_core._nonlinear import rounds
from tests.support import lidar_radar


def codes(estimate):
    return {notice.code for notice in estimate.warnings} - {"at_boundary"}


def fit_robot(u, z, q_factor=1, r_factor=1, move=robot.move, **options):
    given = {"x0": robot.START, "Q": q_factor * robot.Q, "R": r_factor * robot.R} | options
    return fit_nonlinear(move, robot.sense, z, u=u, noise_on="input", **given)


def assert_same(estimate, other, std_errors=0.1):
    assert np.all(
        np.abs(estimate.alpha - other.alpha) < std_errors * np.sqrt(other.covariance.diagonal())
    )


@pytest.fixture(scope="module")
def drive():
    _, u, z = robot.drive(0, 200)
    return u, z, fit_robot(u, z, **robot.JACOBIANS)


def test_a_linear_model_with_gaps_gives_what_fit_gives():
    rng, F = np.random.default_rng(0), np.array([[1, 0.5], [0, 0.9]])
    H, u, x, z = np.array([[1, 0], [1, 2.0]]), rng.normal(size=150), np.zeros(2), []
    for push in u:
        x = F @ x + [0, push] + rng.normal(size=2)
        z.append(H @ x + rng.normal(size=2))
    z = np.where(rng.random((150, 2)) < 0.3, np.nan, z)

    found = fit_nonlinear(
        lambda x, u: F @ x + [0, u], lambda x: H @ x, z, x0=[50, 9], Q=1e3, R=[1e-3, 5], u=u
    )

    exact = fit({"model": {"F": F, "G": [[0], [1]], "H": H}}, z, u=u)
    assert_same(found, exact, 1e-3)
    assert_allclose(found.covariance, exact.covariance, rtol=1e-2)
    assert_allclose(found.filter["Q"], exact.filter["Q"], rtol=1e-3)


@pytest.mark.parametrize("factors", robot.GUESSES)
def test_guesses_wrong_by_100_times_end_where_the_truth_does(drive, factors):
    u, z, from_truth = drive

    found = fit_robot(u, z, *factors, **robot.JACOBIANS)

    assert_same(found, from_truth)
    assert (found.status, codes(found), found.filter["Q"].shape) == ("ready", set(), (2, 2))


def test_numerical_jacobians_bear_map_coordinates_a_wrapped_heading_and_a_wrong_start(drive):
    u, z, plain = drive
    origin = np.array([5e5, 5.4e6, 0])

    def move(x, u):
        x[:] = robot.move(x, u)  # in place, as some write it
        x[2] %= 2 * np.pi  # the robot starts on the wrap
        return x

    found = fit_robot(u, z + origin[:2], move=move, x0=origin + np.array([30, -20, 0]))

    assert_same(found, plain, 0.25)


def test_a_spike_is_left_out_and_does_not_throw_the_filter(drive):
    u, z, plain = drive
    spoiled = z.copy()
    spoiled[120, 0] += 1000

    found = fit_robot(u, spoiled, **robot.JACOBIANS)

    assert_same(found, plain, 0.5)
    assert codes(found) == {"outliers"}


def test_angles_wrap_in_degrees_too():
    rng = np.random.default_rng(0)
    heading = 170 + np.cumsum(2 * rng.normal(size=150) + 5)
    z = heading + 3 * rng.normal(size=150)
    given = {"x0": [170], "Q": 1, "R": 1, "channels": ["compass"]}

    wrapped = fit_nonlinear(
        lambda x, u: x + 5, lambda x: x, z % 360, angles=["compass"], angle_unit="deg", **given
    )

    assert_same(wrapped, fit_nonlinear(lambda x, u: x + 5, lambda x: x, z, **given), 1e-3)


def test_rounds_that_do_not_settle_are_warned_of(drive, monkeypatch):
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 2)

    assert "not_settled" in codes(fit_robot(*drive[:2], 100, 0.01, **robot.JACOBIANS))


def test_a_heading_too_uncertain_to_linearise_is_warned_of():
    truth = np.array([0.25, 25, 1, 1])
    _, u, z = robot.drive(0, 400, truth)

    found = fit_robot(u, z, Q=truth[:2], R=truth[2:], **robot.JACOBIANS)

    assert found.parameters[0].interval[0] > truth[0]
    assert codes(found) & {"too_nonlinear", "not_settled"}


def test_a_silent_sensor_gets_no_number(drive):
    u, z, _ = drive

    found = fit_robot(u[:80], z[:80] * [1, np.nan], **robot.JACOBIANS)

    assert (found.parameters[3].value, found.filter) == (None, None)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"f": np.eye(2)}, SpecError, r"f: must be a function f\(x, u\)"),
        ({"f": lambda x, u: None}, SpecError, "f: returned None"),
        ({"h": lambda x: x}, SpecError, r"h: returned shape \(2,\).*column of z"),
        ({"h": lambda x: np.nan}, BatchError, "h: .* not finite at sample 0"),
        ({"f": lambda x, u: 1e30 * x + 1, "h": lambda x: 0}, BatchError, "has diverged"),
        ({"H": lambda x: np.eye(2)}, SpecError, "H: returned shape"),
        ({"Q": np.eye(3)}, SpecError, r"Q: has shape \(3, 3\).*noise_on"),
        ({"Q": -1}, SpecError, "Q: has a negative variance"),
        ({"R": 0}, SpecError, "R: has a variance of 0"),
        ({"x0": np.eye(2)}, SpecError, "x0: give the state"),
        ({"z": []}, BatchError, "z: give one row per sample"),
        ({"u": [1, 2]}, BatchError, "u: has 2 rows for 20 samples"),
        ({"noise_on": "input"}, BatchError, "u: missing"),
        ({"noise_on": "output"}, SpecError, "noise_on"),
        ({"angles": [3]}, SpecError, "angles: 3 is not a channel"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    given = {"f": lambda x, u: x, "h": lambda x: x[0], "x0": [0, 0], "Q": 1, "R": 1}
    given["z"] = np.arange(20)

    with pytest.raises(error, match=text):
        fit_nonlinear(**given | change)


def test_the_jacobian_keeps_to_the_scale_of_each_state():
    x = np.array([5.4e6, 2e-9])

    found = Lineariser.jacobian(lambda x: np.sin([x[0] - 5.4e6, 1e9 * x[1]]), x, [1e-2, 1e-20])

    assert_allclose(found, np.diag([1, 1e9 * np.cos(2)]), rtol=1e-5)


def test_the_client_shares_the_linearisation_without_numba():
    script = "import sys, mdm_client; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@lidar_radar.needed
def test_the_variances_of_a_lidar_and_a_radar_in_turns():
    z, _ = lidar_radar.read()

    found = fit_nonlinear(
        lidar_radar.turn,
        lidar_radar.sense,
        z,
        x0=[*z[0, :2], 0, 0, 0],
        Q=[100, 25],
        R=lidar_radar.VARIANCES / 100,
        E=lambda x, u: lidar_radar.E,
        angles=[3],
    )

    assert_allclose(found.R.diagonal(), lidar_radar.VARIANCES, rtol=0.2)
    assert not found.warnings


@lidar_radar.needed
def test_a_model_that_cannot_turn_is_not_called_right():
    (z, _), F = lidar_radar.read(), np.kron([[1, lidar_radar.DT], [0, 1]], np.eye(2))

    def sense(x):
        return lidar_radar.sense([*x[:2], np.hypot(*x[2:]), np.arctan2(x[3], x[2])])

    found = fit_nonlinear(
        lambda x, u: F @ x, sense, z, x0=[*z[0, :2], 5, 0], Q=0.02, R=0.02, angles=[3]
    )

    (message,) = [notice.message for notice in found.warnings if notice.code == "model_mismatch"]
    assert "Check f, h" in message
    assert "That looks like" not in message
    assert found.suggestion is None
