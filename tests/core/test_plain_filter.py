"""`filter`, `gate` and `comparison`, judged by the plain Kalman filter that they describe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from benchmarks.accuracy import plain
from benchmarks.accuracy.plain import both, markov, sine, walk, white
from benchmarks.accuracy.trials import one_pass
from mdm_core import Batch, Estimator, SpecError, fit, fit_batches


def preset(name, **fields):
    return {"model": {"preset": name, "dt": 1}, **fields}


def record(simulation, count=4000, seed=0):
    return simulation(np.random.default_rng(seed), count)


def current(Q, R):
    return {"current": {"Q": np.atleast_2d(Q).tolist(), "R": np.atleast_2d(R).tolist()}}


@pytest.mark.parametrize("estimator", [fit, one_pass])
@pytest.mark.parametrize("name", plain.CASES)
def test_a_plain_filter_is_near_the_best_and_compared_rightly(name, estimator):
    case = plain.CASES[name]

    found = plain.measure(case, 1, 8000, estimator)

    assert found.loss <= plain.MOST_LOSS
    assert not case.sensor or 0.5 <= found.nees <= 2
    assert found.passed > 0.996
    assert_allclose(found.ratios, 1, rtol=0.15)  # one short record; the benchmark asks for 10%


@pytest.mark.skipif(not plain.DATA.is_dir(), reason="needs the real recordings")
@pytest.mark.parametrize("name", ["co2.csv", "machine_temperature_system_failure.csv"])
def test_auto_predicts_real_series_nearly_as_well_as_any_plain_filter(name):
    assert plain.prediction_loss(plain.recording(name)[0])[1] <= plain.MOST_LOSS


def test_a_right_model_keeps_its_own_values():
    estimate = fit(preset("constant_velocity"), record(both(walk(1e-3, 2), white)))

    assert_allclose(estimate.filter["Q"], estimate.Q)
    assert_allclose(estimate.filter["R"], estimate.R)
    assert (estimate.gate, estimate.findings) == (3.29, ())


def test_wander_shapes_the_filter_and_not_the_parameters():
    z = record(both(markov(4, 20), white))

    signal, sensor = (fit(preset("auto", wander=whose), z) for whose in ("signal", "sensor"))

    assert signal.parameters == sensor.parameters
    assert signal.filter["Q"] / signal.filter["R"] > 1000 * sensor.filter["Q"] / sensor.filter["R"]
    assert 'set wander to "sensor"' in signal.findings[-1]
    assert 'set wander to "signal"' in sensor.findings[-1]


def test_a_filter_that_only_averages_is_given_the_long_run_variance():
    estimate = fit(preset("static", correlation_time=10), record(both(markov(1, 10), white), 20000))

    assert not estimate.filter["Q"].any()
    assert estimate.filter["R"][0, 0] == pytest.approx(1 + 1 / np.tanh(0.05), rel=0.15)


def test_a_clocks_flicker_moves_its_state_even_where_the_wander_is_the_sensors():
    z = 1e-10 * (record(white) + record(markov(1, 20), seed=1).cumsum())

    estimate = fit(preset("clock", terms=["flicker"]), z)

    assert estimate.filter["R"][0, 0] == pytest.approx(1e-20, rel=0.5, abs=0)


@pytest.mark.parametrize(("unit", "dt"), [(1e-30, 1e4), (1e30, 1e-5)])
def test_the_filter_does_not_depend_on_units(unit, dt):
    z, spec = record(both(sine(20, 300), white)), preset("constant_velocity")

    usual, other = fit(spec, z), fit({"model": spec["model"] | {"dt": dt}}, unit * z)

    states = unit * np.array([1, 1 / dt])
    assert_allclose(other.filter["Q"], usual.filter["Q"] * np.outer(states, states), rtol=1e-3)
    assert_allclose(other.filter["R"], usual.filter["R"] * unit**2, rtol=1e-3)


def test_a_full_R_is_never_nearly_singular():
    spec = {"model": {"preset": "level", "axes": 3}, "noise": {"R": "full"}}
    least = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(2000, 3)).cumsum(axis=0) + 0.1 * rng.normal(size=(2000, 3))
        estimate = one_pass(spec, z=z)
        least.append([np.linalg.eigvalsh(R)[0] for R in (estimate.R, estimate.filter["R"])])

    estimated, served = np.min(least, axis=0)
    assert estimated < 1e-4 < 3e-3 < served


def test_a_strong_correlation_that_is_well_known_stays_in_R():
    shared, own = record(white), record(white, seed=1)
    spec = {"model": {"preset": "static", "axes": 2}, "noise": {"R": "full"}}

    estimate = fit(spec, np.column_stack([shared, shared + 0.02 * own]))

    assert_allclose(estimate.filter["R"], estimate.R)


@pytest.mark.parametrize(
    ("noise", "quantile"),
    [("laplace", np.log(1000) / np.sqrt(2)), ("uniform", np.sqrt(3)), ("normal", 3.29)],
)
def test_the_gate_follows_the_noises_tails(noise, quantile):
    z = getattr(np.random.default_rng(0), noise)(size=20000)

    assert fit(preset("static"), z).gate == pytest.approx(quantile, rel=0.1)


def test_the_comparison_equals_the_riccati_and_lyapunov_equations():
    turn = 0.3  # a model that swings, read by two unlike channels
    F = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    H, rng, x, z = np.array([[1.0, 0.0], [1.0, 2.0]]), np.random.default_rng(0), np.zeros(2), []
    for _ in range(2000):
        x = F @ x + 0.1 * rng.normal(size=2)
        z.append(H @ x + rng.normal(size=2) * [1, 3])
    Q, R = np.diag([1e-4, 1e-5]), np.eye(2)

    estimate = fit({"model": {"F": F.tolist(), "H": H.tolist()}} | current(Q, R), z)

    def variances(Q, R):
        P = solve_discrete_are(F.T, H.T, Q, R)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        T, true = np.eye(2) - K @ H, estimate.filter
        real = solve_discrete_lyapunov(T @ F, T @ true["Q"] @ T.T + K @ true["R"] @ K.T)
        return np.trace(H @ real @ H.T), np.trace(H @ T @ P @ H.T)

    (real, claimed), (least, _) = variances(Q, R), variances(**estimate.filter)
    assert estimate.comparison == pytest.approx(
        {"error_ratio": np.sqrt(real / least), "claimed_over_real": claimed / real}, rel=0.02
    )
    assert "% more error than `filter`. That filter is too confident" in estimate.findings[-1]


def test_current_can_change_while_the_data_is_kept():
    estimator = Estimator(preset("level"))
    estimator.update(record(both(walk(0.01), white)))
    before = estimator.estimate()

    estimator.reconfigure(preset("level") | current(4 * before.filter["Q"], 4 * before.filter["R"]))

    after = estimator.estimate()
    assert before.comparison is None
    assert after.comparison == pytest.approx({"error_ratio": 1, "claimed_over_real": 4}, rel=0.01)
    assert "as good as `filter`. That filter is too cautious" in after.findings[-1]


def test_a_current_filter_without_process_noise_is_judged_over_the_record():
    z = record(white)

    still = fit(preset("static") | current(0, 0.25), z).comparison
    moving = fit(preset("level") | current(0, 1), z + record(walk(0.1), seed=1)).comparison

    assert still == pytest.approx({"error_ratio": 1, "claimed_over_real": 0.25}, rel=0.1)
    assert moving["error_ratio"] > 10 > 1e-3 > moving["claimed_over_real"]


def test_auto_compares_a_filter_with_other_states():
    truth = record(walk(0.1), 8000)
    z, Q = truth + record(white, 8000, seed=1), 1e-5 * plain.chain(2)[1]

    estimate = fit(preset("auto") | current(Q, 1), z)

    served = plain.error_of(z, truth, estimate.filter["Q"], estimate.filter["R"][0, 0])
    real = plain.error_of(z, truth, Q, 1.0) / served
    assert estimate.preset == "level"
    assert estimate.comparison["error_ratio"] == pytest.approx(real, rel=0.1)
    assert "current" not in estimate.pinned  # which could not be used with it


def test_a_filter_that_never_settles_is_not_compared():
    z, H = record(white, 300), np.random.default_rng(1).normal(size=(300, 1, 1))

    estimate = fit({"model": {"F": [[1]], "H": [[1]]}} | current(1, 1), z, H=H)

    assert estimate.comparison is None
    assert "`current` is not judged" in estimate.findings[-1]


@pytest.mark.parametrize(
    ("Q", "R", "message"),
    [
        (1, 1, "current.Q: it is 1×1, and must be 2×2"),
        (np.eye(2), np.eye(2), "current.R: it is 2×2, and must be 1×1"),
        ([[1, 2], [2, 1]], 1, "current.Q: this is no covariance"),
        ([[1, 0.5], [0, 1]], 1, "current.Q: this is no covariance"),
        (np.eye(2), -1, "current.R: this is no covariance"),
    ],
)
def test_a_current_that_no_filter_could_have_is_refused(Q, R, message):
    with pytest.raises(SpecError, match=message):
        Estimator(preset("constant_velocity") | current(Q, R))


@pytest.mark.parametrize("slope", [0, 2])
def test_auto_names_the_preset_whose_plain_filter_would_not_lag(slope):
    rng = np.random.default_rng(0)
    z = slope * np.arange(3000) + plain.markov(10, 20)(rng, 3000) + rng.normal(size=3000)

    estimate = fit({"model": {"preset": "auto", "dt": 1}}, z)

    told = [one for one in estimate.findings if '"constant_velocity"' in one]
    assert (estimate.preset, len(told)) == ("level", bool(slope))
    if slope:
        ratio = plain.least_error(z, None, 1) / plain.least_error(z, None, 2)
        assert float(told[0].split("about ")[1].split()[0]) == pytest.approx(ratio, rel=0.1)


def test_changing_an_estimates_json_leaves_its_comparison_alone():
    estimate = fit(preset("level") | current(1, 1), record(white, 300))
    before = dict(estimate.comparison)

    estimate.to_dict()["comparison"].clear()

    assert estimate.comparison == before


def test_a_current_is_passed_over_where_the_model_overflows():
    spec = {"model": {"A": [[1]], "G": [[1]], "H": [[1]], "dt": 0.001}} | current(1, 1)
    z, u = np.random.default_rng(0).normal(size=(2, 300))

    estimate, _ = fit_batches(spec, lambda: [Batch(z, u=u)], dt=1e3)

    assert (estimate.status, estimate.filter, estimate.comparison) == ("ready", None, None)


def test_the_weighted_method_gives_no_filter_where_its_sums_overflow():
    z = 1e-80 * record(white, 300)

    estimate = fit(preset("level", method="weighted", window=3), z)

    assert (estimate.status, estimate.filter) == ("unidentifiable", None)
