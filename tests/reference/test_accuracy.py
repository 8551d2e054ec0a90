"""The accuracy benchmark in small. Each limit is its target, plus the error of so few runs."""

import numpy as np
import pytest

from benchmarks.accuracy import alarms, coverage, efficiency, forgetting, paper, soundness
from benchmarks.accuracy.trials import over_bound, trials

RUNS = 64
SQUARES = 1 + 3 * np.sqrt(2 / RUNS)  # three Monte-Carlo errors of a mean square
PROBLEMS = ["clocks", "unknown input", "scalar LTV", "tracker 10 Hz"]


@pytest.mark.parametrize("table", paper.TABLES, ids=lambda table: f"{table.title} {table.method}")
def test_the_papers_tables_are_reproduced(table):
    gap, ratio = paper.compare(table, RUNS)
    assert np.abs(gap).max() < 3.5
    assert ratio.max() < 1.1 * SQUARES


@pytest.mark.parametrize("problem", PROBLEMS)
def test_one_pass_comes_near_the_bound(problem):
    ratios = over_bound(problem, trials(problem, RUNS).raw)
    assert ratios.max() < efficiency.TARGETS[problem] * SQUARES


@pytest.mark.parametrize("noise", coverage.NOISES)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_intervals_cover_the_truth(problem, noise):
    covered = trials(problem, RUNS, noise=noise).covered
    assert covered.mean(axis=0).min() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / RUNS)
    assert coverage.LOWEST <= covered.mean() <= 0.99


@pytest.mark.parametrize("method", ["ordinary", "weighted"])
def test_the_papers_methods_state_their_variance_under_laplace_noise(method):
    found = trials("scalar LTV", RUNS, method, 2, "laplace")
    assert found.covered.mean() >= 0.89


@pytest.mark.parametrize("problem", ["clocks, turned", "unknown input"])
def test_a_long_stream_stays_sound(problem):
    example = soundness.streams()[problem]
    (_, first), *_, (estimate, last) = soundness.follow(example, batches=4, size=50_000)
    assert np.abs(soundness.standard_errors_off(example, estimate)).max() < 4
    assert last <= first


def test_clean_records_seldom_raise_an_alarm():
    codes = {fault.code for fault in alarms.FAULTS} - {"at_boundary"}
    warnings = [found for problem in PROBLEMS for found in trials(problem, RUNS).warnings]
    assert alarms.rate(warnings, *codes) < alarms.FALSE_ALARMS


@pytest.mark.parametrize("method", ["efficient", "ordinary"])
def test_a_rise_in_r_is_followed_within_four_half_lives(method):
    values = forgetting.follow(method, half_life=500, runs=5)[:, 4, 0]
    assert values.mean() == pytest.approx(9, rel=0.2)
