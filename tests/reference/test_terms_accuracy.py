"""The benchmark of the terms in small. Each limit is its target, plus the error of so few runs."""

import numpy as np
import pytest

from benchmarks.accuracy import terms
from tests.support.coloured import SENSORS

RUNS = 24
recorded = pytest.mark.skipif(not terms.DATA.is_dir(), reason="the recordings are not here")


@pytest.mark.parametrize("name", terms.MISLEADING)
def test_misleading_noise_is_warned_of_and_auto_gets_it_right(name):
    sensor, white, auto = SENSORS[name], *(terms.estimates(name, 4, t) for t in ("none", "all"))

    assert sum(map(terms.is_mismatch, white)) >= 3
    assert not any(map(terms.is_mismatch, auto))
    assert sum(e.preset == sensor.preset and terms.has_true_terms(e, sensor) for e in auto) >= 3
    assert np.mean([terms.covers(estimate, sensor.truth) for estimate in auto]) >= 0.75


@pytest.mark.parametrize("name", ["tracker", "tracker, correlated", "level, correlated"])
def test_estimates_come_near_the_bound_and_their_intervals_cover(name):
    sensor = SENSORS[name]
    found = terms.estimates(name, RUNS, "true" if sensor.terms else "auto")

    assert terms.over_bound(sensor, found).max() < terms.MOST_ERROR * (1 + 3 * np.sqrt(2 / RUNS))
    assert np.mean([terms.covers(estimate, sensor.truth) for estimate in found]) >= 0.85
    assert sum(bool(estimate.warnings) for estimate in found) <= 1


@recorded
@pytest.mark.parametrize("name", terms.RECORDINGS)
def test_the_model_follows_the_allan_curve_of_a_real_sensor(name):
    modelled, measured = terms.against_allantools(name)

    assert modelled.min() >= 1 / 1.5 and modelled.max() <= 1.5
    assert np.abs(measured - 1).max() < 0.1


@recorded
def test_a_real_imus_walks_keep_below_twice_their_ceilings():
    for sensor, walk in terms.exported_walks().items():
        assert 0 < walk <= 2 * terms.CEILINGS[sensor]
