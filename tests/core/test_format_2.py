"""States of format 2 must open in every later release. Between them they hold every field.

`python -m tests.core.test_format_2` writes those that are missing, and never replaces one.
"""

from pathlib import Path

import numpy as np
import pytest

from mdm_core import Estimator
from mdm_core._stored import state
from mdm_core._stored.fields import pack_fields, unpack_fields
from tests.support.records import streamed

FOLDER = Path(__file__).with_name("format_2")
COUNT = 3000
_RNG = np.random.RandomState(2)  # whose sequence NumPy promises never to change
WHITE = _RNG.normal(size=(COUNT, 2))
WALK = 0.3 * _RNG.normal(size=(COUNT, 2)).cumsum(axis=0)
T = np.arange(COUNT)
GAPPY = np.where(_RNG.random_sample((COUNT, 2)) < 0.03, np.nan, WALK + WHITE)
LEVEL = {"preset": "level", "dt": 1}
# Each state's spec, its record, and how many of the samples it holds.
STATES = {
    "warming": ({"model": LEVEL}, {"z": GAPPY[:, 0], "sigma": 1 + T % 3 / 10}, 100),
    "terms": ({"model": LEVEL, "terms": ["quantization"]}, {"z": GAPPY[:, 0]}, 2500),
    "clock": (
        {"model": {"preset": "clock"}},
        {"z": WALK.cumsum(axis=0)[:, 0] + WHITE[:, 0], "t": T},
        2500,
    ),
    "waiting": ({"model": LEVEL | {"axes": 2}, "lateness": 20}, {"z": GAPPY, "t": T}, 700),
    "changed": (
        {"model": LEVEL, "half_life": "auto"},
        {"z": WALK[:, 0] + WHITE[:, 0] * np.where(T < 1000, 1, 5)},
        1500,
    ),
    "sliding": ({"model": LEVEL, "window": 8, "half_life": 400}, {"z": GAPPY[:, 0]}, 700),
    "merged": (
        {"model": {"F": np.eye(2), "H": np.eye(2)}},
        {"z": GAPPY, "H": np.tile(np.eye(2), (COUNT, 1, 1))},
        700,
    ),
    "geodetic": (
        {"model": LEVEL | {"axes": 2}, "coordinates": "geodetic"},
        {"z": [50, 14] + 1e-5 * (WALK + WHITE)},
        700,
    ),
}


def rows(record, start, stop):
    return {field: column[start:stop] for field, column in record.items()} | {"seq": start}


@pytest.mark.parametrize("name", STATES)
def test_a_state_opens_knows_its_resends_and_goes_on(name):
    spec, record, count = STATES[name]
    estimator = Estimator.from_bytes((FOLDER / f"{name}.bin").read_bytes())

    for stop, new in ((count, 0), (COUNT, COUNT - count)):
        receipt = estimator.update(**rows(record, count - 30, stop))
        assert (receipt.accepted, receipt.duplicates, receipt.samples) == (new, 30, stop)

        # Later releases may choose other weights, so only the statistics are pinned.
        expected = streamed(spec, **rows(record, 0, stop)).parameters
        for got, fresh in zip(estimator.estimate().parameters, expected, strict=True):
            assert got.value == pytest.approx(fresh.value, abs=0.2 * fresh.std_error)
            assert got.std_error == pytest.approx(fresh.std_error, rel=0.2)
            assert bool(got.changed_at) == bool(fresh.changed_at)


def test_fields_that_were_renamed_keep_their_values():
    stored = state.unpack((FOLDER / "clock.bin").read_bytes())
    fields = unpack_fields(stored.stream)
    old = fields["parts"]["0"]["run"]["filter"]
    old["status"], old["shadow"] = old["status"].copy(), np.eye(2)
    old["status"]["shadow_rank"], old["status"]["shadow_age"] = 2, 3

    now = state.unpack_stream(stored.plan, pack_fields(fields)).parts[0].tally.filter

    assert now.status[["recent_rank", "recent_age"]].tolist() == [(2, 3)]
    assert now.recent_basis.tolist() == [[1, 0], [0, 1]]


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (spec, record, count) in STATES.items():
        if not (path := FOLDER / f"{name}.bin").exists():
            estimator = Estimator(spec)
            for start, stop in ((0, count - 10), (count - 10, count)):  # some stay in the inbox
                estimator.update(**rows(record, start, stop))
            path.write_bytes(estimator.to_bytes())
