"""`"half_life": "auto"` remembers steady noise, and forgets the parameter that has changed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mdm_core import Estimator, SpecError, fit

LEVEL = {"model": {"preset": "level", "dt": 1}}
AUTO = LEVEL | {"half_life": "auto"}
STRETCH = 3000


def record(seed, *stretches):
    """A level whose q and r are each pair in turn."""
    rng = np.random.default_rng(seed)
    q, r = np.sqrt(np.repeat(stretches, STRETCH, axis=0)).T
    return np.cumsum(q * rng.normal(size=len(q))) + r * rng.normal(size=len(r))


def streamed(spec, z):
    estimator = Estimator(spec)
    estimator.update(z)
    return estimator.estimate()


def errors(estimate, truth):
    return np.abs(estimate.alpha - truth) / [p.std_error for p in estimate.parameters]


@pytest.mark.parametrize("estimate_of", [streamed, fit])
@pytest.mark.parametrize(
    "after", [(0.1, 9), (0.1, 0.1), (0.1, 1e4), (2, 1), (1e3, 1), (0.002, 1), (10, 100)], ids=str
)
def test_only_what_changed_is_forgotten(estimate_of, after):
    z = record(0, (0.1, 1), after)
    before, estimate = streamed(AUTO, z[:STRETCH]), estimate_of(AUTO, z)

    assert errors(estimate, after).max() < 3.5
    for old, new, was, now in zip(
        before.parameters, estimate.parameters, (0.1, 1), after, strict=True
    ):
        if was == now:
            assert new.changed_at is None
            assert new.std_error < 1.2 * old.std_error
        else:
            assert abs(new.changed_at - STRETCH) < 300
    assert "noise_changed" not in [warning.code for warning in estimate.warnings]


def test_steady_noise_is_remembered():
    squares, marked = np.zeros((2, 2)), 0
    for seed in range(30):
        z = record(seed, (0.1, 1), (0.1, 1))
        auto, plain = streamed(AUTO, z), streamed(LEVEL, z)
        squares += (np.array([auto.alpha, plain.alpha]) - (0.1, 1)) ** 2
        marked += any(p.changed_at for p in auto.parameters)
    assert (squares[0] <= 1.3 * squares[1]).all()
    assert marked <= 1


def test_a_fit_of_steady_noise_is_that_without_forgetting():
    z = record(1, (0.1, 1))
    assert_allclose(fit(AUTO, z).alpha, fit(LEVEL, z).alpha, rtol=1e-5)


def test_spikes_gaps_and_a_jump_of_the_state_are_no_change():
    z = record(2, (0.1, 1), (0.1, 1))
    z[700::400] += 50
    z[2000:2300] = np.nan
    z[4000:] += 1000
    estimate = streamed(AUTO, z)
    assert [p.changed_at for p in estimate.parameters] == [None, None]
    assert errors(estimate, (0.1, 1)).max() < 3.5


def test_the_result_does_not_depend_on_batches_or_storage():
    z = record(3, (0.1, 1), (300, 1), (0.1, 50))
    estimator = Estimator(AUTO)
    cuts = np.sort([*range(2990, 3300, 7), *np.random.default_rng(0).integers(1, len(z), 30)])
    for batch in np.split(z, cuts):
        estimator.update(batch)
        estimator.counters()
        estimator = Estimator.from_bytes(estimator.to_bytes())
    whole, pieces = streamed(AUTO, z), estimator.estimate()
    assert_array_equal(pieces.alpha, whole.alpha)
    assert [p.changed_at for p in pieces.parameters] == [p.changed_at for p in whole.parameters]
    assert all(p.changed_at > 1.9 * STRETCH for p in whole.parameters)


def test_a_change_does_not_separate_what_the_model_cannot():
    model = {"F": [[1, 0], [0, 1]], "H": [[1, 1]]}  # only the sum of the two walks shows
    estimate = streamed({"model": model, "half_life": "auto"}, record(4, (0.1, 1), (3, 1), (3, 9)))
    first, second, r = estimate.parameters
    assert first.value is second.value is None
    assert abs(r.value - 9) < 3.5 * r.std_error


@pytest.mark.parametrize("options", [{"window": 10}, {"method": "ordinary"}])
def test_a_sliding_window_is_refused(options):
    with pytest.raises(SpecError, match="unbounded window"):
        Estimator(AUTO | options)
