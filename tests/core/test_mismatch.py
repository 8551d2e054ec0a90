"""A wrong model is told what it lacks, and following the advice clears the warning."""

import re

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from mdm_core import Estimator, SpecError, analyze, fit
from tests.support.records import LEVEL, codes, level, streamed, track

PRESET = {"model": {"preset": "level", "dt": 1}}
AUTO = {"model": {"preset": "auto"}}
COUNT = 20_000


def gauss_markov(count, variance, time, seed=1):
    pole, white = np.exp(-1 / time), np.random.default_rng(seed).normal(size=count + 10 * time)
    return lfilter([np.sqrt(variance * (1 - pole**2))], [1, -pole], white)[10 * time :]


def correlated(count=COUNT):
    return level(count, q=1e-5) + gauss_markov(count, 0.2, 40)


def ramp():
    return level(COUNT, q=1e-5) + 3e-4 * np.arange(COUNT)


def filtered():
    return lfilter(*butter(2, 0.42), level(COUNT, q=0)) + level(COUNT, q=1e-6, r=0, seed=1)


def cycle():
    return level(COUNT, q=1e-5) + np.sin(2 * np.pi * np.arange(COUNT) / 300)


def offsets():
    return level(3000, r=0)[:, None] + np.random.default_rng(1).normal([0, 1, -2], 1, (3000, 3))


def message(estimate):
    (text,) = [w.message for w in estimate.warnings if w.code == "model_mismatch"]
    return text


def named(estimate):
    return {entry.name: entry for entry in (*estimate.parameters, *estimate.means)}


@pytest.mark.parametrize(
    ("spec", "record", "words"),
    [
        (PRESET, correlated, "correlated noise with a time constant near"),
        (PRESET, ramp, "a steady drift"),
        (LEVEL, ramp, "a steady drift"),
        (PRESET, filtered, "a filter in the sensor"),
        (PRESET, cycle, "a cycle of about"),
        (PRESET, lambda: track(np.ones(5000), 1e-3, 1.0), "motion that the model lacks"),
        ({"model": {"F": [[1]], "H": [[1]] * 3}}, offsets, "offsets between the sensors"),
        (PRESET | {"terms": ["flicker"]}, ramp, "a steady drift"),
    ],
)
def test_the_suggestion_clears_the_warning(spec, record, words):
    estimate = streamed(spec, record())

    assert words in message(estimate)
    better = streamed(estimate.suggestion, record())
    assert codes(better) <= {"at_boundary"}
    assert (better.status, better.suggestion) == ("ready", None)


@pytest.mark.parametrize(
    ("record", "words"), [(cycle, r"a cycle of about (2[6-9]|3[0-4])\d "), (filtered, "a filter")]
)
def test_a_model_given_by_matrices_is_told_the_cause_even_without_a_spec(record, words):
    estimate = streamed(LEVEL, record())

    assert re.search(words, message(estimate))
    assert estimate.suggestion is None


def test_a_fit_suggests_the_most_likely_correlation_time_and_a_stream_a_rough_one():
    live, estimate = streamed(LEVEL, correlated()), fit(LEVEL, correlated())

    assert "correlated noise with a time constant near" in message(estimate)
    assert live.suggestion["correlation_time"] == pytest.approx(40, rel=0.4)
    assert codes(fit(estimate.suggestion, correlated())) <= {"at_boundary"}


@pytest.mark.parametrize("spec", [LEVEL, PRESET])
def test_a_fit_gives_the_exact_lengths_of_cycles(spec):
    z = cycle() + 0.5 * np.sin(2 * np.pi * np.arange(COUNT) / 41.7)

    suggestion = fit(spec, z).suggestion

    assert suggestion["periods"] == pytest.approx([300, 41.7], rel=1e-3)
    assert codes(fit(suggestion, z)) <= {"at_boundary"}


def test_no_cause_is_made_up_from_matrices_that_the_samples_replace():
    estimate = streamed(LEVEL, correlated(), H=np.ones((COUNT, 1, 1)))

    assert "dynamics that the model lacks" in message(estimate)
    assert estimate.suggestion is None


def test_fit_finds_the_correlation_time_of_any_model():
    estimate = fit(LEVEL | {"terms": ["correlated"]}, correlated(6000))

    found = named(estimate)
    assert list(found) == ["q", "r", "correlated", "correlation_time"]
    for name, truth in [("r", 1), ("correlated", 0.2), ("correlation_time", 40)]:
        assert found[name].interval[0] < truth < found[name].interval[1]
    assert found["correlation_time"].std_error < 15
    assert "model_mismatch" not in codes(streamed(estimate.pinned, correlated(6000)))


def test_a_stream_refuses_a_search_and_names_the_way():
    with pytest.raises(SpecError, match=r"Give a record to fit\(\)"):
        Estimator(LEVEL | {"terms": ["correlated"]})
    with pytest.raises(SpecError, match="flicker cannot be estimated with a model given by"):
        fit(LEVEL | {"terms": ["flicker"]}, level(100))


def test_on_uneven_stamps_fit_chooses_the_preset_and_a_stream_says_that_it_cannot():
    intervals = np.random.default_rng(0).exponential(1, 800)
    z, t = track(intervals, 0.01, 1.0), intervals.cumsum()

    estimate, live = fit(AUTO, z, t=t), streamed(AUTO, z, t=t)

    assert (estimate.preset, estimate.status) == ("constant_velocity", "ready")
    assert named(estimate)["q"].value == pytest.approx(0.01, rel=0.4)
    assert (named(estimate)["correlated"].value, named(estimate)["flicker"].value) == (0, None)
    assert (live.status, live.filter) == ("unidentifiable", None)
    assert "terms_unavailable" in codes(live)


@pytest.mark.parametrize("preset", ["auto", "static", "clock"])
def test_the_list_of_parameters_never_changes(preset):
    spec = {"model": {"preset": preset, "axes": 2}, "terms": "auto"}
    estimator, names = Estimator(spec), [p.name for p in analyze(spec).parameters]
    z = np.column_stack([correlated(3000), track(np.ones(3000), 1e-3, 1.0)])

    for rows in np.split(z, [0, 3, 40, 300]):
        estimator.update(rows)
        assert [p.name for p in estimator.estimate().parameters] == names

    assert names[-2:] == ["quantization_z1", "quantization_z2"]
    assert estimator.estimate().alpha == pytest.approx(fit(spec, z).alpha, rel=1e-6)


def test_at_boundary_names_only_what_was_constrained():
    estimate = fit(PRESET, np.sin(2.0 * np.arange(200)))

    (text,) = [w.message for w in estimate.warnings if w.code == "at_boundary"]
    assert "so q was constrained" in text


@pytest.mark.parametrize("count", [150, 300, 600])
def test_pauses_of_a_moving_target_do_not_pass_for_a_buffers_bursts(count):
    for seed in range(6):
        intervals = np.random.default_rng(seed).choice([0.1, 0.13, 2.0], count)

        estimate = streamed(AUTO, track(intervals, 1.0, 9.0, seed), t=intervals.cumsum())

        assert "terms_unavailable" in codes(estimate)
