"""Any mix of spec fields, batches, changes and reads: a call takes effect whole or not at all."""

import json
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Batch, BatchError, Estimator, SpecError
from mdm_core._delivery.timeline import Timeline
from mdm_core._sums.tally import Intake
from tests.support.records import LEVEL, level, streamed, values

SPECS, CALLS = 60, 10
PRESETS = ["level", "constant_velocity", "clock", "static", "auto"]
MODELS = [
    *({"preset": preset} for preset in PRESETS),
    {"preset": "level", "axes": 2, "dt": 0.5},
    {"preset": "constant_velocity", "axes": 2},
    {"preset": "clock", "G": [[0], [1]], "input_acts": "after"},
    {"F": [[0.9]], "H": [[1], [1]], "dt": 1},
    {"F": [[1]], "H": [[1]], "G": [[1]]},
    {"F": [[1]], "H": [[1]], "G": [[1]], "input_acts": "after"},
]
CURRENT = [{"Q": np.eye(n).tolist(), "R": np.eye(m).tolist()} for n, m in ((1, 1), (2, 1), (1, 2))]
CHANGEABLE = {
    "half_life": [30, "auto"],
    "lateness": [0, 5],
    "wander": ["signal", "sensor"],
    "current": CURRENT,
    "channels": [["a"], ["a", "b"]],
}
WITH_S = [{"Q": [[1]]}, {"R": [[1, 0], [0, 1]]}, {"S": [[1, 0]]}]
FIELDS = CHANGEABLE | {
    "window": [5],
    "method": ["ordinary"],
    "outliers": ["keep"],
    "terms": ["auto", ["drift"], ["correlated"], ["offset"], ["quantization"]],
    "correlation_time": [4],
    "periods": [[20]],
    "angles": [[0]],
    "noise": [{"R": "full"}, {"Q": "scalar"}, WITH_S],
    "thinning": [1, 3],
    "moments": [True],
}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def some(rng, fields, share):
    return {name: pick(rng, choices) for name, choices in fields.items() if rng.random() < share}


def batches(rng, spec, channels):
    """Yield legal batches of one sender, of any size and scale, with gaps, spikes and resends."""
    sent = 0
    given = [name for name in ("t", "seq", "track", "scale", "sigma") if rng.random() < 0.35]
    size = pick(rng, [1, 1, 1, 1e-160, 1e40, 0])
    while True:
        rows = pick(rng, [1, 7, 70, 300])
        z = rng.normal(size=(rows, channels)).cumsum(axis=0) + rng.normal(size=(rows, channels))
        z *= size * rng.choice([1, np.nan, 100], z.shape, p=[0.94, 0.05, 0.01])
        place = sent + np.arange(rows)
        columns = {"t": place, "seq": sent, "track": place % 3 + place // 40 * 3}
        columns |= {"scale": rng.uniform(1, 2, rows), "sigma": rng.uniform(1, 2, rows)}
        inputs = {"u": rng.normal(size=rows)} if "G" in spec["model"] else {}
        batch = Batch(z, **{name: columns[name] for name in given}, **inputs)
        sent += rows + pick(rng, [0, 0, 5])
        yield from [batch] * pick(rng, [1, 1, 2])


@contextmanager
def failing(owner, method, call):
    """Have that call of a method do its work, and then raise what nothing expects."""
    original, calls = getattr(owner, method), count()

    def broken(*arguments, **keywords):
        result = original(*arguments, **keywords)
        if next(calls) == call:
            raise MemoryError
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, broken)
        yield


def is_accepted(spec):
    try:
        return bool(Estimator(spec))
    except SpecError:
        return False


def read(estimator):
    estimate = estimator.estimate()
    assert estimate.samples == estimator.counters().samples == estimator.samples
    json.dumps(estimate.to_dict(), allow_nan=False)
    return values(estimate)


@pytest.mark.parametrize("seed", range(0, SPECS, 10))
def test_a_stream_that_meets_refusals_and_failures_equals_one_that_does_not(seed):
    for rng in map(np.random.default_rng, range(seed, seed + 10)):
        spec = {"model": pick(rng, MODELS)} | some(rng, FIELDS, 0.13)
        if is_accepted(spec):
            follow(rng, spec)


