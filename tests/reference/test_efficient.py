"""The efficient method against dense restricted maximum likelihood, and against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Estimator, fit
from mdm_core.examples import level, simulate, tracker
from tests.support import dense
from tests.support.baselines import statsmodels_fit
from tests.support.random_models import KINDS, problem, values, with_known


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_fit_maximises_the_restricted_likelihood(kind, seed):
    case = problem(kind, seed, samples=120)
    optimum = dense.restricted_ml(dense.read(case.spec, case.batch), case.truth)
    assert_allclose(values(fit(case.using(), **case.batch)), optimum, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("truth", [[0, 1, 1, 1], [0, 0, 1, 1], [1, 1, 0, 1], [1, 1, 0, 0]])
def test_fit_finds_an_optimum_on_the_boundary(truth, seed):
    case = problem("constant", seed, samples=100, truth=truth)
    optimum = dense.restricted_ml(dense.read(case.spec, case.batch), np.ones(4))
    assert_allclose(values(fit(case.using(), **case.batch)), optimum, atol=1e-3)


@pytest.mark.parametrize("known", [{0: 0.7}, {2: 3.0}, {1: 0.0, 3: 1.0}])
def test_fit_holds_known_parameters(known):
    case = problem("hidden", seed=0, samples=120)
    optimum = dense.restricted_ml(dense.read(case.spec, case.batch), case.truth, known)
    estimate = fit(with_known(case.using(), known), **case.batch)
    assert_allclose(values(estimate), optimum, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sliding_window_solves_its_own_dense_equations(kind):
    case = problem(kind, seed=2, samples=300)
    estimate = fit(case.using(window=case.window + 1), **case.batch)
    record = dense.read(case.spec, case.batch)
    sums = dense.efficient_sums(record, case.window + 1, values(estimate))
    assert_allclose(estimate.alpha, dense.solve(*sums), atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_ends_within_a_standard_error_of_the_fit(kind):
    case = problem(kind, seed=3, samples=2000)
    estimator = Estimator(case.spec)
    estimator.update(**case.batch)
    whole = fit(case.spec, **case.batch)
    errors = np.sqrt(np.diag(whole.covariance))

    assert np.all(np.abs(estimator.estimate().alpha - whole.alpha) < errors)
    assert np.all(np.abs(whole.alpha - case.truth) < 4 * errors)


@pytest.mark.parametrize("kind", ["varying", "hidden", "unknown_input"])
def test_standard_errors_are_near_the_bound_for_gaussian_noise(kind):
    case = problem(kind, seed=4, samples=300)
    estimate = fit(case.using(), **case.batch)
    bound = dense.bound(dense.read(case.spec, case.batch), values(estimate))
    assert_allclose(np.diag(estimate.covariance) ** 0.5, np.diag(bound) ** 0.5, rtol=0.25)


@pytest.mark.parametrize(
    "example",
    [level(1e-3, 1, 3000), level(10, 1, 3000), tracker(0.1, 1, 9, 3000), tracker(0.01, 1, 1, 8000)],
    ids=["slow level", "fast level", "10 Hz", "100 Hz"],
)
def test_fit_agrees_with_statsmodels(example):
    batch = simulate(example, 0)
    assert_allclose(fit(example.spec, **batch).alpha, statsmodels_fit(example, batch), rtol=2e-3)
