"""States of format 3 must open in every later release. They hold the fields that format 2 lacks.

`python -m tests.core.test_format_3` writes those that are missing, and never replaces one.
"""

from pathlib import Path

import numpy as np
import pytest

from mdm_core import Estimator
from tests.core.test_format_2 import COUNT, LEVEL, WALK, WHITE, T, rows
from tests.support.records import streamed

FOLDER = Path(__file__).with_name("format_3")
Z = WALK[:, 0] + WHITE[:, 0]
SIZE = 1 + T // 20 % 3
# Each state's spec, its record, and how many of the samples it holds.
STATES = {
    "tracks": (
        {"model": LEVEL},
        {"z": SIZE * Z, "t": T % 20, "track": T // 20, "scale": SIZE},
        2010,
    ),
    "jumps": ({"model": LEVEL, "moments": True}, {"z": Z + 30 * (T // 500)}, 2200),
    "inputs": (
        {"model": LEVEL | {"G": [[1]], "input_acts": "after"}, "thinning": 3},
        {"z": Z + WHITE[:, 1].cumsum() - WHITE[:, 1], "u": WHITE[:, 1]},
        2000,
    ),
}


@pytest.mark.parametrize("name", STATES)
def test_a_state_opens_knows_its_resends_and_goes_on(name):
    spec, record, count = STATES[name]
    estimator = Estimator.from_bytes((FOLDER / f"{name}.bin").read_bytes())

    for stop, new in ((count, 0), (COUNT, COUNT - count)):
        receipt = estimator.update(**rows(record, count - 30, stop))
        assert (receipt.accepted, receipt.duplicates, receipt.samples) == (new, 30, stop)

        # Later releases may choose other weights, so only the statistics are pinned.
        estimate, fresh = estimator.estimate(), streamed(spec, **rows(record, 0, stop))
        for got, wanted in zip(estimate.parameters, fresh.parameters, strict=True):
            assert got.value == pytest.approx(wanted.value, abs=0.2 * wanted.std_error)
            assert got.std_error == pytest.approx(wanted.std_error, rel=0.2)
        assert estimate.filter["Q"] == pytest.approx(fresh.filter["Q"], rel=0.1)
        kurtoses = [[shape.excess_kurtosis for shape in one.shapes] for one in (estimate, fresh)]
        np.testing.assert_allclose(*kurtoses, atol=0.1)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (spec, record, count) in STATES.items():
        if not (path := FOLDER / f"{name}.bin").exists():
            estimator = Estimator(spec)
            for start, stop in ((0, count - 10), (count - 10, count)):  # some stay in the inbox
                estimator.update(**rows(record, start, stop))
            path.write_bytes(estimator.to_bytes())
