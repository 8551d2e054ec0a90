"""A spec that changes while the data is kept."""

import numpy as np
import pytest

from mdm_core import Estimator, SpecError
from tests.support.records import LEVEL, level, values

PAIR = {"model": {"preset": "level", "axes": 2}, "channels": ["a", "b"], "angles": ["b"]}
NAMED = LEVEL | {"noise": [{"Q": [[1]]}, {"R": [[1]], "name": "sensor"}]}


def fed(spec, count=310):
    estimator = Estimator(spec)
    z = np.column_stack([level(count, seed=k) / 10 for k in range(len(estimator.channels))])
    estimator.update(z[:-10], t=np.arange(count - 10))
    estimator.update(z[-10:], t=np.arange(count - 10, count))
    return estimator


@pytest.mark.parametrize(
    ("spec", "change", "names"),
    [
        (PAIR, {"channels": ["b", "c"]}, ["q_b", "q_c", "r_b", "r_c"]),
        (PAIR, {"channels": None}, ["q_z1", "q_z2", "r_z1", "r_z2"]),
        (PAIR, {"expire_after": 60, "lateness": 2, "angles": [1]}, ["q_a", "q_b", "r_a", "r_b"]),
        (NAMED, {"noise": [{"Q": [[1]], "name": "w"}, {"R": [[1]], "name": "v"}]}, ["w", "v"]),
        (LEVEL, {"states": ["height"]}, ["q", "r"]),
    ],
)
def test_names_change_and_the_numbers_stay(spec, change, names):
    estimator = fed(spec)

    estimator.reconfigure(spec | change)
    estimate = Estimator.from_bytes(estimator.to_bytes()).estimate()

    assert [parameter.name for parameter in estimate.parameters] == names
    assert (values(estimate) == values(fed(spec).estimate())).all()


def test_an_angle_stays_with_its_channel():
    estimator = fed(PAIR)

    estimator.reconfigure(PAIR | {"channels": ["b", "heading"]})

    assert estimator.spec.angles == ["heading"]


@pytest.mark.parametrize("half_life", [100, "auto"])
def test_a_new_half_life_holds_from_then_on(half_life):
    z = level(23_000, r=np.repeat([1.0, 9.0], [20_000, 3000]))
    estimator, unchanged = Estimator(LEVEL), Estimator(LEVEL)
    estimator.update(z[:20_000])

    estimator.reconfigure(LEVEL | {"half_life": half_life})
    estimator.update(z[20_000:])

    assert (estimator.spec.half_life, estimator.samples) == (half_life, 23_000)
    if half_life != "auto":
        unchanged.update(z)
        assert unchanged.estimate().R[0, 0] < 3 < 6 < estimator.estimate().R[0, 0] < 12


@pytest.mark.parametrize(
    ("spec", "change"),
    [
        (PAIR, {"model": {"preset": "constant_velocity", "axes": 2}}),
        (PAIR, {"angles": ["a"]}),
        (PAIR, {"angles": None}),
        (PAIR, {"channels": ["a"]}),
        (PAIR, {"window": 5}),
        (PAIR, {"outliers": "keep"}),
        (PAIR, {"half_life": 1}),
        (NAMED, {"noise": [{"Q": [[2]]}, {"R": [[1]]}]}),
    ],
)
def test_any_other_change_is_refused_by_name(spec, change):
    estimator = fed(spec)
    before = estimator.to_bytes()

    with pytest.raises(SpecError, match=f"^{next(iter(change))}"):
        estimator.reconfigure(spec | change)

    assert estimator.to_bytes() == before
