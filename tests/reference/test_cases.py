"""Published numbers: the stored cases and the Nile. They check the references as well."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import nile

from mdm_core import fit
from mdm_core.examples import paper_examples, simulate
from tests.support import dense
from tests.support.baselines import statsmodels_fit

CASES = Path(__file__).parent.parent / "cases"
NAMES = sorted(path.stem for path in CASES.glob("*.json"))


def load(name, method):
    """Return a case's spec for a method, its batch, and what is expected."""
    case = json.loads((CASES / f"{name}.json").read_text())
    expected = case["expected"][method]
    settings = {"method": method, "window": expected["window"], "outliers": "keep"}
    return case["spec"] | settings, case["batch"], expected


@pytest.mark.parametrize("name", NAMES)
def test_efficient_fit_reaches_the_stored_likelihood_optimum(name):
    spec, batch, expected = load(name, "efficient")
    # The clocks' readings are 1e13 times their noise, which leaves three digits.
    tolerance = 1e-2 if name == "clock_ensemble" else 1e-4
    assert_allclose(fit(spec, **batch).alpha, expected["alpha"], rtol=tolerance)


@pytest.mark.parametrize("name", ["scalar_ltv", "rank_deficient_weights"])
def test_weighted_fit_gives_the_stored_estimate_and_covariance(name):
    spec, batch, expected = load(name, "weighted")
    estimate = fit(spec, **batch)
    assert_allclose(estimate.alpha, expected["alpha"], rtol=1e-6)
    assert_allclose(estimate.covariance, expected["covariance"], rtol=1e-6)


def test_the_nile_gives_the_textbook_values():
    estimate = fit({"model": {"preset": "level"}}, nile.load().data["volume"].to_numpy())
    assert_allclose(estimate.alpha, [1469.18, 15098.5], rtol=1e-5)


def test_the_dense_references_give_the_stored_values():
    spec, batch, expected = load("rank_deficient_weights", "weighted")
    record = dense.read(spec, batch)
    first = dense.ordinary(record, expected["window"])
    alpha, covariance = dense.weighted(record, expected["window"], first)

    assert_allclose(first, load("rank_deficient_weights", "ordinary")[2]["alpha"], rtol=1e-8)
    assert_allclose(alpha, expected["alpha"], rtol=1e-6)
    assert_allclose(covariance, expected["covariance"], rtol=1e-6)
    optimum = load("rank_deficient_weights", "efficient")[2]["alpha"]
    assert_allclose(dense.restricted_ml(record, first), optimum, rtol=1e-4)


@pytest.mark.parametrize("example", paper_examples(), ids=lambda example: example.name)
def test_the_examples_are_the_models_of_the_stored_cases(example):
    spec, batch, _ = load(example.name, "efficient")
    simulated = simulate(example, 0)

    assert example.spec == {"model": spec["model"], "noise": spec["noise"]}
    assert simulated.keys() == batch.keys()
    for key in batch.keys() - {"z"}:
        assert_allclose(simulated[key], batch[key], atol=1e-12)


@pytest.mark.parametrize("example", paper_examples(), ids=lambda example: example.name)
def test_the_statsmodels_baseline_finds_the_stored_optimum(example):
    _, batch, expected = load(example.name, "efficient")
    found = statsmodels_fit(example, {key: np.array(value) for key, value in batch.items()})
    assert_allclose(found / example.truth, expected["alpha"] / example.truth, atol=0.01)
