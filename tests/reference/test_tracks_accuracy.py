"""A small version of the accuracy benchmark's section on tracks."""

import numpy as np
import pytest

from benchmarks.accuracy import tracks
from benchmarks.accuracy.trials import one_pass
from mdm_core import fit
from tests.support.http import connect
from tests.support.tracks import SPEC, TRUTH

RUNS = 40


@pytest.mark.parametrize("estimate", [fit, one_pass])
@pytest.mark.parametrize("case", tracks.CASES)
def test_values_are_unbiased_and_intervals_cover(case, estimate):
    results = [estimate(SPEC, **tracks.CASES[case](seed=seed)) for seed in range(RUNS)]

    bias, noise, covered = tracks.score(results)

    assert (np.abs(bias) < 3 * noise).all()
    assert covered.mean() >= 0.87  # of 80 intervals, which is 3 standard errors below 95%


@pytest.mark.parametrize("case", tracks.OVER_HTTP)
def test_a_frame_at_a_time_over_http_is_one_pass(case, service_url):
    record = tracks.CASES[case](seed=0)

    with connect(service_url) as http:
        served = tracks.over_http(http, **record)

    assert served.alpha == pytest.approx(one_pass(SPEC, **record).alpha, rel=1e-9)
    assert served.alpha == pytest.approx(TRUTH, rel=0.5)


@pytest.mark.skipif(not tracks.CARS.exists(), reason="the recording is not on this machine")
def test_cars_get_a_filter_near_the_best():
    assert not tracks.cars().misses
