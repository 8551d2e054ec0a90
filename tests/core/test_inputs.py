"""Inputs as they are logged: their timing, G with a preset, and the test of residues on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import dlsim, lfilter

from mdm_core import Estimator, fit

PLANT = {"F": [[0.95]], "G": [[0.1]], "H": [[1]]}
TRUTH = [1e-4, 0.0025]


def plant(pole=0.0, gain=1.0, seed=0):
    """SciPy's convention is the textbook's: a row's input leads into the next row."""
    rng = np.random.default_rng(seed)
    u = lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=2000))
    driven = np.column_stack([u, 0.01 * rng.normal(size=2000)])
    x = dlsim(([[0.95]], [[0.1 * gain, 1]], [[1]], [[0, 0]], 1), driven)[1][:, 0]
    return x + 0.05 * rng.normal(size=2000), u


def one_pass(spec, z, u):
    """In uneven batches, and through the stored form."""
    estimator = Estimator(spec)
    for rows in np.split(np.arange(len(z)), [1, 300, 301, 777]):
        estimator.update(z[rows], u=u[rows])
        estimator = Estimator.from_bytes(estimator.to_bytes())
    return estimator.estimate()


def mismatch(estimate):
    return " ".join(one.message for one in estimate.warnings if one.code == "model_mismatch")


@pytest.mark.parametrize("estimate", [fit, one_pass])
def test_an_input_that_acts_after_its_row_is_the_next_rows(estimate):
    z, u = plant()

    found = estimate({"model": PLANT | {"input_acts": "after"}}, z, u=u)

    assert_array_equal(found.alpha, estimate({"model": PLANT}, z, u=np.roll(u, 1)).alpha)
    assert_allclose(found.alpha, TRUTH, rtol=0.3)
    assert not found.warnings


@pytest.mark.parametrize("estimate", [fit, one_pass])
@pytest.mark.parametrize("pole", [0.0, 0.9])
@pytest.mark.parametrize("right", ["after", "before"])
def test_the_other_timing_is_suggested(estimate, pole, right):
    (z, u), wrong = plant(pole), "before" if right == "after" else "after"
    u = u if right == "after" else np.roll(u, 1)

    found = estimate({"model": PLANT | {"input_acts": wrong}}, z, u=u)

    assert f'input_acts to "{right}"' in mismatch(found)
    assert not estimate(found.suggestion, z, u=u).warnings


@pytest.mark.parametrize("gain", [-1, 0.1, 0.5, 2])
def test_a_wrong_G_is_named(gain):
    z, u = plant(gain=gain)

    assert "G looks wrong" in mismatch(fit({"model": PLANT}, z, u=np.roll(u, 1)))


def test_neither_a_noisy_input_nor_feedback_is_a_fault():
    (z, u), rng = plant(0.9), np.random.default_rng(1)
    measured = np.roll(u, 1) + rng.normal(size=len(u))
    x, read, steered = 0.0, [0.0], []
    for w, v in rng.normal(size=(2000, 2)) * np.sqrt(TRUTH):
        steered.append(-5 * read[-1])
        x = 0.95 * x + 0.1 * steered[-1] + w
        read.append(x + v)

    assert not mismatch(fit({"model": PLANT}, z, u=measured))
    assert not mismatch(fit({"model": PLANT}, read[1:], u=steered))


def test_a_steered_clock_gives_what_the_free_one_does():
    rng, clock = np.random.default_rng(0), {"preset": "clock", "dt": 2}
    free = rng.normal(size=(1000, 3)) * [0.1, 1, 2]
    free = free[:, 0].cumsum().cumsum() + free[:, 1].cumsum() + free[:, 2]
    rate = rng.normal(size=1000)  # of the frequency, held over each 2 s
    phase = (2 * (2 * rate).cumsum() - 2 * rate).cumsum()

    steered = fit({"model": clock | {"G": [[0], [1]]}}, free + phase, u=rate)

    assert_allclose(steered.alpha, fit({"model": clock}, free).alpha, rtol=1e-4)
    assert not steered.warnings
