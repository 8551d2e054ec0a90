"""Numbers and stamps: what is new, what is resent, and how much time has passed."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import BatchError, Estimator
from tests.support.records import LEVEL, assert_near, codes, level, streamed

TIMED = {"model": {"preset": "level"}}


def counts(receipt):
    return receipt.accepted, receipt.duplicates, receipt.rejected


def test_seq_skips_what_was_applied_and_counts_what_was_jumped_over():
    estimator, z = Estimator(LEVEL), level(40)

    assert counts(estimator.update(z[:10], seq=0)) == (10, 0, 0)
    assert counts(estimator.update(z[5:15], seq=5)) == (5, 5, 0)
    assert counts(estimator.update(z[20:30], seq=20.0)) == (10, 0, 0)
    assert counts(estimator.update(z[13:22], seq=13)) == (0, 4, 5)
    assert (estimator.counters().missed, estimator.next_seq, estimator.samples) == (5, 30, 25)


@pytest.mark.parametrize("by", ["seq", "t"])
def test_a_gap_equals_rows_of_nulls(by):
    spec, z = {"model": {"F": [[0.9]], "H": [[1]], "dt": 0.5}}, level(200)
    z[100:113] = np.nan
    estimator = Estimator(spec)

    for rows in (np.arange(100), np.arange(113, 200)):
        estimator.update(z[rows], **{"seq": rows[0]} if by == "seq" else {"t": rows / 2})

    assert_allclose(estimator.estimate().alpha, streamed(spec, z).alpha, rtol=1e-6)
    assert estimator.counters().missed == 13


def test_the_input_of_a_missed_sample_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    u = rng.normal(0, 100, 4000)
    z = level(4000) + u.cumsum()
    estimator = Estimator({"model": {"F": [[1]], "G": [[1]], "H": [[1]]}, "outliers": "keep"})

    for first in range(0, 4000, 50):
        estimator.update(z[first : first + 49], u=u[first : first + 49], seq=first)

    assert_near(estimator.estimate(), [0.1, 1.0])


def test_a_huge_gap_on_an_unstable_model_is_survived():
    estimator = Estimator({"model": {"F": [[1.0001]], "H": [[1]]}})

    estimator.update(level(500), seq=0)
    estimator.update(level(500, seed=1), seq=2**61)

    assert_near(estimator.estimate(), [0.1, 1.0])


def test_late_samples_are_told_from_duplicates():
    estimator = Estimator(TIMED)
    estimator.update(level(100), t=np.arange(100))

    assert counts(estimator.update([1.0, 2.0, 3.0], t=[96.5, 98, 100])) == (1, 1, 1)
    assert (estimator.counters().late, estimator.counters().time_jumps) == (1, 0)


def test_any_resend_is_only_duplicates():
    rng, z = np.random.default_rng(1), level(20_000)
    t = np.cumsum(rng.choice([1, 1, 1, 2, 50], len(z), p=[0.4, 0.3, 0.2, 0.09, 0.01]))
    estimator, sent = Estimator(TIMED), 0

    while sent < len(z):
        first = max(sent - rng.choice([0, 3, 500, 20_000]), 0)
        stop = min(first + rng.choice([1, 40, 1000]), len(z))
        receipt = estimator.update(z[first:stop], t=t[first:stop])
        assert (receipt.accepted, receipt.rejected) == (max(stop - sent, 0), 0)
        sent = max(sent, stop)

    assert estimator.counters().time_jumps == 0


@pytest.mark.parametrize(("size", "most_lost"), [(1, 300), (1000, 0)])
def test_a_clock_set_back_part_of_the_way_does_not_lock_the_stream_out(size, most_lost):
    z, t = level(7000), np.concatenate([np.arange(5000), np.arange(2000) + 4400.5])
    estimator = Estimator(TIMED)
    estimator.update(z[:5000], t=t[:5000])

    for first in range(5000, 7000, size):
        estimator.update(z[first : first + size], t=t[first : first + size])

    assert estimator.samples >= 7000 - most_lost
    assert "time_jump" in codes(estimator.estimate())


@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_wrong_stamp_among_the_first_costs_nothing_later(position):
    t = np.arange(300.0)
    t[position] += 1e6

    assert streamed(TIMED, level(300), t=t).samples == 300


def test_with_seq_the_clock_never_decides_what_is_new():
    estimator = Estimator(TIMED)

    estimator.update([1.0, 2.0, 3.0], t=[0, 1, 2], seq=0)

    assert counts(estimator.update([4.0, 5.0, 6.0], t=[0, 1, 2], seq=3)) == (3, 0, 0)


def test_one_sample_may_come_channel_by_channel():
    spec = {"model": {"preset": "level", "axes": 2}}
    z = np.column_stack([level(120, seed=1), level(120, seed=2)])
    estimator = Estimator(spec)

    for k, (first, second) in enumerate(z):
        estimator.update([first, None], t=k)
        assert counts(estimator.update([first, second], t=k)) == (1, 0, 0)
        assert counts(estimator.update([first, second], t=k)) == (0, 1, 0)

    assert_allclose(
        estimator.estimate().alpha, streamed(spec, z, t=np.arange(120)).alpha, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("t", "unit", "nanoseconds"),
    [
        ("2024-05-01T12:00:00.123456789Z", None, 1714564800_123456789),
        ("2024-05-01 14:00:00.5+02:00", None, 1714564800_500000000),
        (datetime(2024, 5, 1, 12, tzinfo=UTC), None, 1714564800_000000000),
        (np.array(["2024-05-01T12:00:00.000000001"], "datetime64[ns]"), None, 1714564800_000000001),
        (1714564800.1, None, 1714564800_100000000),
        (np.array([1714564800.1]), "s", 1714564800_100000000),
        ([1714564800123], "ms", 1714564800_123000000),
        ([1714564800123456789], "ns", 1714564800_123456789),
        (-0.25, "us", -250),
        (timedelta(seconds=1.5), "ms", 1_500_000_000),
        ([np.timedelta64(3, "ms")], None, 3_000_000),
    ],
)
def test_stamps_are_exact_nanoseconds(t, unit, nanoseconds):
    estimator = Estimator(TIMED)

    estimator.update(1.0, t=t, time_unit=unit)

    assert estimator.counters().last_time_ns == nanoseconds


def test_the_typical_interval_is_the_default_for_q():
    estimate = streamed(TIMED, level(100), t=np.delete(np.arange(102), [50, 95]) * 0.25)

    assert estimate.dt == 0.25
    assert estimate.Q[0, 0] == pytest.approx(0.25 * estimate.parameters[0].value)


def test_stamps_cannot_come_and_go_without_a_period():
    estimator = Estimator(TIMED)
    estimator.update([1.0, 2.0], t=[0, 10])

    with pytest.raises(BatchError, match=r"model\.dt"):
        estimator.update([3.0])
