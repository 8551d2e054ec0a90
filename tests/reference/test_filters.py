"""The benchmark's sections on filters in small, with limits that allow for so few runs."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.accuracy import adapting, filters, paper
from benchmarks.accuracy.rivals.adaptive import sage_husa, variational_bayes
from mdm_core import fit

CO2 = Path(__file__).parents[3] / "shared" / "data" / "co2.csv"


@pytest.mark.parametrize("name", filters.CASES)
def test_each_case_is_unbiased_and_its_intervals_cover(name):
    case = filters.CASES[name]
    runs = 20 if case.spec else 6

    found = filters.measure(case, runs, samples=600)

    assert np.abs(found.errors).max() < 4
    assert found.coverage.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / (runs * len(case.truth)))
    assert found.warned <= 0.1


def test_the_radars_bearing_and_the_fixes_longitude_do_wrap():
    assert np.ptp(filters.radar(0, 600)["z"][:, 1]) > 6.2
    assert np.ptp(filters.fixes(0, 600)["z"][:, 1]) > 359


def test_belangers_method_is_unbiased_whatever_its_setting():
    runs = 100
    raw = paper.belanger_estimates(runs)

    errors = (raw.mean(axis=1) - [2, 1]) / raw.std(axis=1) * np.sqrt(runs)
    assert np.abs(errors).max() < 3.5
    # With the truth for a guess, and weighted, it comes near the Cramér-Rao bound.
    best = raw[paper.BELANGER_SETTINGS.index(((2, 1), 1, True))]
    assert best.var(axis=0) == pytest.approx([0.0239, 0.0063], rel=0.45)


@pytest.mark.skipif(not CO2.exists(), reason="the recordings are not on this machine")
def test_a_yearly_period_takes_the_season_out_of_the_co2_record():
    z, week = np.genfromtxt(CO2, delimiter=",", skip_header=1)[:, 1], 7 * 86400
    spec, year = {"model": {"preset": "level", "dt": week}}, 365.2422 * 86400

    plain, yearly = fit(spec, z), fit(spec | {"periods": [year]}, z)
    rising = fit(spec | {"periods": [year, year / 2], "terms": ["drift"]}, z)

    assert yearly.status == "ready"
    assert yearly.Q[0, 0] < plain.Q[0, 0] / 2
    assert plain.R[0, 0] == 0 < yearly.parameters[1].interval[0]
    low, high = rising.means[0].interval
    assert low < (z[-52:].mean() - np.nanmean(z[52:104])) / ((len(z) - 104) * week) < high


def test_auto_forgetting_beats_the_adaptive_filters_on_a_step_in_q(monkeypatch):
    monkeypatch.setattr(adapting, "POLL", 20)
    change = adapting.CHANGES["q to 100"]

    ours = adapting.ours(change, runs=1)

    # At the settings that the benchmark finds best for this change.
    sage = adapting.excess(change, 1, lambda z: sage_husa(z, 0.03, 0.0, True))
    bayes = adapting.excess(change, 1, lambda z: variational_bayes(z, 1.0, 0.0))
    assert ours < change.target
    assert ours < sage < bayes < 0.5
