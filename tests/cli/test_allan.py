"""The plot's two Allan deviations against the definition and the closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from service.cli.output.allan import AllanSums, model_deviation

DT = 0.5


@pytest.mark.parametrize("integrated", [True, False])
def test_batches_of_any_size_give_the_overlapping_allan_deviation(integrated):
    z = 1e3 + np.random.default_rng(8).normal(size=20_000)
    seconds, sums = DT * np.arange(len(z)), AllanSums(integrated)

    for rows in np.split(np.arange(len(z)), [1, 4, 777, 9001]):
        sums.add(seconds[rows], z[rows])

    phase = z if integrated else np.cumsum(z - 1e3) * DT
    for tau, deviation in list(zip(*sums.deviation(), strict=True))[:7]:
        m = round(tau / DT)
        second = phase[2 * m :] - 2 * phase[m:-m] + phase[: -2 * m]
        assert_allclose(deviation, np.sqrt(np.mean(second**2) / 2) / tau, 1e-9 if m <= 8 else 0.06)


def test_a_clock_model_gives_the_three_power_laws():
    q1, q2, r = 2e-22, 3e-28, 5e-20
    Q = q1 * np.diag([DT, 0]) + q2 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])

    tau, deviation = model_deviation(np.array([[1, DT], [0, 1]]), Q, np.eye(2)[0], r, DT, 20)

    assert_allclose(deviation**2, 3 * r / tau**2 + q1 / tau + q2 * tau / 3, rtol=1e-9)


def test_a_level_model_gives_white_noise_on_a_random_walk():
    q, r = 1e-4, 2.0

    tau, deviation = model_deviation(np.eye(1), q * DT * np.eye(1), np.ones(1), r, DT, 20)

    m = tau / DT
    assert_allclose(deviation**2, r / m + q * DT * (2 * m**2 + 1) / (6 * m), rtol=1e-9)
