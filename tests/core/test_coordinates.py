"""Latitude and longitude, range and bearing, and a sensor's own accuracy figure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import BatchError, Estimator, SpecError, fit
from tests.support.records import LEVEL, assert_near, codes, level, streamed, track, values

TRACKER = {"model": {"preset": "constant_velocity", "dt": 1}}
GEODETIC, POLAR = (TRACKER | {"coordinates": name} for name in ("geodetic", "polar"))
COUNT = 2000


def plane(q):
    return np.column_stack([track(np.ones(COUNT), q, 0.0, seed) for seed in (1, 2)])


def degrees_per_metre(latitude):
    """From the usual series for the length of a degree on WGS 84."""
    angle = np.radians(latitude)
    north = 111132.92 - 559.82 * np.cos(2 * angle) + 1.175 * np.cos(4 * angle)
    east = 111412.84 * np.cos(angle) - 93.5 * np.cos(3 * angle) + 0.118 * np.cos(5 * angle)
    return 1 / np.column_stack([north, east])


def flight():
    """Return metres, and the same 500 km as fixes that cross the date line at 70° north."""
    metres = plane(0.01) + np.arange(COUNT)[:, None] * [200.0, 150.0]
    path = [np.array([68.0, 178.0])]
    for step in np.diff(metres, axis=0):
        middle = path[-1][0] + step[0] / 2 / 111_500
        path.append(path[-1] + step * degrees_per_metre(middle)[0])
    noise = np.random.default_rng(0).normal(0, 1.5, (COUNT, 2))
    fixes = path + noise * degrees_per_metre(np.array(path)[:, 0])
    fixes[:, 1] = (fixes[:, 1] + 180) % 360 - 180
    return metres + noise, fixes


def test_fixes_give_what_their_metres_give_across_the_date_line():
    metres, fixes = flight()

    estimate = fit(GEODETIC, fixes)

    in_metres = fit({"model": TRACKER["model"] | {"axes": 2}}, metres)
    assert np.ptp(fixes[:, 1]) > 350
    assert_allclose(values(estimate), values(in_metres), rtol=1e-3)
    assert [(p.name, p.unit) for p in estimate.parameters[1:3]] == [
        ("q_east", "m²/s³"),
        ("r_north", "m²"),
    ]


def test_a_wild_fix_and_a_half_fix_cost_nothing_in_any_batching():
    _, fixes = flight()
    clean = streamed(GEODETIC, fixes)
    fixes[900], fixes[1200, 0] = 0.0, np.nan

    estimator = Estimator(GEODETIC)
    for rows in np.split(fixes, [5, 899, 900, 901, 1000]):
        estimator.update(rows)
        estimator = Estimator.from_bytes(estimator.to_bytes())

    assert_allclose(estimator.estimate().alpha, streamed(GEODETIC, fixes).alpha, rtol=1e-6)
    assert_allclose(estimator.estimate().alpha, clean.alpha, rtol=0.01)
    assert estimator.counters().outliers == 2


def radar(bearing_error):
    rng = np.random.default_rng(0)
    x, y = (plane(1e-5) + [-3000, -1000] + np.arange(COUNT)[:, None] * [0, 1.0]).T
    bearing = np.arctan2(y, x) + rng.normal(0, bearing_error, COUNT)
    distance = np.hypot(x, y) + rng.normal(0, 5, COUNT)
    return np.column_stack([distance, (bearing + np.pi) % (2 * np.pi) - np.pi])


@pytest.mark.parametrize(("unit", "scale"), [("rad", 1.0), ("deg", 180 / np.pi)])
def test_a_radar_whose_bearing_wraps_has_a_variance_for_each_reading(unit, scale):
    z = radar(0.005)

    estimate = streamed(POLAR | {"angle_unit": unit}, z * [1, scale])

    assert np.ptp(z[:, 1]) > 6
    assert [p.name for p in estimate.parameters] == ["q_x", "q_y", "r_range", "r_bearing"]
    assert_near(estimate, [1e-5, 1e-5, 25, (0.005 * scale) ** 2])
    assert_allclose(estimate.filter["R"], estimate.R)
    assert "model_mismatch" not in codes(estimate)


def test_a_bearing_too_coarse_to_convert_is_warned_of():
    estimate = streamed(POLAR, radar(0.06))

    assert estimate.R[0, 0] > 1.5 * 25
    assert "model_mismatch" in codes(estimate)


@pytest.mark.parametrize("spec", [LEVEL, LEVEL | {"method": "ordinary", "window": 4}])
def test_sigma_is_a_samples_own_D(spec):
    sigma = np.random.default_rng(3).uniform(0.5, 4, COUNT)
    z = level(COUNT, r=2 * sigma**2)

    estimate = streamed(spec, z, sigma=sigma)

    assert_allclose(estimate.alpha, streamed(spec, z, D=sigma[:, None, None]).alpha, rtol=1e-6)
    assert_near(estimate, [0.1, 2])


def test_sigma_may_differ_by_reading_and_be_absent_with_it():
    sigma = np.random.default_rng(3).uniform(0.5, 4, (COUNT, 2))
    z = np.column_stack(
        [level(COUNT, r=r * sigma[:, c] ** 2, seed=c) for c, r in enumerate([1, 3])]
    )
    z[7, 1] = sigma[7, 1] = np.nan

    estimate = fit({"model": {"preset": "level", "axes": 2}}, z, sigma=sigma)

    assert_near(estimate, [0.1, 0.1, 1, 3])


@pytest.mark.parametrize(
    ("spec", "batch", "words"),
    [
        (GEODETIC, {"z": [[151.2, -33.9]]}, "151.2 is not a latitude"),
        (POLAR, {"z": [[1, 2]], "D": [np.eye(2)]}, "supply their own"),
        (LEVEL, {"z": [1, 2], "sigma": [1, 0]}, r"sigma\[1\]: is 0"),
        (LEVEL, {"z": [1, 2], "sigma": [1, 2, 3]}, "one figure for each sample"),
    ],
)
def test_a_batch_that_cannot_be_meant_is_refused(spec, batch, words):
    with pytest.raises(BatchError, match=words):
        Estimator(spec).update(**batch)


def test_coordinates_need_their_channels():
    with pytest.raises(SpecError, match="range and bearing, but the model has 1"):
        Estimator(LEVEL | {"coordinates": "polar"})
