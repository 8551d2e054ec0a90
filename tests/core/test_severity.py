"""A warning is serious where the filter suffers or a figure is wrong, and a note elsewhere."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mdm_core import fit
from tests.core.test_mismatch import COUNT, PRESET, correlated, cycle, gauss_markov, ramp
from tests.support.records import level, streamed


def severities(estimate):
    return {warning.code: warning.severity for warning in estimate.warnings}


def faintly_coloured():
    return level(COUNT, r=0) + lfilter([1], [1, -0.1], level(COUNT, q=0, seed=1))


@pytest.mark.parametrize("estimator", [fit, streamed])
@pytest.mark.parametrize(
    ("record", "severity"),
    [(faintly_coloured, "note"), (correlated, "serious"), (cycle, "serious"), (ramp, "serious")],
)
def test_a_mismatch_is_serious_by_what_it_does(estimator, record, severity):
    assert severities(estimator(PRESET, record()))["model_mismatch"] == severity


def test_slow_variation_that_is_declared_the_signals_is_only_a_note():
    z = gauss_markov(COUNT, 10, 20) + level(COUNT, q=0)

    assert severities(fit(PRESET | {"wander": "signal"}, z))["model_mismatch"] == "note"
    assert severities(fit(PRESET | {"wander": "sensor"}, z))["model_mismatch"] == "serious"


@pytest.mark.parametrize("estimator", [fit, streamed])
@pytest.mark.parametrize(("factor", "severity"), [(1.3, "note"), (4, "serious"), (0.25, "serious")])
def test_a_change_in_the_noise_is_serious_by_its_size(estimator, factor, severity):
    noise = level(COUNT, q=0, seed=1) * np.where(np.arange(COUNT) < 0.7 * COUNT, 1, factor)

    estimate = estimator(PRESET, level(COUNT, r=0) + noise)

    assert severities(estimate)["noise_changed"] == severity


@pytest.mark.parametrize(("outliers", "severity"), [("reject", "note"), ("keep", "serious")])
def test_a_spike_is_serious_only_if_it_is_in_the_estimate(outliers, severity):
    z = level(2000)
    z[900] += 100

    assert severities(fit(PRESET | {"outliers": outliers}, z))["outliers"] == severity
