import threading

import httpx
import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

from mdm_client import Client, FilterAdapter, InvalidError, UnavailableError
from mdm_core import Estimator
from mdm_core.examples import simulate, tracker, unknown_input
from tests.support.servers import wait_for

TRACKER = tracker(0.1, 1.0, 9.0, 400)
Z = simulate(TRACKER, seed=1)["z"]
RARELY = 3600


@pytest.fixture
def client(service_url, network, stream):
    with Client(service_url, transport=network, retries=0, timeout=120) as client:
        client.create(stream, TRACKER.spec)
        yield client


@pytest.fixture
def kf():
    return KalmanFilter(dim_x=2, dim_z=1)


def test_values_arrive_in_the_background_and_only_the_loop_applies_them(client, stream, kf):
    with FilterAdapter(kf, client, stream, dt=0.5, interval=0.01) as adapter:
        for z in Z:
            adapter.observe(z)
        wait_for(lambda: adapter.estimate and adapter.estimate.samples == 400)
        adapter.apply()
        q, r = (parameter.value for parameter in adapter.estimate.parameters)
        assert_allclose(kf.Q, Q_continuous_white_noise(2, 0.5, q))
        assert_allclose(kf.R, [[r]])

        client.push(stream, Z[-1])
        wait_for(lambda: adapter.estimate.samples == 401)
        assert kf.R[0, 0] == r
        assert adapter.apply()
        assert not adapter.apply()


def test_the_loop_runs_on_while_a_request_hangs(client, network, stream, kf):
    hanging, release = threading.Event(), threading.Event()

    def hang(request):
        hanging.set()
        assert threading.current_thread() is not threading.main_thread()
        release.wait(120)

    network.fault = hang
    with FilterAdapter(kf, client, stream, interval=0.01) as adapter:
        hanging.wait(120)
        assert not any(adapter.observe(z) for z in Z)
        network.heal()
        release.set()

    assert client.estimate(stream).samples == 400


def test_the_last_good_values_outlast_an_outage_and_a_new_warm_up(client, network, stream, kf):
    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        assert not adapter.sync()
        assert kf.R == 1
        client.push(stream, Z)
        assert adapter.sync()
        good = kf.Q.copy(), kf.R.copy()

        network.cut()
        with pytest.raises(UnavailableError):
            adapter.sync()
        assert isinstance(adapter.error, UnavailableError)
        network.heal()
        client.reset(stream)
        assert not adapter.sync()

    assert adapter.error is None
    assert_array_equal(kf.Q, good[0])
    assert_array_equal(kf.R, good[1])


def test_an_overflow_is_counted_and_reaches_the_service_as_a_gap(
    client, network, stream, kf, caplog
):
    network.cut()
    with FilterAdapter(kf, client, stream, interval=RARELY, capacity=10) as adapter:
        wait_for(lambda: adapter.error)
        for z in Z[:15]:
            adapter.observe(z)
        network.heal()
        adapter.sync()
        adapter.observe(None)
        adapter.observe(Z[16])

    counters = client.describe(stream)["counters"]
    assert (adapter.dropped, counters["samples"], counters["missed"]) == (5, 11, 6)
    assert caplog.text.count("the buffer is full") == 1


@pytest.mark.parametrize(
    ("R", "usable"),
    [
        ([[1e-24, 0], [0, 1e10]], True),
        ([[1, 0], [0, 0]], False),
        ([[1, 2], [2, 4]], False),
        ([[1, 1 - 1e-13], [1 - 1e-13, 1]], False),
        ([[1, None], [None, 1]], False),
        (None, False),
    ],
)
def test_only_a_known_and_invertible_r_is_handed_over(client, network, stream, R, usable):
    estimator = Estimator({"model": {"preset": "level", "axes": 2, "dt": 1}})
    estimator.update(np.random.default_rng(0).normal(size=(100, 2)))
    reply = estimator.estimate().to_dict() | {"R": R, "Q": [[1, 0], [0, None]]}
    network.fault = lambda request: (
        httpx.Response(200, json=reply) if request.url.path.endswith("/estimate") else None
    )
    kf = KalmanFilter(dim_x=2, dim_z=2)

    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        adapter.sync()

    assert_array_equal(kf.R, R if usable else np.eye(2))
    assert_array_equal(kf.Q, np.eye(2))


def test_a_frozen_sensor_does_not_zero_r(client, stream, kf):
    client.push(stream, np.full(400, 23.0))

    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        adapter.sync()

    assert kf.R == 1


def test_noise_shaped_by_e_and_d_reaches_the_filter_in_its_own_coordinates(client, stream):
    example, kf = unknown_input(), KalmanFilter(dim_x=3, dim_z=3)
    client.create(stream + "-shaped", example.spec)
    client.push(stream + "-shaped", **simulate(example, seed=1))

    with FilterAdapter(kf, client, stream + "-shaped", interval=RARELY) as adapter:
        adapter.sync()

    values = [parameter.value for parameter in adapter.estimate.parameters]
    assert_allclose(kf.Q, np.tensordot(values, example.Q, 1))
    assert_allclose(kf.R, np.tensordot(values, example.R, 1))


def test_a_stream_of_another_model_is_reported_and_not_applied(client, stream):
    client.push(stream, Z)
    kf = KalmanFilter(dim_x=3, dim_z=1)

    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        with pytest.raises(InvalidError, match=r"\(2, 2\) and the filter's \(3, 3\)"):
            adapter.sync()
        assert not adapter.apply()


def test_a_q_of_zero_never_reaches_the_filter(client, network, stream):
    kf, stream = KalmanFilter(dim_x=1, dim_z=1), stream + "-still"
    client.create(stream, {"model": {"preset": "level", "dt": 1}})
    client.push(stream, np.diff(np.random.default_rng(0).normal(size=200)))
    served = client.estimate(stream)
    assert served.Q == 0
    released = {name: value for name, value in served.to_dict().items() if name != "filter"}

    network.fault = lambda request: (
        httpx.Response(200, json=released) if request.url.path.endswith("/estimate") else None
    )
    with FilterAdapter(kf, client, stream, interval=RARELY) as adapter:
        adapter.sync()
        assert (kf.Q, kf.R) == (1, served.R)  # a service without `filter` gives R alone
        network.heal()
        adapter.sync()

    assert 0 < kf.Q == served.filter["Q"]
