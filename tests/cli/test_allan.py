"""The Allan curves of a model given by matrices, against the closed forms and the definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import Batch, Spec, fit
from service.cli.output.allan import curves, model_deviation

DT = 0.5


@pytest.mark.parametrize("integrated", [True, False])
def test_batches_of_any_size_give_the_overlapping_allan_deviation(integrated):
    z = 1e3 + np.random.default_rng(8).normal(size=20_000)
    model = {"F": [[1, DT], [0, 1]], "H": [[1, 0]]} if integrated else {"F": [[1]], "H": [[1]]}
    spec = Spec.parse({"model": model | {"dt": DT}})
    batches = [Batch(part[:, None]) for part in np.split(z, [1, 4, 777, 9001])]

    (curve,) = curves(spec, fit(spec, z), batches, 1)

    phase = z if integrated else np.cumsum(z - 1e3) * DT
    for tau, deviation in list(zip(curve["tau"], curve["deviation"], strict=True))[:7]:
        m = round(tau / DT)
        second = phase[2 * m :] - 2 * phase[m:-m] + phase[: -2 * m]
        assert_allclose(deviation, np.sqrt(np.mean(second**2) / 2) / tau, 0.01 if m <= 8 else 0.06)
    assert_allclose(curve["model"][:5], curve["deviation"][:5], rtol=0.06)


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
