"""The compiled pieces against NumPy and SciPy, and the short cuts of a fit against the long way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.signal import lfilter

from mdm_core import Batch, fit, fit_batches
from mdm_core._fit.passes import converge
from mdm_core._fit.record import Record
from mdm_core._plan import plan_for
from mdm_core._sums.least_squares import solve
from mdm_core._sums.pivoting import nearest_signed

LEVEL = {"model": {"preset": "level", "dt": 1}}


def walk(seed, count, q, axes=1):
    rng = np.random.default_rng(seed)
    return np.sqrt(q) * rng.normal(size=(count, axes)).cumsum(0) + rng.normal(size=(count, axes))


def iterate(spec, z, **options):
    return converge(Record(plan_for(spec), lambda: [Batch(z)], keep_samples=True), None, **options)


def problems():
    """Roots of matrices of every rank, with columns of very different sizes."""
    rng = np.random.default_rng(0)
    for p in (1, 2, 3, 6, 12):
        for rank in range(1, p + 2):
            size = 10.0 ** rng.uniform(-20, 20, p)
            yield rng.normal(size=(rank, p)) * size, rng.normal(size=p) / size


def test_solve_gives_the_shortest_solution_and_the_null_space():
    for root, alpha in problems():
        gram, size = root.T @ root, np.linalg.norm(root, axis=0)
        solution = solve(gram, gram @ alpha, np.full(len(alpha), np.nan))
        shortest = np.linalg.pinv(root / size) @ root @ alpha
        assert_allclose(solution.raw * size, shortest, atol=1e-7)
        assert solution.null_space.shape[1] == max(len(alpha) - len(root), 0)
        assert_allclose(root @ solution.null_space, 0, atol=1e-8)


def test_the_nearest_signed_point_is_as_near_as_scipys():
    for root, raw in problems():
        p, size = len(raw), np.linalg.norm(root, axis=0)
        sign, x = (-1.0) ** np.arange(p), raw.copy()
        nearest_signed(x, root.T @ root, sign, np.empty((p + 1, p + 1)), np.empty(p, bool))
        assert (sign * x >= 0).all()
        least = nnls(root / size * sign, root @ raw)[1]
        assert np.linalg.norm(root @ (x - raw)) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(("preset", "order"), [("level", 1), ("constant_velocity", 2)])
def test_the_deviance_is_that_of_the_readings_given_the_first_three(preset, order):
    z = walk(0, 60, 0.3)
    (one,) = iterate({"model": {"preset": preset, "dt": 1}}, z)
    q, r = one.design.weights

    def dense(count):
        low, high = (f.outer(*[np.arange(count)] * 2) for f in (np.minimum, np.maximum))
        motion = low if order == 1 else low**2 * (3 * high - low) / 6
        rows = np.diff(np.eye(count), order, axis=0)
        covariance, residue = rows @ (q * motion + r * np.eye(count)) @ rows.T, rows @ z[:count, 0]
        return np.linalg.slogdet(covariance)[1] + residue @ np.linalg.solve(covariance, residue)

    assert one.tally.deviance == pytest.approx(dense(60) - dense(3), rel=1e-7)


def test_the_gain_of_a_state_without_noise_goes_on_falling():
    z = walk(1, 3000, 0)
    (one,) = iterate({"model": {"preset": "static", "dt": 1}}, z)
    assert one.tally.filter.x[0] == pytest.approx(z.mean(), abs=1e-10)
    assert one.tally.filter.P.sum() == pytest.approx(1 / len(z))


@pytest.mark.parametrize("q", [0, 0.0025, 10])
def test_a_long_fit_ends_where_a_cold_start_does(q):
    z = walk(2, 30_000, q)
    estimate = fit(LEVEL, z)
    (cold,) = iterate(LEVEL, z, start=np.array([5.0, 1e-3]))
    distance = np.abs([p.value for p in estimate.parameters] - cold.design.weights)
    assert (distance < 0.02 * np.sqrt(estimate.covariance.diagonal())).all()


def test_axes_side_by_side_and_in_batches_equal_each_alone():
    z, passes = walk(3, 200_000, 0.01, axes=3), []
    spec = {"model": LEVEL["model"] | {"axes": 3}}
    together, _ = fit_batches(
        spec, lambda: map(Batch, np.array_split(z, 23)), on_pass=lambda: passes.append(1)
    )
    alone = [fit(LEVEL, column) for column in z.T]
    assert_allclose(np.sort(together.alpha), np.sort([e.alpha for e in alone], None), rtol=1e-12)
    assert len(passes) <= 5


def test_a_long_fit_of_a_wrong_model_still_converges():
    """Scoring then creeps, and short steps are no sign of being near."""
    z = lfilter([1], [1, -0.3], walk(4, 100_000, 1e-4)[:, 0])
    estimate = fit(LEVEL, z)
    (again,) = iterate(LEVEL, z, start=estimate.alpha * [3, 1])
    distance = np.abs(estimate.alpha - again.design.weights)
    assert (distance < 0.2 * np.sqrt(estimate.covariance.diagonal())).all()
    assert "model_mismatch" in [warning.code for warning in estimate.warnings]
