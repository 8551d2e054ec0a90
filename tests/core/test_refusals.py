"""Bad specs and batches get an error that names the field, and change nothing."""

import json
import re

import numpy as np
import pytest

from mdm_core import Batch, BatchError, Estimator, MdmError, Spec, SpecError
from tests.support.records import LEVEL, level

MODEL = LEVEL["model"]
TWO = {"F": [[1, 0], [0, 1]], "H": [[1, 0], [0, 1]]}


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ([], "spec: must be a JSON object"),
        ({}, "model: Field required"),
        (LEVEL | {"windw": 3}, "windw: unknown field"),
        ({"model": MODEL | {"Q": [[1]]}}, "model.Q: unknown field"),
        (LEVEL | {"noise": [{"Q": [[1]], "value": 1}]}, "noise[0].value: unknown field"),
        (LEVEL | {"noise": {"Q": "dense"}}, "noise.Q"),
        ({"model": {"F": [[1]]}}, "H is missing"),
        ({"model": MODEL | {"A": [[0]]}}, "exactly one of"),
        ({"model": MODEL | {"F": [1]}}, "model.F: a matrix is a list of rows"),
        ({"model": MODEL | {"F": [[1, 2]]}}, "model.F: has shape (1, 2)"),
        ({"model": MODEL | {"H": [[1, 2]]}}, "model.H: has shape (1, 2)"),
        ({"model": MODEL | {"F": [[1, 2], [3]]}}, "rows differ"),
        ({"model": MODEL | {"F": [[float("inf")]]}}, "finite"),
        ({"model": MODEL | {"F": [[1e200]]}}, "too large to square"),
        ({"model": MODEL | {"F": [[True]]}}, "model.F[0][0]"),
        ({"model": MODEL | {"input": "unknown"}}, "needs G"),
        ({"model": {"F": np.eye(65), "H": np.ones((1, 65))}}, "limit"),
        ({"model": {"preset": "level", "H": [[1]]}}, "H does not go with the preset"),
        ({"model": {"preset": "level"}, "channels": ["a", "b"]}, "model.axes"),
        ({"model": TWO, "channels": ["a", "a"]}, "stands twice"),
        ({"model": TWO, "noise": [{"Q": [[1, 2], [0, 1]]}]}, "noise[0].Q: is not symmetric"),
        ({"model": TWO, "noise": [{"R": [[1]]}]}, "noise[0].R: has shape (1, 1)"),
        ({"model": TWO, "noise": [{"R": [[0, 1], [1, 0]]}]}, "positive definite"),
        (LEVEL | {"noise": [{"Q": [[1]]}, {"R": [[1]], "known": -1}]}, "negative"),
        (LEVEL | {"noise": [{"R": [[1]], "known": 1}]}, "every parameter is known"),
        (LEVEL | {"angles": ["yaw"]}, "'yaw' is not a channel"),
        (LEVEL | {"window": 0}, "window:"),
        (LEVEL | {"window": 1}, "L = 3"),
        ({"model": {"preset": "constant_velocity"}, "window": 2}, "L = 4"),
        (LEVEL | {"method": "ordinary", "window": "unbounded"}, 'needs the method "efficient"'),
        (LEVEL | {"method": "weighted"}, "/v1/fit"),
        ({"model": {"preset": "clock_ensemble", "clocks": 9}, "window": 256}, "size limit"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(spec, words):
    with pytest.raises(SpecError, match=re.escape(words)):
        Estimator(spec)


ROWS = [[1.0, 2.0], [3.0, 4.0]]
EYES = [np.eye(2)] * 2


@pytest.mark.parametrize(
    ("batch", "words"),
    [
        ([1, 2], "must be a JSON object"),
        ({}, "z: missing"),
        ({"z": ROWS, "time": [1, 2]}, "time: unknown field"),
        ({"z": [1, 2, 3]}, "z: has shape (3,), but the model has 2 channels"),
        ({"z": [[1, 2], [3]]}, "rows differ"),
        ({"z": [[1, 2], [3, np.inf]]}, "z[1][1]: is infinite"),
        ({"z": [[1, 2], [1e200, 4]]}, "z[1][0]: 1e+200 is too large to square"),
        ({"z": [[1, 10**400]]}, "too large"),
        ({"z": [[1, True]]}, "True is not a number"),
        ({"z": [[1, "2"]]}, "'2' is not a number"),
        ({"z": [[1, {}]]}, "is not a number"),
        ({"z": np.array([[1j, 2]])}, "is not a number"),
        ({"z": [[[[[[1]]]]]]}, "nested too deeply"),
        ({"z": ROWS, "t": [1]}, "t: has 1 stamps for 2 samples"),
        ({"z": ROWS, "t": [1, None]}, "None is not a time"),
        ({"z": ROWS, "t": ["today", "2024-13-01T00:00:00Z"]}, "RFC 3339"),
        ({"z": ROWS, "t": [1.7e12, 1.8e12]}, "time_unit"),
        ({"z": ROWS, "t": [1, 2], "time_unit": "h"}, "time_unit: 'h'"),
        ({"z": ROWS, "seq": -1}, "seq: -1"),
        ({"z": ROWS, "seq": 1.5}, "seq: 1.5"),
        ({"z": ROWS, "u": [1, 2]}, "it has no G"),
        ({"z": ROWS, "G": EYES}, "u: missing"),
        ({"z": ROWS, "G": EYES, "u": [[1, 2], [3]]}, "u[1]: has 1 values, but needs 2"),
        ({"z": ROWS, "G": EYES, "u": [[1, 2], [3, None]]}, "u[1][1]: is null"),
        ({"z": ROWS, "F": np.eye(2)}, "F: has shape (2, 2)"),
        ({"z": ROWS, "F": 1}, "F: has shape ()"),
        ({"z": ROWS, "F": EYES[:1]}, "F: has 1 entries for 2 samples"),
        ({"z": ROWS, "F": [np.eye(2), np.eye(3)]}, "F[1]: has 3 rows, but needs 2"),
        ({"z": [[1]], "H": [[[1, 0]]]}, "both H and D"),
        ({"z": [[1, 2]], "H": [[[1, 0]]], "D": [[[1, 0]]]}, "H[0]: has 1 rows, but needs 2"),
    ],
)
def test_a_bad_batch_is_refused_with_its_cause_and_changes_nothing(batch, words):
    estimator = Estimator({"model": TWO})
    estimator.update(level(40).reshape(-1, 2))
    before = estimator.to_bytes()

    with pytest.raises(BatchError, match=re.escape(words)):
        estimator.apply(Batch.parse(batch))

    assert estimator.to_bytes() == before


@pytest.mark.parametrize(("spec", "dt"), [(LEVEL, 2.0), ({"model": {"preset": "level"}}, -1.0)])
def test_an_interval_that_makes_no_sense_is_refused(spec, dt):
    with pytest.raises(MdmError, match="dt:"):
        Estimator(spec).estimate(dt=dt)


def test_specs_that_differ_only_in_defaults_are_equal():
    spelled = LEVEL | {"method": "efficient", "outliers": "reject", "noise": {"Q": "diagonal"}}

    assert Spec.parse(spelled).to_dict() == Spec.parse(LEVEL).to_dict()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_extreme_numbers_give_json_numbers_or_nulls(seed):
    """Wild scales in model and data may leave nothing to say, but never NaN or a crash."""
    rng = np.random.default_rng(seed)

    def wild(*shape):
        return rng.normal(size=shape) * 10.0 ** rng.choice([0, 0, 0, -45, 45, -200], shape)

    n, m = rng.integers(1, 4, 2)
    spec = {
        "model": {rng.choice(["F", "A"]): wild(n, n), "H": wild(m, n)},
        "noise": {"Q": str(rng.choice(["diagonal", "full"]))},
    } | [{}, {"window": 6}, {"method": "ordinary"}, {"half_life": 10}][seed % 4]
    estimator = Estimator(spec)
    estimator.update(
        wild(300, m) if seed % 3 else rng.normal(size=(300, m)) * 10.0 ** rng.integers(-170, 49)
    )

    assert json.dumps(estimator.estimate().to_dict(), allow_nan=False)
