"""Continuous time, presets, and what a model can identify."""

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise, van_loan_discretization
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import cont2discrete, lfilter

from mdm_core import Estimate, analyze, fit
from mdm_core._steps.discretise import discretise
from tests.support.records import LEVEL, assert_near, codes, level, streamed, track, values


@pytest.mark.parametrize("dt", [1e-3, 0.37, 2.5])
def test_discretisation_equals_van_loan_and_a_zero_order_hold(dt):
    rng = np.random.default_rng(0)
    A, E, G = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 1))

    moves = discretise(A, (E @ E.T)[None, None], G[None], np.array([dt]))

    F, Q = van_loan_discretization(A, E, dt)
    assert_allclose(moves.F[0], F, rtol=1e-10)
    assert_allclose(moves.Q[0, 0], Q, rtol=1e-8)
    assert_allclose(moves.G[0], cont2discrete((A, G, np.eye(3), G * 0), dt)[1], rtol=1e-10)


def test_a_long_gap_on_a_stable_model_reaches_the_stationary_covariance():
    A = np.array([[0.0, 1.0], [-4.0, -0.5]])

    moves = discretise(A, np.eye(2)[None, None], np.empty((1, 2, 0)), np.array([1e7]))

    assert_allclose(moves.Q[0, 0], solve_continuous_lyapunov(A, -np.eye(2)), rtol=1e-10)


@pytest.mark.parametrize(
    ("preset", "order"), [("constant_velocity", 2), ("constant_acceleration", 3)]
)
@pytest.mark.parametrize("dt", [1e-3, 40.0])
def test_a_kinematic_preset_equals_its_discrete_matrices(preset, order, dt):
    Q = Q_continuous_white_noise(order, dt)
    F = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])[:order, :order]
    z = level(400, r=0.0).cumsum().cumsum() if order == 3 else level(400, r=0.0).cumsum()
    z += level(400, q=0.0, seed=9)
    by_hand = {"model": {"F": F, "H": np.eye(1, order)}, "noise": [{"Q": Q}, {"R": [[1]]}]}

    named, spelled = fit({"model": {"preset": preset, "dt": dt}}, z), fit(by_hand, z)

    assert_allclose(named.alpha, spelled.alpha, rtol=1e-4)
    assert_allclose(named.Q, spelled.Q, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ({"preset": "level"}, "q r"),
        ({"preset": "constant_velocity", "axes": 2}, "q_x q_y r_x r_y"),
        ({"preset": "clock"}, "white_fm random_walk_fm r"),
        (
            {"preset": "clock_ensemble"},
            "white_fm_1 random_walk_fm_1 white_fm_2 random_walk_fm_2 white_fm_3 random_walk_fm_3 "
            "r_1-2 r_1-3",
        ),
        (
            {"preset": "imu"},
            " ".join(f"{k}_{s}_{a}" for k in "qr" for s in ("gyro", "accel") for a in "xyz"),
        ),
    ],
)
def test_presets_name_their_parameters_q_first(model, names):
    parameters = analyze({"model": model}).parameters

    assert [p.name for p in parameters] == names.split()
    assert all(p.identifiable and p.unit for p in parameters)


def test_shorthand_orders_the_upper_triangle_by_rows():
    spec = {"model": {"F": np.eye(3), "H": np.eye(3)}, "noise": {"Q": "full", "R": "scalar"}}

    names = [p.name for p in analyze(spec).parameters]

    assert names == ["q_1", "q_1_2", "q_1_3", "q_2", "q_2_3", "q_3", "r"]


def test_independent_axes_equal_separate_streams():
    z = np.column_stack([level(1500, r=10.0**-i, q=10.0 ** (-i - 2), seed=i) for i in range(6)])

    together = streamed({"model": {"preset": "imu", "dt": 0.01}}, z).alpha.reshape(2, 6)

    for column, alpha in zip(z.T, together.T, strict=True):
        assert_allclose(alpha, streamed({"model": {"preset": "level", "dt": 0.01}}, column).alpha)


@pytest.mark.parametrize(
    ("preset", "window"),
    [("level", 3), ("constant_velocity", 4), ("clock", 5), ("clock_ensemble", 5)],
)
def test_the_smallest_window_is_the_first_that_identifies(preset, window):
    spec = {"model": {"preset": preset}, "method": "ordinary"}
    z = np.random.default_rng(0).normal(size=(300, len(analyze(spec).channels)))

    shorter = streamed(spec | {"window": window - 1}, z)

    assert analyze(spec).min_window == analyze(spec).window == window
    assert streamed(spec, z).status == "ready"
    assert shorter.status == "unidentifiable"
    assert any(f"L = {window}" in warning.message for warning in shorter.warnings)


def test_a_costly_window_is_warned_of():
    spec = {"model": {"preset": "constant_velocity", "dt": 0.1}, "method": "ordinary", "window": 10}

    assert "window_too_short" in codes(streamed(spec, track(np.full(3000, 0.1), 1.0, 9.0)))
    assert not codes(streamed(LEVEL | {"window": 10}, level(3000, q=1.0)))


