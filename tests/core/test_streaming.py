"""One pass: batching, stored state, constant memory, and streams whose make-up changes."""

import doctest
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdm_core
from mdm_core import Batch, Estimator, StateError, fit, fit_batches
from mdm_core._streaming import estimator as streaming
from mdm_core._sums.windowed import stacking
from mdm_core.examples import paper_examples, simulate
from tests.support.records import LEVEL, assert_near, codes, level, streamed, track

PLANE = {"model": {"preset": "constant_velocity", "axes": 2}}


def troubled(count=1500):
    """Irregular times, missing readings, spikes and a jump of the state."""
    rng = np.random.default_rng(5)
    intervals = rng.choice([0.1, 0.1, 0.1, 0.25], count)
    z = np.column_stack([track(intervals, 1.0, 4.0, seed) for seed in (1, 2)])
    z[rng.random(z.shape) < 0.1] = np.nan
    z[[1, 400, 700], 0] += 500
    z[900:, 1] += 1e4
    return {"z": z, "t": intervals.cumsum()}


def in_pieces(spec, batch, seed):
    rng, estimator, start = np.random.default_rng(seed), Estimator(spec), 0
    while start < len(batch["z"]):
        stop = start + rng.choice([1, 2, 7, 63, 64, 65, 300])
        estimator.update(**{name: column[start:stop] for name, column in batch.items()})
        if rng.random() < 0.3:
            estimator.estimate()
        estimator, start = Estimator.from_bytes(estimator.to_bytes()), stop
    return estimator


STREAMS = [(example.spec, simulate(example, 0)) for example in paper_examples()[1:]]
STREAMS += [(PLANE, troubled()), (LEVEL | {"half_life": 100}, {"z": level(3000)})]


@pytest.mark.parametrize("options", [{}, {"window": 5}, {"method": "ordinary", "window": 5}])
@pytest.mark.parametrize(("spec", "batch"), STREAMS)
def test_batching_and_storing_do_not_change_the_result(spec, batch, options):
    whole = streamed(spec | options, **batch)

    pieces = in_pieces(spec | options, batch, seed=1).estimate()

    assert_allclose(pieces.alpha, whole.alpha, rtol=1e-9)
    assert_allclose(pieces.covariance, whole.covariance, rtol=1e-7)
    assert pieces.warnings == whole.warnings


@pytest.mark.parametrize("options", [{}, {"window": 5}, {"method": "weighted", "window": 5}])
def test_fitting_in_batches_equals_fitting_at_once(options):
    batch = troubled()

    def batches():
        return (
            Batch(batch["z"][k : k + 400], batch["t"][k : k + 400]) for k in range(0, 1500, 400)
        )

    estimate, counters = fit_batches(PLANE | options, batches)

    assert_allclose(estimate.alpha, fit(PLANE | options, **batch).alpha, rtol=1e-4)
    assert counters.samples == 1500


def test_spikes_and_a_jump_of_the_state_do_not_count_as_noise():
    estimate = streamed(PLANE, **troubled())

    assert_near(estimate, [1, 1, 4, 4])
    assert codes(estimate) == {"outliers", "jumps"}


def test_spikes_do_not_hide_each_other():
    z = level(200)
    z[5::17] += 300

    assert_near(fit(LEVEL, z), [0.1, 1.0])


def test_the_gate_leaves_clean_data_untouched():
    z = level(200_000)

    assert (streamed(LEVEL, z).alpha == streamed(LEVEL | {"outliers": "keep"}, z).alpha).all()


@pytest.mark.parametrize("options", [{}, {"window": 10}, {"half_life": 300}])
def test_the_state_is_small_and_does_not_grow(options):
    estimator, sizes = Estimator({"model": {"preset": "constant_velocity"}} | options), set()
    z, t = track(np.full(9000, 0.1), 1.0, 9.0), np.arange(9000) / 10

    for rows in np.split(np.arange(9000), [300, 301, 320, 4000]):
        estimator.update(z[rows], t=t[rows])
        sizes.add(len(estimator.to_bytes()))

    assert len(sizes) == 1
    assert max(sizes) < 8000


def test_a_constant_model_computes_its_annihilator_once(monkeypatch):
    calls, original = [], stacking._annihilator
    monkeypatch.setattr(stacking, "_annihilator", lambda *args: calls.append(1) or original(*args))
    spec = {"model": {"F": [[0.4321]], "H": [[1]]}, "method": "ordinary", "window": 6}

    in_pieces(spec, {"z": level(2000)}, seed=0).estimate()

    assert len(calls) == 1


