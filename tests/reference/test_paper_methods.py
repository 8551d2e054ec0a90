"""The ordinary and the weighted MDM against the paper's dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator, SpecError, fit
from tests.support import dense
from tests.support.random_models import KINDS, problem, values, with_known


@pytest.mark.parametrize("longer", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_equals_the_kronecker_form(kind, longer):
    case = problem(kind, seed=longer, samples=300)
    spec = case.using(method="ordinary", window=case.window + longer)
    expected = dense.ordinary(dense.read(spec, case.batch), spec["window"])

    estimator = Estimator(spec)
    for part in (slice(1), slice(1, 70), slice(70, None)):
        estimator.update(**{key: value[part] for key, value in case.batch.items()})

    assert_allclose(estimator.estimate().alpha, expected, atol=1e-8)
    assert_allclose(fit(spec, **case.batch).alpha, expected, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_weighted_equals_the_pseudo_inverse_formula(kind):
    case = problem(kind, seed=1, samples=70)
    first = values(fit(case.using(method="ordinary", window=case.window), **case.batch))
    expected, _ = dense.weighted(dense.read(case.spec, case.batch), case.window, first)

    estimate = fit(case.using(method="weighted", window=case.window), **case.batch)

    # A singular R is met as a limit. In ragged records, three readings can share two noises.
    tolerance = 1e-7 if first.min() > 0 and kind != "ragged" else 1e-2
    assert_allclose(estimate.alpha, expected, atol=tolerance)


def test_known_parameters_are_held_in_both_steps():
    case, known = problem("varying", seed=2, samples=70), {2: 1.25}
    record, spec = dense.read(case.spec, case.batch), with_known(case.using(window=3), known)

    first = fit(spec | {"method": "ordinary"}, **case.batch)
    second = fit(spec | {"method": "weighted"}, **case.batch)

    assert_allclose(first.alpha, dense.ordinary(record, 3, known), atol=1e-8)
    assert_allclose(second.alpha, dense.weighted(record, 3, values(first), known)[0], atol=1e-7)


def test_weighted_obeys_the_constraints_of_a_singular_first_estimate():
    """Two sensors, of which one is exact: without process noise, 𝒫 has a null space."""
    spec = {
        "model": {"F": [[1]], "G": [[1]], "H": [[1], [1]]},
        "noise": [{"Q": [[1]]}, {"R": [[1, 0], [0, 0]]}, {"R": [[0, 0], [0, 1]]}],
        "window": 3,
    }
    rng = np.random.default_rng(4)
    u = rng.normal(size=(60, 1))
    z = np.cumsum(u, axis=0) + rng.normal(size=(60, 2)) * [1, 0]
    record = dense.read(spec, {"z": z, "u": u})

    estimate = fit(spec | {"method": "weighted"}, z, u=u)

    assert_allclose(estimate.alpha, dense.weighted(record, 3, np.array([0, 1, 0]))[0], atol=0.01)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("truth", [[1, 1, 1, 1], [1, 0, 0, 0]])
def test_weighted_has_no_scale_of_its_own(truth, scale):
    case = problem("constant", seed=0, samples=200, truth=truth)
    spec, z = case.using(method="weighted", window=3), np.array(case.batch["z"])
    assert_allclose(fit(spec, z * scale).alpha / scale**2, fit(spec, z).alpha, atol=1e-6)


def test_weighted_estimates_r_when_the_unknown_input_hides_q():
    model = {"F": [[0.9]], "G": [[1]], "H": [[1], [2]], "input": "unknown"}
    spec = {"model": model, "noise": {"R": "scalar"}, "method": "weighted", "window": 3}
    rng = np.random.default_rng(0)
    z = rng.normal(scale=100, size=(2000, 1)) * [1, 2] + rng.normal(scale=2, size=(2000, 2))

    q, r = fit(spec, z).parameters

    assert not q.identifiable
    assert r.value == pytest.approx(np.mean((z @ [2, -1]) ** 2) / 5, rel=1e-3)


def test_weighted_error_bars_do_not_trust_a_poor_first_estimate():
    """The paper's covariance is near zero when the first step leaves almost no noise."""
    rng = np.random.default_rng(0)
    z = np.cumsum(rng.normal(scale=100, size=(1000, 1)), axis=0) + rng.normal(size=(1000, 3))
    spec = {"model": {"F": [[1]], "H": [[1], [1], [1]]}, "method": "weighted"}

    estimate = fit(spec, z)

    errors = np.sqrt(np.diag(estimate.covariance))
    assert np.all(np.abs(estimate.alpha - [1e4, 1, 1, 1]) < 4 * errors)
    assert np.all(errors[1:] < 0.2)


def test_weighted_starts_afresh_after_a_jump_of_the_clock():
    z = np.random.default_rng(0).normal(size=(2, 300)).cumsum(axis=1)
    spec = {"model": {"preset": "level", "dt": 1}, "method": "weighted", "window": 4}
    t = np.concatenate([1e9 + np.arange(300), np.arange(300)])
    near, far = (fit(spec, np.append(z[0], z[1] + offset), t=t) for offset in (0, 1e4))
    assert_allclose(far.alpha, near.alpha, atol=1e-8)


def test_weighted_refuses_a_window_whose_cost_is_out_of_reach():
    spec = {"model": {"preset": "level"}, "method": "weighted", "window": 200}
    with pytest.raises(SpecError, match=r"limit of 2500.*efficient"):
        fit(spec, np.random.default_rng(0).normal(size=400))
