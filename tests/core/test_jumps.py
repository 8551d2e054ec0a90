"""Shifts that last are reported, count in the filter's Q, and stay out of a drift."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import plain
from benchmarks.accuracy.trials import one_pass
from mdm_core import Estimator, fit
from tests.support.records import codes

LEVEL = {"model": {"preset": "level", "dt": 0.5}}
K = np.arange(3000)
ESTIMATORS = pytest.mark.parametrize("estimator", [fit, one_pass])


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(K))


def told(estimate):
    """Each jump's size and sample, as the warning gives them."""
    message = next((one.message for one in estimate.warnings if one.code == "jumps"), "")
    found = re.findall(r"([+-][\d.]+)(?: per s in its rate)? at sample (\d+)", message)
    return np.array(found, dtype=float)


@ESTIMATORS
def test_steps_are_told_and_counted_in_the_filter_but_spikes_are_not(estimator):
    z = noise() + 40 * (K >= 700) - 25 * (K >= 2000)
    z[[300, 1500, 1501]] += 500

    estimate = estimator(LEVEL, z=z)

    assert_allclose(told(estimate), [[40, 701], [-25, 2001]], atol=1, rtol=0)
    assert estimate.filter["Q"][0, 0] == pytest.approx((40**2 + 25**2) / len(K), rel=0.3)
    assert estimate.Q[0, 0] < 1e-3
    assert any(one.message.startswith("3 reading(s)") for one in estimate.warnings)


@ESTIMATORS
def test_a_kick_is_told_as_a_change_of_rate(estimator):
    z = noise() + 10 * np.maximum(K - 1499, 0)

    estimate = estimator({"model": {"preset": "constant_velocity", "dt": 0.5}}, z=z)

    assert_allclose(told(estimate)[-1], [20, 1501], atol=1.5, rtol=0)
    assert "outliers" not in codes(estimate)


def test_any_model_gets_its_jumps_in_the_states_that_made_them():
    spec = {"model": {"F": [[1, 1], [0, 1]], "H": [[2, 0]], "E": [[0], [1]]}}

    stepped = fit(spec, noise() + 60 * (K >= 1500)).filter["Q"]
    kicked = fit(spec, noise() + 20 * np.maximum(K - 1499, 0)).filter["Q"]

    assert_allclose(stepped, np.diag([30**2, 0]) / len(K), rtol=0.1, atol=1e-6)
    assert kicked[1, 1] == pytest.approx(10**2 / len(K), rel=0.1)


@ESTIMATORS
def test_a_constant_that_steps_keeps_its_r(estimator):
    estimate = estimator({"model": {"preset": "static"}}, z=noise() + 30 * (K >= 1500))

    assert estimate.R[0, 0] == pytest.approx(1, rel=0.15)
    assert estimate.filter["Q"][0, 0] > 0.1


@ESTIMATORS
@pytest.mark.parametrize("length", [4, 5, 7, 12])
def test_a_short_run_of_bad_readings_is_no_jump(estimator, length):
    z = noise()
    z[1500 : 1500 + length] = -999

    estimate = estimator(LEVEL, z=z)

    assert "jumps" not in codes(estimate)
    assert estimate.filter["Q"][0, 0] < 1e-3


@pytest.mark.parametrize(
    "simulation",
    [
        lambda rng, n: rng.standard_t(3, n),
        lambda rng, n: rng.laplace(size=n).cumsum() + rng.normal(size=n),
        lambda rng, n: rng.normal(size=n) * (1 + 4 * (np.arange(n) > n / 2)),
        plain.both(plain.sine(5, 500), plain.white),
        plain.both(plain.markov(1, 20), plain.white),
    ],
)
def test_other_faults_seldom_pass_for_jumps(simulation):
    records = (simulation(np.random.default_rng(seed), 2000) for seed in range(15))

    assert sum("jumps" in codes(one_pass(LEVEL, z=z)) for z in records) <= 1


@ESTIMATORS
@pytest.mark.parametrize("terms", [["drift"], "auto"])
def test_a_small_step_is_named_and_stays_out_of_the_drift(estimator, terms):
    spec = {"model": {"preset": "level", "dt": 1}, "terms": terms}

    named, off = np.array([plain.step_in_a_drift(spec, 3, i, estimator) for i in range(10)]).T

    assert named.mean() >= 0.9
    assert abs(off.mean()) < 0.7


def test_jumps_do_not_depend_on_batches_or_on_being_stored():
    z = noise() + 4 * (K >= 800) + 30 * (K >= 1600)
    spec, cuts = LEVEL | {"terms": ["drift"]}, [*range(795, 820), *range(1598, 1608)]
    estimator = Estimator(spec)

    for part in np.split(z, cuts):
        estimator.update(part)
        estimator.estimate()
        estimator = Estimator.from_bytes(estimator.to_bytes())

    whole, pieces = one_pass(spec, z=z), estimator.estimate()
    assert len(told(whole)) == 2
    assert pieces.warnings == whole.warnings
    assert_allclose(pieces.filter["Q"], whole.filter["Q"])


def test_jumps_fade_with_the_half_life():
    estimator = Estimator(LEVEL | {"half_life": 200})
    estimator.update(noise()[:1000] + 50 * (K[:1000] >= 900))
    soon = estimator.estimate()

    estimator.update(noise(1) + 50)

    later = estimator.estimate()
    assert "jumps" in codes(soon) - codes(later)
    assert soon.filter["Q"][0, 0] > 1 > 0.01 > later.filter["Q"][0, 0]


def test_a_jump_is_measured_in_its_scale_and_a_new_track_is_none():
    track = K // 100
    scale = 10.0 + track
    z = scale * (noise() + 30 * (K >= 1550)) + 1e4 * track

    estimate = fit(LEVEL, z, track=track, scale=scale)

    assert_allclose(told(estimate), [[30, 1551]], atol=1, rtol=0)
    assert estimate.filter["Q"][0, 0] == pytest.approx(30**2 / len(K), rel=0.15)


@ESTIMATORS
def test_steps_that_a_fast_filter_soon_lets_in_are_jumps_too(estimator):
    wandering = noise(1).cumsum()

    estimate = estimator(LEVEL, z=wandering + 0.3 * noise() + 9 * (K >= 1000) - 9 * (K >= 2000))

    assert_allclose(told(estimate), [[9, 1001], [-9, 2001]], atol=2.5, rtol=0)
    assert "outliers" not in codes(estimate)


@ESTIMATORS
@pytest.mark.parametrize("rise", [1, 3])
def test_many_steps_are_no_change_of_noise_and_hide_none(estimator, rise):
    steps = np.tile(np.repeat([0, 4, -16, -12], 250), 6)
    z = steps + np.append(noise(), rise * noise(1))

    assert ("noise_changed" in codes(estimator(LEVEL, z=z))) == (rise > 1)


def test_a_step_whose_first_reading_is_rejected_stays_out_of_the_drift():
    z = plain.DRIFT * K + noise() + 5 * (K >= 1500)
    z[1500:1502] = plain.DRIFT * 1500 + np.array([6.6, 5.4])

    drift = one_pass({"model": {"preset": "static", "dt": 1}, "terms": ["drift"]}, z=z).means[0]

    assert drift.value == pytest.approx(plain.DRIFT, abs=3 * drift.std_error)