def follow(rng, spec):
    """`calm` gets only the calls that succeed, and is stored and opened again after each."""
    troubled, calm = Estimator(spec), Estimator(spec)
    source = batches(rng, spec, len(calm.channels))
    for _ in range(CALLS):
        call = pick(rng, ["update", "update", "fail", "refuse", "change", "read"])
        if call == "change":
            changed = spec | some(rng, CHANGEABLE, 0.3) | some(rng, FIELDS, 0.02)
            try:
                troubled.reconfigure(changed)
            except SpecError:
                continue
            assert is_accepted(troubled.spec)
            calm.reconfigure(spec := changed)
        elif call == "refuse":
            with pytest.raises(BatchError):
                troubled.update(np.ones((3, len(calm.channels))), t=[1, 2])
        elif call == "read":
            assert_allclose(read(troubled), read(calm), rtol=1e-9, err_msg=str(spec))
        else:
            batch, fault = next(source), pick(rng, [(Timeline, "place", 0), (Intake, "advance", 1)])
            try:
                with failing(*fault[:2], fault[2] if call == "fail" else -1):
                    receipt = troubled.apply(batch)
            except MemoryError:
                continue
            assert receipt == calm.apply(batch)
        calm = Estimator.from_bytes(calm.to_bytes())
    assert_allclose(read(troubled), read(calm), rtol=1e-9, err_msg=str(spec))
    assert troubled.counters() == calm.counters()


@pytest.mark.parametrize("size", [70, 20_000], ids=["replayed", "packed"])
def test_an_update_that_fails_halfway_leaves_the_same_bytes(size):
    z, estimator, twin = level(3 * size + 1000), Estimator(LEVEL), Estimator(LEVEL)
    for one in (estimator, twin):
        for start in range(0, 3 * size, size):
            one.update(z[start : start + size], seq=start)

    with failing(Intake, "advance", 0), pytest.raises(MemoryError):
        estimator.update(z[3 * size :], seq=3 * size)

    assert estimator.to_bytes() == twin.to_bytes()
    assert estimator.update(z[3 * size :], seq=3 * size).accepted == 1000


def test_a_read_before_a_change_makes_no_difference():
    z, pair = level(310), [Estimator(LEVEL), Estimator(LEVEL)]
    for estimator in pair:
        estimator.update(z[:300])
        estimator.update(z[300:])
    pair[0].estimate()

    for estimator in pair:
        estimator.reconfigure(LEVEL | {"half_life": 50})

    assert pair[0].to_bytes() == pair[1].to_bytes()


WINDOWED = {"window": {"window": 8}, "ordinary": {"method": "ordinary"}}


@pytest.mark.parametrize("name", WINDOWED)
def test_a_change_that_creation_would_refuse_is_refused(name):
    estimator = Estimator(LEVEL | WINDOWED[name])
    estimator.update(level(300))
    before = estimator.to_bytes()

    with pytest.raises(SpecError, match=r"^half_life"):
        estimator.reconfigure(LEVEL | WINDOWED[name] | {"half_life": "auto"})

    assert estimator.to_bytes() == before


@pytest.mark.parametrize("name", WINDOWED)
def test_a_state_that_was_stored_with_such_a_change_opens_with_its_data(name):
    """Format 2's release wrote these: 700 samples, `half_life: "auto"`, and 10 more."""
    rng, spec = np.random.RandomState(5), {"model": {"preset": "level", "dt": 1}} | WINDOWED[name]
    z = 0.3 * rng.normal(size=1000).cumsum() + rng.normal(size=1000)
    stored = Path(__file__).with_name("format_2") / f"patched_{name}.bin"

    estimator = Estimator.from_bytes(stored.read_bytes())
    receipt = estimator.update(z[690:], seq=690)

    assert (receipt.accepted, receipt.duplicates, estimator.spec.half_life) == (290, 20, None)
    assert_allclose(estimator.estimate().alpha, streamed(spec, z).alpha, rtol=0.02)