def test_the_caller_keeps_its_arrays():
    z = np.concatenate([np.full(100, 3.0), level(300) % 6])
    before = z.copy()

    streamed(LEVEL | {"angles": [0]}, z)

    assert (z == before).all()


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_a_channel_that_joins_late_is_learned_at_any_scale(scale):
    rng = np.random.default_rng(3)
    state = level(6000, r=0.0)
    z = (state[:, None] + rng.normal(size=(6000, 2))) * [1, scale]
    z[:3000, 1] = np.nan

    estimate = streamed({"model": {"F": [[1]], "H": [[1], [scale]]}}, z)

    assert_near(estimate, [0.1, 1.0, scale**2])
    assert estimate.parameters[2].std_error < 0.05 * scale**2


@pytest.mark.parametrize("every", [50, 400])
def test_channels_at_very_different_rates(every):
    count = 150 * every
    z = np.column_stack([level(count, seed=1), level(count, q=0.001, seed=2)])
    z[np.arange(count) % every != 0, 1] = np.nan

    estimate = streamed({"model": {"preset": "level", "axes": 2}}, z)

    assert_near(estimate, [0.1, 0.001, 1, 1])
    assert "outliers" not in codes(estimate)


def test_split_axes_become_one_problem_when_matrices_arrive():
    z = np.column_stack([level(4000, seed=1), level(4000, r=4.0, seed=2)])
    H = np.tile([[1.0, 1.0], [0.0, 1.0]], (2000, 1, 1))
    z[2000:, 0] += level(4000, r=0.0, seed=2)[2000:]
    estimator = Estimator({"model": {"F": np.eye(2), "H": np.eye(2)}})

    estimator.update(z[:2000])
    estimator.update(z[2000:], H=H)
    estimate = Estimator.from_bytes(estimator.to_bytes()).estimate()

    assert_near(estimate, [0.1, 0.1, 1, 4])
    assert estimate.parameters[2].std_error < 0.04  # so the first half still counts


def test_forgetting_widens_the_intervals_to_match():
    spec, runs = LEVEL | {"half_life": 200}, 60
    r = [streamed(spec, level(1500, seed=seed)).parameters[1] for seed in range(runs)]

    assert np.std([p.value for p in r]) == pytest.approx(
        np.mean([p.std_error for p in r]), rel=0.25
    )


def test_damaged_or_newer_state_is_refused():
    estimator = Estimator(LEVEL)
    estimator.update(level(300))
    data = estimator.to_bytes()
    flipped = data[:900] + bytes([data[900] ^ 1]) + data[901:]
    cut = data[:6] + struct.pack("<I", zlib.crc32(data[10:-9])) + data[10:-9]

    for damaged in (b"", b"not a state, though long enough", data[:-1], flipped, cut):
        with pytest.raises(StateError, match="damaged"):
            Estimator.from_bytes(damaged)
    with pytest.raises(StateError, match="version 4"):
        Estimator.from_bytes(data[:4] + b"\x04\x00" + data[6:])


FORMAT_1 = {
    "unbounded": (PLANE, troubled(), 620),
    "warming": (paper_examples()[2].spec, simulate(paper_examples()[2], 0), 40),
    "ordinary": (PLANE | {"method": "ordinary", "window": 5, "half_life": 400}, troubled(), 620),
}


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_state_of_format_1_opens_and_goes_on(name):
    spec, batch, count = FORMAT_1[name]
    estimator = Estimator.from_bytes(
        (Path(__file__).parent / "format_1" / f"{name}.bin").read_bytes()
    )
    assert estimator.samples == count

    estimator.update(**{field: column[count:] for field, column in batch.items()})

    # Later releases may choose other weights, so only the statistics are pinned.
    expected = streamed(spec, **batch)
    assert (
        abs(estimator.estimate().alpha - expected.alpha)
        < 0.2 * expected.covariance.diagonal() ** 0.5
    ).all()


def test_the_public_names_exist_and_the_example_runs():
    assert all(getattr(mdm_core, name) for name in mdm_core.__all__)
    assert tuple(doctest.testmod(streaming)) == (0, 5)


@pytest.mark.parametrize("r", [[1.0, 9.0], [9.0, 1.0]])
def test_without_forgetting_a_change_of_noise_is_averaged_as_fit_does(r):
    z = level(8000, r=np.repeat(r, 4000))

    assert_allclose(streamed(LEVEL, z).R, fit(LEVEL, z).R, rtol=0.06)