@pytest.mark.parametrize("options", [{}, {"window": 4}, {"method": "ordinary"}])
@pytest.mark.parametrize("scale", [1e-10, 1.0])
def test_an_unknown_input_that_enters_as_the_noise_does_hides_q_but_not_r(options, scale):
    rng = np.random.default_rng(4)
    F, G, state, z = np.array([[0.9, 0.3], [-0.1, 0.7]]), np.array([[0.3], [1.1]]), np.zeros(2), []
    for _ in range(3000):
        state = F @ state + G[:, 0] * rng.normal(0, 50)
        z.append(state + rng.normal(size=2))
    model = {"F": F, "G": G, "E": G, "H": np.eye(2), "input": "unknown"}
    spec = {"model": model, "noise": {"R": "scalar"}} | options

    estimate = streamed(spec, scale * np.array(z))

    assert [p.identifiable for p in analyze(spec).parameters] == [False, True]
    assert (estimate.status, estimate.to_dict()["Q"]) == ("unidentifiable", None)
    assert estimate.R[0, 0] == pytest.approx(scale**2, rel=0.1)


def test_redundant_sensors_are_calibrated_whatever_the_signal_does():
    rng = np.random.default_rng(6)
    signal = 1e3 * np.sign(np.sin(np.arange(5000) / 40)) + rng.standard_cauchy(5000)
    spec = {
        "model": {"F": [[0]], "G": [[1]], "H": [[1], [1], [1]], "input": "unknown"},
        "noise": [{"name": f"r_{i}", "R": np.diag(np.eye(3)[i])} for i in range(3)],
    }

    estimate = streamed(spec, signal[:, None] + rng.normal(size=(5000, 3)) * [1.0, 1.5, 2.0])

    assert (estimate.status, codes(estimate)) == ("ready", set())
    assert_near(estimate, [1.0, 2.25, 4.0])


@pytest.mark.parametrize("tau", [0.5, 30.0])
def test_gauss_markov_noise_on_a_continuous_model(tau):
    count, decay = 20_000, np.exp(-0.1 / tau)
    drift = lfilter([np.sqrt(1 - decay**2)], [1, -decay], level(count, q=0.0, r=4.0, seed=7))
    spec = {"model": {"preset": "constant_velocity", "dt": 0.1}, "correlation_time": tau}

    estimate = streamed(spec, track(np.full(count, 0.1), 0.01, 1.0) + drift)

    assert [p.name for p in estimate.parameters] == ["q", "r", "correlated"]
    assert (estimate.Q.shape, estimate.R.shape) == ((2, 2), (1, 1))
    assert_near(estimate, [0.01, 1.0, 4.0])


GAPS = [1e-4, 1e-5, 3e-6, 1e-6, 1e-7, 1e-11]


@pytest.mark.parametrize("gap", GAPS)
def test_a_barely_observable_state_does_not_disturb_a_constant_model(gap):
    model = {"F": np.diag([1, 1 - gap]), "H": [[1, 1]], "E": [[1], [0]]}

    assert_near(streamed({"model": model}, level(4000, q=1.0)), [1.0, 1.0])


@pytest.mark.parametrize("gap", GAPS)
def test_a_barely_observable_state_gives_a_varying_model_the_right_answer_or_none(gap):
    model = {"F": np.diag([1, 1 - gap]), "H": [[1, 1]], "E": [[1], [0]]}

    estimate = streamed({"model": model}, level(4000, q=1.0), H=np.ones((4000, 1, 2)))

    if estimate.status == "ready":
        assert_near(estimate, [1.0, 1.0])
    else:
        assert 1e-9 < gap < 1e-5
        assert np.isnan(estimate.alpha).all()


@pytest.mark.parametrize("gap", np.geomspace(2e-6, 1e-5, 12))
def test_no_wrong_answer_comes_where_round_off_begins_to_tell(gap):
    model = {"F": np.diag([1, 1 - gap]), "H": [[1, 1]], "E": [[1], [0]]}

    for seed in range(10):
        z = level(1000, q=1.0, seed=seed)
        estimate = streamed({"model": model}, z, H=np.ones((1000, 1, 2)))
        if estimate.status == "ready":
            assert_near(estimate, [1.0, 1.0], errors=4)


@pytest.mark.parametrize("options", [{}, {"window": 12}])
@pytest.mark.parametrize("seed", range(3))
def test_a_fast_sampled_chain_gives_the_same_in_any_coordinates(seed, options):
    """Four integrators, one reading, and an unobservable state beside them."""
    T = np.random.default_rng(seed).normal(size=(5, 5))
    A, E, H = np.diag([1.0, 1, 1, 0], k=1), np.eye(5)[:, 3:], np.eye(1, 5)
    z = 1e-4 * level(1500, r=0.0).cumsum().cumsum().cumsum() + level(1500, q=0.0, seed=8)
    plain = {"A": A, "E": E, "H": H, "dt": 0.002}
    mixed = {"A": T @ A @ np.linalg.inv(T), "E": T @ E, "H": H @ np.linalg.inv(T), "dt": 0.002}

    expected, estimate = (streamed({"model": model} | options, z) for model in (plain, mixed))

    assert [p.identifiable for p in estimate.parameters] == [True, False, True]
    assert_allclose(estimate.alpha, expected.alpha, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "ordinary", "window": 4}])
def test_a_model_that_leaves_no_residue_says_so(options):
    spec = {"model": {"F": [[1]], "G": [[1]], "H": [[1]], "input": "unknown"}} | options

    estimate = streamed(spec, level(500))

    assert (analyze(spec).min_window, estimate.status) == (None, "unidentifiable")
    assert np.isnan(values(estimate)).all()


def test_an_estimate_survives_json():
    estimate = streamed({"model": {"F": np.eye(2), "H": [[1, 1]]}}, level(100)).to_dict()

    assert Estimate.from_dict(estimate).to_dict() == estimate
