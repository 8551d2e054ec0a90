"""Late samples wait and are put in order; a whole record may come in any order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator, fit, fit_batches
from tests.support.deliveries import cut, dropped, one_channel, pair, send
from tests.support.records import LEVEL, assert_near, codes, level, streamed

TIMED = {"model": {"preset": "level"}}
PAIR = {"model": {"preset": "level", "axes": 2}}
DRIVEN = {"model": {"F": [[0.9]], "G": [[1]], "H": [[1], [1]], "dt": 1.0}}


def random_record(rng, kind, count=500):
    steps = rng.choice([1.0, 1.0, 2.0, 0.5], count) if kind == "uneven" else np.ones(count)
    record = {"z": pair(count), "t": 1.7e9 + steps.cumsum()}
    if kind == "sigma":
        record["sigma"] = rng.uniform(0.5, 2, (count, 2))
    if kind in ("inputs", "matrices"):
        record["u"] = rng.normal(size=(count, 1))
    if kind == "matrices":
        record["F"] = rng.uniform(0.8, 1, (count, 1, 1))
        record["H"] = rng.uniform(0.5, 2, (count, 2, 1))
        record["D"] = rng.uniform(0.5, 2, (count, 2, 1)) * np.eye(2)
    return DRIVEN if "u" in record else PAIR, record


def scrambled(rng, record, longest_delay):
    """Share a record among gateways, by rows and by channels. Cut, delay and repeat each share."""
    gateways, by_channel, numbered = rng.integers(1, 4), rng.random() < 0.5, rng.random() < 0.5
    owner, timed = rng.integers(gateways, size=len(record["t"])), []
    for gateway, channel in np.ndindex(gateways, 1 + by_channel):
        share = {name: column[owner == gateway] for name, column in record.items()}
        if by_channel:
            share["z"] = one_channel(share["z"], channel)
            if "H" in share:  # a gateway knows only its own channel's row
                share["H"] = share["H"] * (np.arange(2) == channel)[:, None]
        numbering = {"seq": 0, "sender": f"{gateway}/{channel}"} if numbered else {}
        for batch in cut(rng.choice([1, 3, 10]), **share, **numbering):
            timed.append((batch.t[-1] + rng.uniform(0, longest_delay), batch))
            while rng.random() < 0.2:
                timed.append((timed[-1][0] + rng.choice([0.01, 5, 300]), batch))
    unique = {id(batch): batch for _, batch in timed}.values()
    return [batch for _, batch in sorted(timed, key=lambda pair: pair[0])], unique


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["even", "uneven", "sigma", "inputs", "matrices"])
def test_any_delivery_within_the_lateness_gives_the_estimate_of_the_ordered_record(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    spec, record = random_record(rng, kind)
    batches, unique = scrambled(rng, record, longest_delay=30)
    lateness = 30 + max(np.ptp(batch.t) for batch in batches)
    estimator, total = Estimator(spec | {"lateness": lateness}), np.zeros(3, int)

    for first in range(0, len(batches), 40):
        total += send(estimator, batches[first : first + 40])
        if first % 200 == 0:
            assert estimator.estimate().samples == total[0]
        estimator = Estimator.from_bytes(estimator.to_bytes())

    rows, sent = (sum(len(batch.z) for batch in some) for some in (unique, batches))
    assert total.tolist() == [rows, sent - rows, 0]
    estimate, ordered = estimator.estimate(), streamed(spec, **record)
    assert_allclose(estimate.alpha, ordered.alpha, rtol=1e-9)
    assert codes(estimate) == codes(ordered)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("lateness", [None, 8])
def test_outside_the_lateness_the_counters_add_up_and_nothing_counts_twice(lateness, seed):
    rng = np.random.default_rng(seed)
    spec, record = random_record(rng, "even")
    batches, _ = scrambled(rng, record, longest_delay=25)
    estimator, total, used = Estimator(spec | {"lateness": lateness}), np.zeros(3, int), {}
    miscalled = 0

    for batch in batches:
        total += (counts := send(estimator, [batch]))
        before = used.get(id(batch), 0)
        assert counts[0] + before <= len(batch.z)
        miscalled += 0 if id(batch) in used else counts[1]
        used[id(batch)] = before + counts[0]

    counters = estimator.counters()
    assert [counters.samples, counters.duplicates, counters.late] == total.tolist()
    # Hundreds of gaps are more than constant memory can hold, so a few pass for duplicates.
    assert total[2] > 20 + 50 * miscalled
    assert "samples_dropped" in codes(estimator.estimate())


def test_the_buffer_is_bounded_and_says_when_it_is_too_small():
    estimator, sizes = Estimator(TIMED | {"lateness": 1e9}), []
    batches = cut(5000, z=level(40_000), t=np.arange(40_000))

    for batch in [batches[0], *batches[2:]]:
        estimator.apply(batch)
        sizes.append(len(estimator.to_bytes()))

    assert max(sizes) < 1.05 * sizes[1] < 1_000_000
    assert send(estimator, batches[1:2]) == (0, 0, 5000)
    assert "only 10000 samples can wait" in dropped(estimator)


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(("start", "fault"), [(1.7e9, "ahead"), (1.7e9, "reset"), (0.0, "reset")])
def test_a_wrong_clock_does_not_stop_the_reordering(size, start, fault):
    z, t = level(1000), start + np.arange(1000.0)
    if fault == "ahead":
        t[550] += 22 * 3600
    else:
        t[550:] = np.arange(450)
    order = np.r_[:698, 700, 699, 698, 701:1000]
    estimator, batches = Estimator(TIMED | {"lateness": 5}), cut(size, z=z[order], t=t[order])

    assert send(estimator, batches) == (1000, 0, 0)
    assert send(estimator, batches)[0] == 0
    assert codes(estimator.estimate()) == {"time_jump"}
    assert_near(estimator.estimate(), [0.1, 1.0])


def test_lateness_can_be_set_and_removed_on_the_way():
    z, t = level(900), np.arange(900)
    estimator, batches = Estimator(TIMED), cut(50, z=z, t=t, seq=0)

    send(estimator, batches[:6])
    estimator.reconfigure(TIMED | {"lateness": 300})
    assert send(estimator, batches[11::-1]) == (300, 300, 0)
    assert estimator.next_seq == 600
    estimator.reconfigure(TIMED)
    assert estimator.estimate().samples == 600
    assert send(estimator, batches) == (300, 600, 0)

    assert_allclose(estimator.estimate().alpha, streamed(TIMED, z, t=t).alpha, rtol=1e-12)


def test_numbered_samples_that_share_a_stamp_stay_apart():
    z, t = level(900), np.arange(900) // 3
    estimator, batches = Estimator(TIMED | {"lateness": 20}), cut(10, z=z, t=t, seq=0)

    assert send(estimator, [batches[k ^ 1] for k in range(90)]) == (900, 0, 0)
    assert send(estimator, cut(7, z=z, t=t, seq=0))[0] == 0

    assert_allclose(estimator.estimate().alpha, streamed(TIMED, z, t=t, seq=0).alpha, rtol=1e-12)


ORDERS = {
    "shuffled": np.random.default_rng(0).permutation(1200),
    "reversed": np.arange(1200)[::-1],
    "blocks": np.random.default_rng(0).permutation(np.arange(1200).reshape(-1, 40)).ravel(),
    "one late row": np.r_[:100, 101:1200, 100],
    "even rows, then odd": np.r_[0:1200:2, 1:1200:2],
    "overlapping exports": np.r_[400:1200, 0:700],
}


@pytest.mark.parametrize("order", ORDERS)
def test_fit_takes_a_record_in_any_order(order):
    z, t, rows = pair(1200), np.arange(1200) / 4, ORDERS[order]
    ordered = fit(PAIR, z, t=t)

    estimate, counters = fit_batches(PAIR, lambda: cut(170, z=z[rows], t=t[rows]))

    assert (counters.samples, counters.duplicates, counters.late) == (1200, len(rows) - 1200, 0)
    for one in (estimate, fit(PAIR, z[rows], t=t[rows])):
        assert_allclose(one.alpha, ordered.alpha, rtol=1e-6)
        assert (one.warnings, one.dt) == (ordered.warnings, 0.25)


def test_fit_merges_sensors_that_were_logged_one_after_the_other():
    z, t = pair(800), np.arange(800)

    estimate = fit(PAIR, np.vstack([one_channel(z, 1), one_channel(z, 0)]), t=np.r_[t, t])

    assert_allclose(estimate.alpha, fit(PAIR, z, t=t).alpha, rtol=1e-9)


@pytest.mark.parametrize(("offset", "q"), [(0.0, 0.1), (0.5, 0.1), (0.5, 0.0)])
def test_fit_does_not_shuffle_appended_logs_together(offset, q):
    z, t = np.r_[level(900, q, seed=1), level(700, q, seed=2)], np.r_[:900, offset : 700 + offset]

    estimate = fit(TIMED, z, t=t)

    assert (estimate.samples, estimate.dt) == (1600, 1.0)
    assert codes(estimate) - {"at_boundary"} == {"time_jump"}
    assert_near(estimate, [q, 1.0])


def test_fit_takes_numbered_batches_in_any_order_and_keeps_a_restart_apart():
    z = level(900)
    batches, again = cut(100, z=z, seq=0), cut(100, z=level(900, seed=1), seq=0)

    estimate, _ = fit_batches(LEVEL, lambda: batches[::-1] + batches[3:5])

    assert_allclose(estimate.alpha, fit(LEVEL, z).alpha, rtol=1e-6)
    assert fit_batches(LEVEL, lambda: batches + again)[1].samples == 1800


@pytest.mark.parametrize("lateness", [None, 3])
def test_a_record_in_order_or_within_its_lateness_is_not_held(lateness, monkeypatch):
    monkeypatch.setattr("mdm_core._fit.record._KEPT_BYTES", 0)
    rows, z, reads, passes = np.arange(600) ^ bool(lateness), level(600), [], []

    def batches():
        reads.append(1)
        return cut(75, z=z, t=rows)

    fit_batches(TIMED | {"lateness": lateness}, batches, on_pass=lambda: passes.append(1))

    assert len(reads) >= len(passes) > 2
