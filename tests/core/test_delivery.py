"""The rule: a sample is used, or it is a duplicate of one that was used, or it is rejected."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import BatchError, Estimator
from tests.core.test_streaming import troubled
from tests.support.deliveries import cut, dropped, one_channel, pair, send
from tests.support.records import LEVEL, assert_near, codes, level, streamed

TIMED = {"model": {"preset": "level"}}
PAIR = {"model": {"preset": "level", "axes": 2}}


@pytest.mark.parametrize("size", [1, 100, 4000])
@pytest.mark.parametrize("clock", [None, "later", "reset"])
@pytest.mark.parametrize("named", [False, True])
def test_a_sender_that_restarts_at_zero_loses_nothing(size, clock, named):
    count = 4000 if size > 1 else 600
    estimator, runs = Estimator(TIMED if clock else LEVEL), []
    for run in range(3):
        t = np.arange(count) + (run * (count + 60) if clock == "later" else 0.01 * run)
        fields = {"t": t if clock else None, "sender": f"boot {run}" if named else None}
        runs.append(cut(size, z=level(count, seed=run), seq=0, **fields))

        assert send(estimator, runs[-1]) == (count, 0, 0)

    for run in (1, 0, 2):
        assert send(estimator, runs[run]) == (0, count, 0)
    assert codes(estimator.estimate()) <= {"time_jump" if clock == "reset" else "jumps"}
    assert_near(estimator.estimate(), [0.1, 1.0])


def test_later_stamps_show_a_restart_even_with_the_same_readings():
    estimator, z = Estimator(TIMED), level(50)
    estimator.update(z, t=np.arange(50), seq=0)

    assert estimator.update(z, t=np.arange(50, 100), seq=0).accepted == 50
    assert estimator.next_seq == 50


@pytest.mark.parametrize("stamped", [False, True])
def test_resends_from_before_a_restart_never_count_in_any_order(stamped):
    rng, estimator = np.random.default_rng(0), Estimator(TIMED if stamped else LEVEL)
    old, new = (
        cut(
            100, z=level(3000, seed=run), seq=0, t=np.arange(3000) + 3000 * run if stamped else None
        )
        for run in range(2)
    )
    send(estimator, old)

    for batch in new:
        assert send(estimator, [batch]) == (100, 0, 0)
        assert send(estimator, [old[k] for k in rng.permutation(30)]) == (0, 3000, 0)


def test_a_coarse_sensor_that_restarts_is_not_taken_for_a_resend():
    estimator = Estimator(LEVEL)
    for run in range(2):
        z = level(3000, q=0.0, r=0.3, seed=run).round()
        assert send(estimator, cut(100, z=z, seq=0)) == (3000, 0, 0)


def test_samples_that_cannot_be_told_from_old_resends_are_rejected_aloud():
    estimator = Estimator(LEVEL)
    estimator.update(level(50_000), seq=0)
    estimator.update(level(100, seed=1), seq=0)

    used, duplicates, rejected = send(estimator, cut(50, z=level(6000, seed=2), seq=17_000))

    assert (duplicates, used + rejected) == (0, 6000)
    assert 0 < rejected <= 4096
    assert "sender name" in dropped(estimator)


def test_a_restart_that_is_noticed_late_is_reported():
    estimator = Estimator(LEVEL)
    estimator.update(level(4000), seq=0)

    used, duplicates, _ = send(estimator, cut(1, z=level(600, seed=1), seq=2950))

    assert used > 400
    assert f"{duplicates} samples were not used" in dropped(estimator)


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize(("size", "stray"), [(1, 1_700_000_000), (10, 1_700_000_000), (1, 700)])
@pytest.mark.parametrize("position", [0, 300])
def test_a_stray_number_costs_nothing(stamped, size, stray, position):
    estimator = Estimator(TIMED if stamped else LEVEL)
    batches = cut(size, z=level(1000), seq=0, t=np.arange(1000) if stamped else None)
    batches[position // size].seq = stray if position else 1_700_000_000

    assert send(estimator, batches) == (1000, 0, 0)
    assert send(estimator, batches[::-1]) == (0, 1000, 0)
    assert estimator.next_seq == 1000
    assert_near(estimator.estimate(), [0.1, 1.0])


def test_a_late_batch_does_not_pass_for_a_clock_jump():
    batches = cut(100, z=level(1200), t=np.arange(1200))
    order = [*batches[:10], batches[11], batches[10], batches[11]]
    strict, patient = Estimator(TIMED), Estimator(TIMED | {"lateness": 200})

    assert send(strict, order) == (1100, 100, 100)
    assert send(patient, order) == (1200, 100, 0)

    assert codes(strict.estimate()) == {"samples_dropped"}
    assert "199 s behind the newest sample. Set lateness to about 400" in dropped(strict)
    assert not patient.estimate().warnings


@pytest.mark.parametrize("numbering", [{}, {"seq": 0}, {"seq": 0, "sender": "gateway"}])
def test_two_gateways_with_a_channel_each(numbering):
    z, t = pair(1000), np.arange(1000)
    own = [
        numbering | ({"sender": f"gateway {c}"} if "sender" in numbering else {}) for c in (0, 1)
    ]
    both = [cut(10, z=one_channel(z, c), t=t, **own[c]) for c in (0, 1)]
    order = [batch for two in zip(*both, strict=True) for batch in two]
    strict, patient = Estimator(PAIR), Estimator(PAIR | {"lateness": 10})

    assert send(strict, order) == (1100, 0, 900)
    assert send(patient, order) == (2000, 0, 0)

    assert "Set lateness" in dropped(strict)
    assert_allclose(patient.estimate().alpha, streamed(PAIR, z, t=t).alpha, rtol=1e-12)
    assert send(patient, order) == (0, 2000, 0)


@pytest.mark.parametrize("same_channel", [False, True])
def test_a_second_sensor_whose_rows_arrive_late(same_channel):
    t, second = np.arange(1200) * 0.05, np.arange(1200) % 2 == 1
    z = level(1200)[:, None] if same_channel else pair(1200)
    if not same_channel:
        z[second, 0] = z[~second, 1] = np.nan
    spec, order = TIMED if same_channel else PAIR, np.argsort(t + 0.151 * second)
    batches = cut(1, z=z[order], t=t[order])
    strict, patient = Estimator(spec), Estimator(spec | {"lateness": 0.2})

    used, duplicates, rejected = send(strict, batches)
    assert send(patient, batches) == (1200, 0, 0)

    assert (duplicates, used + rejected) == (0, 1200)
    assert rejected > 590
    assert "0.15 s behind" in dropped(strict)
    assert_allclose(patient.estimate().alpha, streamed(spec, z, t=t).alpha, rtol=1e-12)


@pytest.mark.parametrize("size", [1, 100, 1500])
@pytest.mark.parametrize("by", ["seq", "t", "both"])
def test_a_backlog_drained_newest_first(size, by):
    count = 1500 if size == 1 else 6000
    z, t = level(count), np.arange(count)
    batches = cut(size, z=z, t=None if by == "seq" else t, seq=None if by == "t" else 0)[::-1]
    strict, patient = Estimator(TIMED), Estimator(TIMED | {"lateness": count})

    assert send(strict, batches) == (size, 0, count - size)
    assert ("higher numbers" if by == "seq" else "behind the newest") in dropped(strict)
    if by != "seq" and size > 1:
        assert send(patient, batches) == (count, 0, 0)
        assert_allclose(patient.estimate().alpha, streamed(TIMED, z, t=t).alpha, rtol=1e-12)


@pytest.mark.parametrize("holes", [10, 300])
def test_retries_into_holes_in_seq_are_never_called_duplicates(holes):
    estimator, batches = Estimator(LEVEL), cut(5, z=level(10 * holes + 5), seq=0)
    send(estimator, batches[::2])

    assert send(estimator, batches[1::2]) == (0, 0, 5 * holes)
    assert send(estimator, batches[::2])[0] == 0
    assert send(estimator, batches[::2][-60:])[2] == 0
    assert "samples_dropped" in codes(estimator.estimate())


def test_stamps_that_are_too_coarse_are_named_and_seq_mends_them():
    z, t = level(1000), np.arange(1000) // 10
    bare, numbered = Estimator(TIMED), Estimator(TIMED)

    assert send(bare, cut(50, z=z, t=t)) == (100, 0, 900)
    assert send(numbered, cut(50, z=z, t=t, seq=0)) == (1000, 0, 0)

    assert "finer stamps" in dropped(bare)
    assert send(bare, cut(1, z=z, t=t))[0] == send(numbered, cut(1, z=z, t=t, seq=0))[0] == 0


def test_a_stray_few_raise_no_warning_and_a_mended_sender_clears_it():
    estimator, z = Estimator(TIMED), level(30_000)
    estimator.update(z[:100], t=np.arange(100))

    estimator.update(z[:4], t=np.arange(4) + 94.5)
    assert estimator.dropped() is None
    estimator.update(z[:50], t=np.arange(50) + 48.25)
    assert estimator.dropped() in estimator.estimate().warnings
    estimator.update(z[100:], t=np.arange(100, 30_000))
    assert estimator.dropped() is None


def test_numbers_that_samples_without_seq_have_taken_are_reported():
    estimator = Estimator(LEVEL)
    estimator.update(level(10))

    assert estimator.update(level(12, seed=1), seq=0).accepted == 2
    assert "10 samples were not used. Their numbers had been taken" in dropped(estimator)


def test_a_new_name_does_not_make_old_stamps_new():
    estimator, record = Estimator(TIMED), {"z": level(1000), "t": np.arange(1000)}
    send(estimator, cut(100, **record, seq=0, sender="first")[:8])

    assert send(estimator, cut(70, **record, seq=0, sender="second")) == (200, 800, 0)


def test_many_short_lived_senders_make_one_record():
    estimator, z = Estimator(LEVEL), level(400)
    for k, reading in enumerate(z):
        assert estimator.update(reading, seq=0, sender=f"job {k}").accepted == 1
        assert estimator.update(reading, seq=0, sender=f"job {k}").duplicates == 1

    assert (estimator.estimate().alpha == streamed(LEVEL, z).alpha).all()


@pytest.mark.parametrize("sender", ["", 7, "x" * 201, b"a"])
def test_a_sender_is_a_short_name(sender):
    with pytest.raises(BatchError, match=r"^sender"):
        Estimator(LEVEL).update(1.0, seq=0, sender=sender)


@pytest.mark.parametrize("numbered", [False, True])
def test_format_1_still_knows_its_resends_and_a_reset_clock(numbered):
    state = (Path(__file__).parent / "format_1" / "unbounded.bin").read_bytes()
    estimator, record = Estimator.from_bytes(state), troubled()
    old = {name: column[:620] for name, column in record.items()} | {"seq": 0 if numbered else None}

    for size in (620, 7, 1):
        assert send(estimator, cut(size, **old)[::-1]) == (0, 620, 0)
    assert send(estimator, cut(100, **record, seq=old["seq"])) == (880, 620, 0)
    assert send(estimator, cut(10, z=record["z"] + 1, t=record["t"])) == (1500, 0, 0)


def test_the_mean_interval_is_right_for_bursts_and_leaves_pauses_out():
    for burst in (4, 50):
        k = np.arange(20_000)
        t = k // burst * burst / 400 + k % burst * 1e-5 + 60.0 * (k // 7000)
        estimator = Estimator(TIMED)
        estimator.update(level(len(t)), t=t)

        assert estimator._timeline.mean_interval() == pytest.approx(1 / 400, rel=0.01)
        assert estimator.estimate().dt == pytest.approx(1e-5)
