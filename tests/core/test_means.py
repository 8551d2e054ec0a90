"""Offsets, input biases, drifts and cycles, against known truth and plain least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import BatchError, Estimate, Estimator, SpecError, fit
from tests.support.records import assert_near, codes, level, streamed

THREE = {"model": {"F": [[1]], "H": [[1], [1], [1]]}, "terms": ["offset"]}
DT = 0.02
PUSH = np.array([[DT**2 / 2], [DT]])
CLIMB = {"F": [[1, DT], [0, 1]], "G": PUSH, "E": PUSH, "H": [[1, 0]]}
BAROMETER = {"model": CLIMB, "terms": ["input_bias"]}


def three_sensors(seed, count=3000):
    rng = np.random.default_rng(seed)
    truth = rng.normal(0, 0.1, count).cumsum()
    return truth[:, None] + [0, 2, -5] + rng.normal(size=(count, 3)) * [1, 0.5, 2]


def barometer(count=3000):
    rng, acceleration = np.random.default_rng(0), np.sin(np.arange(count) / 50)
    height = ((acceleration * DT).cumsum() * DT - acceleration * DT**2 / 2).cumsum()
    u = acceleration + 0.3 + rng.normal(0, 0.2, count)
    return {"z": height + rng.normal(0, 0.5, count), "u": u}


@pytest.mark.parametrize("method", [fit, streamed])
def test_sensors_with_offsets_give_their_own_noise_and_no_warning(method):
    estimates = [method(THREE, three_sensors(seed)) for seed in range(8)]

    assert [codes(estimate) for estimate in estimates] == [set()] * 8
    assert_near(estimates[0], [0.01, 1, 0.25, 4])


def test_offsets_that_only_differ_have_no_number_but_their_differences_do():
    z = three_sensors(0)

    estimate = fit(THREE, z)

    assert [(m.name, m.value) for m in estimate.means] == [
        (f"offset_z{i}", None) for i in (1, 2, 3)
    ]
    assert f"offset_z3 − offset_z1 is {(z[:, 2] - z[:, 0]).mean():.4g}" in estimate.findings[1]


def test_the_offset_of_a_decaying_state_is_generalised_least_squares():
    rng, count = np.random.default_rng(1), 400
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    response = np.tril(0.8 ** np.abs(lags))
    z = response @ rng.normal(size=count) + 7 + rng.normal(0, 0.5, count)

    estimate = fit({"model": {"F": [[0.8]], "H": [[1]]}, "terms": ["offset"]}, z)

    covariance = estimate.Q[0, 0] * response @ response.T + estimate.R[0, 0] * np.eye(count)
    regressors = np.column_stack([np.ones(count), response[:, 0]])  # and the unknown first state
    weighted = np.linalg.solve(covariance, regressors)
    inverse = np.linalg.inv(regressors.T @ weighted)
    (offset,) = estimate.means
    assert offset.value == pytest.approx((inverse @ weighted.T @ z)[0], rel=1e-5)
    assert offset.std_error == pytest.approx(inverse[0, 0] ** 0.5, rel=1e-3)


@pytest.mark.parametrize("own", [{}, {"G": PUSH}, {"F": CLIMB["F"], "E": PUSH, "H": [[1, 0]]}])
def test_an_input_bias_is_what_the_input_reads_too_much(own):
    matrices = {name: np.tile(matrix, (3000, 1, 1)) for name, matrix in own.items()}

    estimate = streamed(BAROMETER, **barometer(), **matrices)

    (bias,) = estimate.means
    assert bias.name == "input_bias"
    assert abs(bias.value - 0.3) < 3 * bias.std_error < 0.02
    assert_near(estimate, [0.04, 0.25])


def test_a_mean_outlives_gaps_that_lose_the_state():
    record, estimator = barometer(), Estimator(BAROMETER)

    for start in range(0, 3000, 250):  # the last sample of each batch is lost
        estimator.update(**{k: v[start : start + 249] for k, v in record.items()}, seq=start)

    (bias,) = estimator.estimate().means
    (alone,) = streamed(BAROMETER, **{k: v[:249] for k, v in record.items()}).means
    assert abs(bias.value - 0.3) < 3 * bias.std_error
    assert bias.std_error < alone.std_error / 2.5


def test_a_clocks_drift_is_its_ageing():
    rng, t = np.random.default_rng(2), np.arange(4000) * 10.0
    phase = 1e-15 * t**2 / 2 + rng.normal(0, 1e-10, 4000).cumsum() + rng.normal(0, 1e-9, 4000)

    estimate = fit({"model": {"preset": "clock", "dt": 10}, "terms": ["drift"]}, phase)

    (drift,) = Estimate.from_dict(estimate.to_dict()).means
    assert drift.name == "drift"
    assert abs(drift.value - 1e-15) < 3 * drift.std_error < 2e-16


@pytest.mark.parametrize("dt", [1, 600])
@pytest.mark.parametrize("model", [{"preset": "level"}, {"F": [[1]], "H": [[1]]}])
def test_a_daily_cycle_of_any_size_leaves_the_estimate_as_it_is(model, dt):
    spec, z = {"model": model | {"dt": dt}, "periods": [86400]}, level(3000, q=0.0025, r=0.09)
    cycle = 1000 * np.sin(2 * np.pi * np.arange(3000) * dt / 86400 + 1)

    estimate = fit(spec, z + cycle)

    assert_allclose(estimate.alpha, fit(spec, z).alpha, rtol=1e-3)
    assert_near(estimate, [0.0025 / (dt if "preset" in model else 1), 0.09])
    assert not codes(estimate)
    assert estimate.filter["Q"].shape == (1, 1)


def test_static_calls_all_variation_the_sensors():
    z = np.random.default_rng(0).normal(5, 2, 2000)

    estimate = fit({"model": {"preset": "static"}}, z)

    assert [p.name for p in estimate.parameters] == ["r"]
    assert_allclose(estimate.R, z.var(ddof=1), rtol=1e-6)
    assert (estimate.Q, codes(estimate)) == (0, set())


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"model": {"preset": "level"}, "terms": ["input_bias"]}, "needs a known input"),
        ({"model": {"preset": "level", "dt": 60}, "periods": [24]}, "Give periods in seconds"),
        ({"model": {"preset": "level", "axes": 30}, "periods": [9]}, "limit of 64 states"),
        ({"model": {"preset": "level"}, "terms": ["pink"]}, "a list of some of correlated"),
    ],
)
def test_means_that_cannot_be_are_refused(spec, words):
    with pytest.raises(SpecError, match=words):
        Estimator(spec)


def test_offsets_need_every_channel_in_its_row():
    with pytest.raises(BatchError, match="mark missing readings with null"):
        Estimator(THREE).update([[1.0]], H=[[[1]]], D=[[[1, 0, 0]]])
