"""`run_filter` on records with spikes, jumps and coloured noise, against the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mdm_core import MdmError, fit, run_filter
from mdm_core._filtering.subsystem import Subsystem

LEVEL = {"model": {"preset": "level"}}


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def nees(result, truth):
    return np.mean(((result.smoothed[:, 0] - truth) / result.smoothed_std[:, 0]) ** 2)


def walk(rng, count, q):
    return np.cumsum(rng.normal(0, q**0.5, count))


def gauss_markov(rng, count, variance, time):
    pole = np.exp(-1 / time)
    return lfilter([np.sqrt(variance * (1 - pole**2))], [1, -pole], rng.normal(size=count))


@pytest.mark.parametrize("chunk_rows", [32768, 101])
def test_spikes_are_left_out_and_jumps_followed_at_once(chunk_rows, monkeypatch):
    monkeypatch.setattr(Subsystem, "chunk_rows", chunk_rows)
    rng = np.random.default_rng(1)
    truth = walk(rng, 1000, 0.001) + 30 * (np.arange(1000) >= 200) - 1e4 * (np.arange(1000) >= 600)
    z = truth + rng.normal(size=1000)
    spikes = [0, 99, 100, 101, 102, 350, 620, 999]
    z[spikes] += [85, 40, 40, 40, 40, -1e30, 15, 20]

    result = run_filter(LEVEL, z, Q=0.001, R=1)

    assert np.flatnonzero(result.rejected).tolist() == spikes
    assert np.flatnonzero(result.jumps).tolist() == [200, 600]
    assert np.abs(result.filtered[1:, 0] - truth[1:]).max() < 3.5
    assert rms(result.smoothed[:, 0] - truth) < 0.2


@pytest.mark.parametrize("every", [8, None], ids=["every eighth", "in bursts of eight"])
def test_much_garbage_is_left_out_and_taken_for_no_jump(every):
    rng, k = np.random.default_rng(11), np.arange(3000)
    truth, garbage = walk(rng, 3000, 0.01), k % every == 5 if every else k % 500 >= 492
    z = truth + rng.normal(size=3000) + garbage * rng.uniform(-5000, 5000, 3000)

    result = run_filter(LEVEL, z, Q=0.01, R=1)

    assert not result.jumps.any()
    assert rms(result.smoothed[:, 0] - truth) < 0.3


@pytest.mark.parametrize("kind", ["garbage", "a code", "offset noise"])
@pytest.mark.parametrize("length", [6, 12])
def test_a_burst_of_bad_readings_is_left_out_even_where_it_spoils_the_fit(kind, length):
    rng = np.random.default_rng(length)
    truth, bad = walk(rng, 2000, 0.01), np.arange(2000) % 700 // length == 20
    wild = {"garbage": rng.uniform(50, 1023, 2000), "a code": -999}
    wild["offset noise"] = truth + rng.normal(60, 10, 2000)

    result = run_filter(LEVEL, np.where(bad, wild[kind], truth + rng.normal(size=2000)))

    assert result.rejected[:, 0].tolist() == bad.tolist() and not result.jumps.any()
    assert rms(result.smoothed[:, 0] - truth) < 0.3
    assert 0.5 < nees(result, truth) < 2


def test_a_burst_is_found_on_a_target_that_moves_far_at_each_step():
    rng, k = np.random.default_rng(17), np.arange(1000)
    truth, bad = np.cumsum(walk(rng, 1000, 0.001)) + 20 * k, k // 10 == 50

    result = run_filter(
        {"model": {"preset": "constant_velocity"}}, truth + rng.normal(size=1000) + 100 * bad
    )

    assert result.rejected[:, 0].tolist() == bad.tolist() and not result.jumps.any()


def test_a_first_reading_that_is_left_out_leaves_a_value_near_the_others():
    z = np.r_[0, 500 + np.random.default_rng(18).normal(size=50)]

    result = run_filter(LEVEL, z, Q=0.01, R=1)

    assert result.rejected[0, 0] and result.filtered_std[0, 0] == np.inf
    assert abs(result.filtered[0, 0] - 500) < 2


def test_a_steep_ramp_is_no_burst():
    truth = 30.0 * np.clip(np.arange(600) - 300, 0, 15)
    z = truth + np.random.default_rng(12).normal(size=600)

    result = run_filter(LEVEL, z, Q=0.01, R=1)

    assert np.abs(result.smoothed[320:, 0] - truth[320:]).max() < 2


def test_huge_jumps_leave_the_band_honest():
    rng = np.random.default_rng(13)
    truth = np.repeat(np.cumsum(1e4 * rng.choice([-1, 1], 40)), 50)

    assert 0.5 < nees(run_filter(LEVEL, truth + rng.normal(size=2000)), truth) < 2


def test_the_band_is_honest_where_a_half_life_has_forgotten_louder_noise():
    rng = np.random.default_rng(14)
    truth = walk(rng, 3000, 0.01)
    z = truth + rng.normal(size=3000) * np.repeat([10, 1], 1500)

    assert 0.5 < nees(run_filter(LEVEL | {"half_life": 100}, z), truth) < 2


def test_a_record_too_short_to_fit_is_run_with_the_current_values():
    result = run_filter(LEVEL | {"current": {"Q": [[0]], "R": [[1]]}}, [1.0, 2.0, 3.0])

    assert result.estimate.filter is None
    assert_allclose(result.filtered[:, 0], [1, 1.5, 2])


def test_an_estimate_of_another_spec_is_refused():
    z = np.random.default_rng(15).normal(size=100)

    with pytest.raises(MdmError, match="Give its own spec"):
        run_filter({"model": {"preset": "constant_velocity"}}, z, estimate=fit(LEVEL, z))


def test_keeping_outliers_gives_a_plain_filter():
    z = np.random.default_rng(2).normal(size=100) + 100 * (np.arange(100) == 50)

    result = run_filter(LEVEL | {"outliers": "keep"}, z, Q=0, R=1)

    assert not result.rejected.any()
    assert_allclose(result.filtered[:, 0], np.cumsum(z) / np.arange(1, 101))
    assert_allclose(result.smoothed[:, 0], z.mean())


def test_a_jump_stays_in_its_own_channel():
    z = np.random.default_rng(3).normal(size=(400, 2))
    z[200:, 1] += 3

    result = run_filter(
        {"model": {"preset": "level", "axes": 2}}, z, Q=np.zeros((2, 2)), R=np.eye(2)
    )

    assert np.argwhere(result.jumps).tolist() == [[200, 1]]
    assert_allclose(result.smoothed_std[0], [400**-0.5, 200**-0.5])


@pytest.mark.parametrize("preset", ["auto", "level"])
@pytest.mark.parametrize("size", [4, 30, 1e5])
def test_a_level_that_steps_is_smoothed_to_under_a_third_of_the_noise(preset, size):
    rng = np.random.default_rng(4)
    truth = np.repeat(np.cumsum(size * rng.choice([-1, 1], 10)), 300)

    result = run_filter({"model": {"preset": preset}}, truth + rng.normal(size=3000))

    assert rms(result.smoothed[:, 0] - truth) < 1 / 3
    assert np.count_nonzero(result.jumps) == 9


def test_noise_that_grows_is_not_taken_for_spikes_for_long():
    z = np.random.default_rng(5).normal(size=4000) * np.repeat([1, 50], 2000)

    result = run_filter(LEVEL, z, Q=0.01, R=1)

    assert np.count_nonzero(result.rejected | result.jumps) < 15


def test_two_sensors_that_part_for_good_do_not_stop_the_filter():
    z = np.random.default_rng(6).normal(size=(600, 2))
    z[300:, 1] += 1000

    result = run_filter({"model": {"F": [[1]], "H": [[1], [1]]}}, z, Q=0.01, R=np.eye(2))

    assert np.abs(result.smoothed[:295]).max() < 1
    assert np.isfinite(result.smoothed).all()


@pytest.mark.parametrize("named", [{"correlation_time": 20}, {"terms": ["correlated"]}])
def test_a_sensors_correlated_noise_is_filtered_out_with_an_honest_band(named):
    rng, count = np.random.default_rng(7), 20_000
    truth = walk(rng, count, 0.001)
    z = truth + gauss_markov(rng, count, 1, 20) + rng.normal(0, 0.5, count)

    result = run_filter(LEVEL | named, z)

    followed = run_filter(LEVEL | {"wander": "signal"}, z)
    assert rms(result.smoothed[:, 0] - truth) < 0.5 * rms(followed.smoothed[:, 0] - truth)
    assert 0.6 < nees(result, truth) < 1.6


def test_a_thinned_fit_gives_a_band_that_allows_for_errors_that_last():
    rng = np.random.default_rng(16)
    truth = walk(rng, 4000, 0.01)
    z = truth + gauss_markov(rng, 4000, 1, 4)

    thinned, plain = run_filter(LEVEL | {"thinning": 8}, z), run_filter(LEVEL, z)

    assert rms(thinned.smoothed[:, 0] - truth) < 0.6 * rms(plain.smoothed[:, 0] - truth)
    assert 0.5 < nees(thinned, truth) < 2


def test_a_long_cycle_and_a_drift_are_part_of_the_signal():
    rng, k = np.random.default_rng(8), np.arange(6000)
    level, cycle = walk(rng, 6000, 1e-4) + 0.01 * k, 50 * np.sin(2 * np.pi * k / 2000 + 1)

    result = run_filter(
        LEVEL | {"periods": [2000], "terms": ["drift"]}, level + cycle + rng.normal(size=6000)
    )

    assert not (result.rejected | result.jumps).any()
    assert rms(result.smoothed_signal[:, 0] - level - cycle) < 0.1
    assert rms(result.smoothed[:, 0] - level) < 0.3


def test_an_estimate_at_hand_and_one_matrix_of_the_callers_are_used():
    rng = np.random.default_rng(9)
    z = walk(rng, 500, 0.1) + rng.normal(size=500)
    estimate, done = fit(LEVEL, z), []

    result = run_filter(LEVEL, z, R=9, estimate=estimate, on_progress=done.append)

    assert_allclose(result.smoothed, run_filter(LEVEL, z, Q=estimate.filter["Q"], R=9).smoothed)
    assert sum(done) >= 1000


def test_angles_and_polar_readings_are_filtered_as_the_fit_takes_them():
    rng, k = np.random.default_rng(10), np.arange(1500)
    position = 500 * np.exp(1j * k / 150)
    z = np.c_[np.abs(position), np.angle(position)] + rng.normal(size=(1500, 2)) * [1, 0.01]

    polar = run_filter({"model": {"preset": "constant_velocity"}, "coordinates": "polar"}, z)
    bearing = run_filter({"model": {"preset": "constant_velocity"}, "angles": [0]}, z[:, 1])

    assert rms(np.abs(polar.smoothed_signal @ [1, 1j] - position)) < 2
    assert rms(bearing.smoothed[:, 0] - k / 150) < 0.003
