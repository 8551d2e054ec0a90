"""The simulator, and the bound that its records are judged against."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kurtosis

from mdm_core.examples import Simulator, level, paper_examples, simulate, tracker, unknown_input
from tests.support import dense
from tests.support.baselines import variance_bound, written_out

EXAMPLES = [*paper_examples(), tracker(dt=0.1, q=1, r=9), level(q=0.01, r=1)]
each_example = pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)


@each_example
def test_batches_of_any_size_continue_one_record(example):
    simulator = Simulator(example, seed=3)
    batches = [simulator.take(count) for count in (1, 2, 700, 497)]

    for key, whole in simulate(example, 3, samples=1200).items():
        joined = np.concatenate([batch[key] for batch in batches])
        assert_allclose(joined, whole, atol=1e-12 * np.abs(whole).max())


@each_example
def test_residues_have_the_covariance_of_the_truth(example):
    record = dense.read(written_out(example), simulate(example, 0, samples=1500))
    squares = []
    for start in range(0, len(record), 5):
        value, covariances = dense.residue_covariances(record, start, 5)
        total = np.tensordot(example.truth, covariances, 1)
        squares.extend(value * np.linalg.solve(total, value))

    assert np.mean(squares) == pytest.approx(1, abs=4 * np.sqrt(2 / len(squares)))


@pytest.mark.parametrize(("noise", "excess"), [("gaussian", 0), ("laplace", 3)])
def test_noise_has_its_variance_and_tails(noise, excess):
    z = Simulator(level(q=1, r=1), 0, noise).take(200_000, truth=np.array([0, 4]))["z"]
    assert z.var() == pytest.approx(4, rel=0.02)
    assert kurtosis(z[:, 0]) == pytest.approx(excess, abs=0.3)


def test_the_unstable_example_can_run_on():
    assert np.abs(simulate(unknown_input(), 0, samples=50_000)["z"]).max() < 1e7


@each_example
def test_the_banded_bound_equals_the_dense_one(example):
    short = replace(example, samples=120)
    record = dense.read(written_out(short), simulate(short, 0))
    assert_allclose(variance_bound(short), np.diag(dense.bound(record, short.truth)), rtol=5e-3)
