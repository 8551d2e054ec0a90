"""Inputs that commonly break noise estimators, each with the result that is right for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mdm_core import Estimator, analyze, fit
from tests.support.records import LEVEL, assert_near, codes, level, streamed, track, values

both_ways = pytest.mark.parametrize("run", [streamed, fit])
PAIR = {"F": [[1]], "H": [[1], [1]]}


def pair(count, seed=0):
    rng = np.random.default_rng(seed)
    return level(count, 0.1, 0.0, seed + 100)[:, None] + rng.normal(size=(count, 2)) * [1.0, 2.0]


@both_ways
def test_alternating_channels_give_both_variances_and_no_cross_term(run):
    z = pair(6000)
    z[::2, 0] = z[1::2, 1] = np.nan

    estimate = run({"model": PAIR, "noise": {"R": "full"}}, z)

    assert estimate.status == "unidentifiable"
    assert [p.identifiable for p in estimate.parameters] == [True, True, False, True]
    (first, cross), (_, second) = estimate.to_dict()["R"]
    assert cross is None
    assert_allclose([first, second], [1, 4], rtol=0.12)


@both_ways
def test_a_known_entry_is_untouched_and_zeros_are_exact(run):
    noise = [{"Q": [[1]]}, {"R": [[1, 0], [0, 0]], "known": 1.1}, {"R": [[0, 0], [0, 1]]}]

    R = run({"model": PAIR, "noise": noise}, pair(3000)).R

    assert R[0].tolist() == [1.1, 0.0]
    assert R[1].tolist() == [0.0, pytest.approx(4, rel=0.12)]


def test_a_full_q_from_thirty_samples_is_positive_semidefinite():
    spec = {"model": {"F": np.eye(3), "H": np.eye(3)}, "noise": {"Q": "full"}}
    constrained = 0
    for seed in range(6):
        estimate = streamed(spec, np.column_stack([level(30, seed=3 * seed + i) for i in range(3)]))

        assert (estimate.Q == estimate.Q.T).all()
        assert np.linalg.eigvalsh(estimate.Q)[0] >= 0
        moved = not np.allclose(values(estimate), estimate.alpha, rtol=1e-2)
        assert "at_boundary" in codes(estimate) or not moved
        constrained += moved
    assert constrained


def test_two_walks_seen_as_a_sum_are_called_so_before_any_data():
    spec = {"model": {"F": np.eye(2), "H": [[1, 1]]}}

    analysis, estimate = analyze(spec), streamed(spec, level(3000))

    assert analysis.identifiable_combinations == ({"q_1": 1.0, "q_2": 1.0},)
    assert "q_1 + q_2" in analysis.notes[0]
    assert estimate.status == "unidentifiable"
    assert estimate.to_dict()["Q"] is None
    assert estimate.R[0, 0] == pytest.approx(1, rel=0.1)


@both_ways
@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_first_samples_give_nulls(run, count):
    estimate = run(LEVEL, level(count)).to_dict()

    assert (estimate["status"], estimate["samples"]) == ("warming_up", count)
    assert estimate["Q"] is estimate["R"] is estimate["covariance"] is None
    for parameter in estimate["parameters"]:
        assert parameter["value"] is parameter["raw"] is parameter["interval"] is None


@both_ways
@pytest.mark.parametrize("seed", range(4))
def test_a_true_q_of_zero_has_an_interval_from_zero(run, seed):
    q, r = run(LEVEL, level(5000, q=0.0, seed=seed)).parameters

    assert q.interval[0] == 0
    assert 0 < q.interval[1] < 1e-3
    assert r.value == pytest.approx(1, rel=0.07)


@both_ways
@pytest.mark.parametrize("options", [{}, {"window": 8}, {"method": "ordinary"}])
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e7)])
def test_the_result_follows_the_scale_and_ignores_an_offset(run, options, scale, offset):
    z = level(2000)

    plain, moved = run(LEVEL | options, z), run(LEVEL | options, z * scale + offset)

    assert_allclose(moved.alpha, plain.alpha * scale**2, rtol=1e-6)
    assert_allclose(moved.covariance, plain.covariance * scale**4, rtol=1e-5)


def test_irregular_intervals_give_one_intensity_and_q_for_any_interval():
    intervals = np.random.default_rng(1).choice([0.1, 0.13, 2.0], 4000)
    estimator = Estimator({"model": {"preset": "constant_velocity"}})
    estimator.update(track(intervals, 0.5, 2.0), t=intervals.cumsum())

    estimate = estimator.estimate(dt=3.0)

    assert_near(estimate, [0.5, 2.0])
    assert (estimate.dt, codes(estimate)) == (3.0, set())
    assert_allclose(estimate.Q, estimate.parameters[0].value * np.array([[9, 4.5], [4.5, 3]]))


def test_a_repeated_nanosecond_stamp_and_a_skipped_period():
    spec, z = {"model": {"preset": "level"}}, level(400)
    ticks = np.delete(np.arange(401), 200) * 1001
    repeated = np.insert(np.arange(400), 200, 199)
    estimator = Estimator(spec)

    receipt = estimator.update(
        z[repeated], t=1_700_000_000 * 10**9 + ticks[repeated], time_unit="ns"
    )

    assert (receipt.accepted, receipt.duplicates) == (400, 1)
    assert_allclose(estimator.estimate().alpha, streamed(spec, z, t=ticks * 1e-9).alpha, rtol=1e-12)


@pytest.mark.parametrize("period", [0.1, 300.0])
@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(("start", "fault"), [(1.7e9, "ahead"), (1.7e9, "reset"), (0.0, "reset")])
def test_samples_after_a_clock_jump_still_count_and_resends_do_not(period, size, start, fault):
    z, t = level(1000), start + period * np.arange(1000)
    if fault == "ahead":
        t[550] += 22 * 3600
    else:
        t[550:] = period * np.arange(450)
    estimator = Estimator({"model": {"preset": "level"}})

    for first in range(0, 1000, size):
        batch = {"z": z[first : first + size], "t": t[first : first + size]}
        assert estimator.update(**batch).accepted == size
        assert estimator.update(**batch).duplicates == size

    assert estimator.update(z, t=t).accepted == 0
    assert codes(estimator.estimate()) == {"time_jump"}
    assert_near(estimator.estimate(), [0.1 / period, 1.0])


@both_ways
@pytest.mark.parametrize("position", [0, 1, 2, 100, 255, 256, 1500])
@pytest.mark.parametrize("window", ["auto", 10])
def test_one_spike_is_rejected_wherever_it_comes(run, position, window):
    spec, z = LEVEL | {"window": window}, level(3000)
    clean = run(spec, z)
    z[position] += 1000

    estimate = run(spec, z)

    assert codes(estimate) == {"outliers"}
    assert_allclose(estimate.alpha, clean.alpha, rtol=0.02)


@pytest.mark.parametrize("factor", [10.0, 1e6])
def test_lastingly_larger_noise_is_learned(factor):
    r = np.repeat([1.0, factor**2], [2000, 6000])
    z = level(8000, r=r)
    z[1000] += 1000
    plain, forgetting = Estimator(LEVEL), Estimator(LEVEL | {"half_life": 500})

    for estimator in (plain, forgetting):
        estimator.update(z)

    assert plain.counters().outliers < 20
    assert plain.estimate().R[0, 0] == pytest.approx(r.mean(), rel=0.15)
    assert forgetting.estimate().R[0, 0] == pytest.approx(factor**2, rel=0.15)


@pytest.mark.parametrize("options", [{}, {"window": 8}, {"method": "ordinary"}])
def test_a_rise_of_r_is_flagged_and_followed_in_four_half_lives(options):
    z = level(7000, r=np.repeat([1.0, 9.0], [5000, 2000]))

    plain, forgetting = (
        streamed(LEVEL | options, z),
        streamed(LEVEL | options | {"half_life": 500}, z),
    )

    assert "noise_changed" in codes(plain) & codes(forgetting)
    assert "model_mismatch" not in codes(forgetting)
    assert forgetting.R[0, 0] == pytest.approx(9, rel=0.2)


@both_ways
def test_correlated_noise_is_called_a_mismatch_and_the_remedy_works(run):
    rng = np.random.default_rng(2)
    z = level(8000, q=0.001, r=0.05) + lfilter(
        [np.sqrt(1 - 0.81)], [1, -0.9], rng.normal(size=8000)
    )

    white, mended = run(LEVEL, z), run(LEVEL | {"correlation_time": -1 / np.log(0.9)}, z)

    assert any(
        w.code == "model_mismatch" and "correlation_time" in w.message for w in white.warnings
    )
    assert "model_mismatch" not in codes(mended)
    assert_near(mended, [0.001, 0.05, 1.0])


@both_ways
@pytest.mark.parametrize(
    ("z", "code"),
    [
        (np.repeat(level(500), 4), "stuck_values"),
        (np.full(100, 23.0), "stuck_values"),
        (np.round(level(3000, q=1e-3, r=1e-4)), "quantized"),
    ],
    ids=["held", "constant", "coarse"],
)
def test_held_or_coarse_readings_never_give_a_confident_r_of_zero(run, z, code):
    estimate = run(LEVEL, z)

    assert code in codes(estimate)
    r = estimate.parameters[1]
    assert r.value is None or r.interval[1] > 0.08


@both_ways
@pytest.mark.parametrize("outliers", ["reject", "keep"])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_sensor_that_starts_stuck_is_learned_once_it_works(run, outliers, scale):
    z = scale * np.concatenate([np.full(1000, 0.3), level(10_000, q=0.01)])

    estimate = run(LEVEL | {"outliers": outliers}, z)

    assert estimate.R[0, 0] == pytest.approx(scale**2, rel=0.15)
    assert "stuck_values" in codes(estimate)


@both_ways
@pytest.mark.parametrize(("unit", "turn"), [("rad", 2 * np.pi), ("deg", 360.0)])
def test_headings_that_wrap_give_a_small_r(run, unit, turn):
    heading = turn / 2 + turn * level(1000, q=1e-8, r=1e-5)
    spec = LEVEL | {"channels": ["heading"], "angles": ["heading"], "angle_unit": unit}

    estimate = run(spec, (heading + turn / 2) % turn - turn / 2)

    assert_allclose(estimate.alpha, run(LEVEL, heading).alpha, rtol=1e-6)
