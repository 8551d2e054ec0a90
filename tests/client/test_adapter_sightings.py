"""The adapter with landmarks, errors that last, and several updates in a step."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose

from benchmarks.accuracy import truth
from mdm_client import Client, ConflictError, FilterAdapter, InvalidError

RARELY = 3600


@pytest.fixture
def client(service_url):
    with Client(service_url, retries=0, timeout=120) as client:
        yield client


def odometer(client, stream, samples, lasting, **options):
    """Return the closed adapter, and the RMS error and NEES of the second half."""
    states, z, u = truth.simulate("odometer", 0, samples, lasting)
    kf, seen = ExtendedKalmanFilter(1, 1), []
    kf.B = np.array([[0.1]])
    with FilterAdapter(kf, client, stream, noise_on="input", Q=3, interval=RARELY, **options) as a:
        for k in range(samples):
            a.predict(u=u[k : k + 1, None])
            a.update(z[k] + 7, lambda x, at: np.eye(1), lambda x, at: x + at, context=7, source="A")
            seen.append([kf.x.item() - states[k, 0], kf.P.item()])
            if k % 100 == 99:
                a.sync()
    errors, variances = np.array(seen[samples // 2 :]).T
    return a, np.sqrt(np.mean(errors**2)), np.mean(errors**2 / variances)


def test_a_running_filter_finds_that_errors_last(client, stream):
    adapter, error, nees = odometer(client, stream, 2600, lasting=10)
    _, plain_error, plain_nees = odometer(client, stream + "-1", 800, 10, spec={"thinning": 1})

    assert adapter.thinning == adapter.estimate.pinned["thinning"] >= 8
    assert error < 0.7 * plain_error
    assert 0.3 < nees < 3 < plain_nees / 10


def test_a_pinned_thinning_goes_to_the_stream_and_multiplies_R(client, stream):
    adapter, _, _ = odometer(client, stream, 700, lasting=2, spec={"thinning": 4})

    served = client.estimate(stream)
    assert_allclose(adapter.R, 4 * served.R)
    assert_allclose(adapter.R, served.filter["R"])
    with pytest.raises(ConflictError, match="has a thinning of 4"):
        odometer(client, stream, 100, lasting=2)


def test_an_unscented_filter_takes_two_updates_in_a_step_as_a_linear_one_does(client, stream):
    points, rng = MerweScaledSigmaPoints(1, 0.1, 2, 0), np.random.default_rng(0)
    kf = UnscentedKalmanFilter(1, 1, 1.0, lambda x, at: at - x, lambda x, dt: x, points)
    x, P = 0.0, 1.0

    with FilterAdapter(kf, client, stream, Q=1, R=0.01, interval=RARELY) as adapter:
        for k, position in enumerate(rng.normal(size=200).cumsum()):
            adapter.predict()
            P += adapter.Q.item()
            for landmark in (3, 9):
                z = landmark - position + 0.1 * rng.normal()
                adapter.update(z, context=landmark, source=landmark)
                gain = P / (P + adapter.R.item())
                x, P = x + gain * (landmark - z - x), (1 - gain) * P
            if k % 50 == 49:
                adapter.sync()
        with pytest.raises(InvalidError, match="source"):
            adapter.update(0.0, context=3, source=[1, 2])

    assert_allclose([kf.x.item(), kf.P.item()], [x, P], rtol=1e-6)
    assert_allclose([adapter.Q.item(), adapter.R.item()], [1, 0.01], rtol=0.3)
