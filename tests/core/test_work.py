"""The limit on one batch's work, and work that is cancelled."""

import itertools
import re

import numpy as np
import pytest

from mdm_core import Batch, Estimator
from mdm_core._errors import CancelledError, TooMuchWork
from mdm_core._streaming import work
from tests.support.records import LEVEL, level


def dense(n):
    rng = np.random.default_rng(0)
    model = {"F": 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], "H": rng.normal(size=(1, n))}
    return {"model": model, "noise": {"Q": "scalar"}}


def with_nulls(count):
    return np.where(np.random.default_rng(1).random(count) < 0.05, np.nan, level(count))


def test_hours_of_work_are_refused_and_nothing_changes():
    estimator = Estimator(dense(64))
    before = estimator.to_bytes()

    with pytest.raises(TooMuchWork, match=r"1000000 samples.*at most \d+ samples"):
        estimator.apply(Batch(with_nulls(1_000_000), seq=0), max_work=20)

    assert estimator.to_bytes() == before


def test_the_size_that_is_named_will_do():
    estimator, z = Estimator(LEVEL), with_nulls(100_000)
    with pytest.raises(TooMuchWork) as refusal:
        estimator.apply(Batch(z), max_work=0.03)
    size = int(re.search(r"at most (\d+)", str(refusal.value))[1])

    for first in range(0, len(z), size):
        estimator.apply(Batch(z[first : first + size]), max_work=0.03)

    assert estimator.samples == len(z)


def test_complete_samples_are_cheap_and_duplicates_are_free():
    estimator, z = Estimator({"model": {"preset": "constant_velocity"}}), level(60_000)
    estimator.update(z[:50_000], seq=0)

    assert estimator.apply(Batch(z, seq=0), max_work=0.004).accepted == 10_000


def test_a_batch_that_takes_far_longer_than_foretold_is_refused_then(monkeypatch):
    estimator, clock = Estimator(LEVEL), itertools.count(step=100.0)
    before = estimator.to_bytes()
    monkeypatch.setattr(work.time, "thread_time", lambda: next(clock))

    with pytest.raises(TooMuchWork, match="over 90 s"):
        estimator.apply(Batch(level(1000)), max_work=20)

    assert estimator.to_bytes() == before


@pytest.mark.parametrize("asked", [0, 3])
def test_cancelled_work_leaves_the_estimator_as_it_was(asked):
    estimator, z, calls = Estimator(LEVEL), level(5000), itertools.count()
    estimator.update(z[:100], seq=0)
    estimator.update(z[100:110], seq=100)
    before = estimator.to_bytes()

    with pytest.raises(CancelledError):
        estimator.apply(Batch(z[110:], seq=110), cancelled=lambda: next(calls) >= asked)
    with pytest.raises(CancelledError):
        estimator.estimate(cancelled=lambda: True)

    assert estimator.to_bytes() == before
    assert estimator.update(z[110:], seq=110).accepted == 4890
