import socket
import subprocess
import sys

import httpx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdm_client
from mdm_client import (
    AuthError,
    Client,
    ClientError,
    ConflictError,
    InvalidError,
    NotFoundError,
    ServiceError,
    UnavailableError,
    _drivers,
)
from mdm_core import Estimate, Estimator, Receipt, analyze, fit
from mdm_core.examples import level, scalar_ltv, simulate
from tests.support.servers import Service, free_port

LEVEL = level(0.1, 1.0, 400)


def test_the_public_names_are_these_and_errors_share_one_root():
    errors = {name for name in mdm_client.__all__ if name.endswith("Error")}
    classes = {"AsyncClient", "AsyncWriter", "Client", "FilterAdapter", "Writer"}
    kinds = "Auth BufferFull Client Conflict Invalid Limit NotFound Service Unavailable"

    assert {name for name in vars(mdm_client) if name[0] != "_"} == errors | classes
    assert errors == {f"{kind}Error" for kind in kinds.split()}
    assert all(issubclass(getattr(mdm_client, name), ClientError) for name in errors)


def test_importing_the_client_loads_neither_the_compiler_nor_the_server():
    check = "import sys, mdm_client; print({'numba', 'fastapi', 'redis'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"


def test_arrays_pushed_give_the_librarys_estimate(client, stream):
    example = scalar_ltv()
    batch = simulate(example, seed=1, samples=400)
    batch["z"][7] = np.nan
    library = Estimator(example.spec)
    expected_receipt = library.update(**batch)

    assert client.create(stream, example.spec)
    assert client.push(stream, **batch) == expected_receipt
    estimate = client.estimate(stream)

    assert isinstance(estimate, Estimate)
    assert_allclose(estimate.Q, library.estimate().Q, rtol=1e-9)
    assert_allclose(estimate.R, library.estimate().R, rtol=1e-9)


def test_samples_may_differ_in_their_number_of_measurements(client, stream):
    client.create(stream, {"model": {"F": [[1]], "H": [[1]]}})
    H, D = [np.ones((1, 1)), np.ones((2, 1))], [np.ones((1, 1)), np.array([[1.0], [2.0]])]

    assert client.push(stream, [np.ones(1), np.ones(2)], H=H, D=D).accepted == 2


def test_time_stamps_keep_their_nanoseconds(client, stream):
    client.create(stream, {"model": {"preset": "level"}})
    client.push(stream, [1.0], t=np.array(["2024-05-01T12:00:00.000000001"], "datetime64[ns]"))

    assert client.describe(stream)["counters"]["last_time_ns"] == 1714564800_000000001


def test_a_streams_whole_life(client, stream):
    spec = {"model": {"preset": "level", "dt": 1.0}}
    assert client.create(stream, spec)
    assert not client.create(stream, spec)
    with pytest.raises(ConflictError):
        client.create(stream, {"model": {"preset": "clock"}})

    client.push(stream, **simulate(LEVEL, seed=2))
    assert [(row["id"], row["samples"]) for row in client.streams(stream)] == [(stream, 400)]
    assert client.history(stream)[-1]["samples"] == 400
    assert "Q" in client.export(stream, "filterpy")
    assert_allclose(client.estimate(stream, dt=3).Q, 3 * client.estimate(stream).Q)

    client.reset(stream)
    assert client.estimate(stream).status == "warming_up"
    client.delete(stream)
    with pytest.raises(NotFoundError) as caught:
        client.estimate(stream)
    assert caught.value.status == 404


def test_fit_and_analyze_agree_with_the_library(client):
    batch = simulate(LEVEL, seed=3)

    assert_allclose(client.fit(LEVEL.spec, **batch).alpha, fit(LEVEL.spec, **batch).alpha)
    assert client.analyze(LEVEL.spec) == analyze(LEVEL.spec).to_dict()


def test_the_list_goes_through_all_pages(client, network):
    pages = {None: ("a", "next"), "next": ("b", None)}

    def page(request):
        name, cursor = pages[request.url.params.get("cursor")]
        return httpx.Response(200, json={"streams": [{"id": name}], "next_cursor": cursor})

    network.fault = page

    assert client.streams() == [{"id": "a"}, {"id": "b"}]


@pytest.mark.parametrize("suffix", ["/../x/estimate", "?a=1#b", " 100%2F", "<b>é温度"])
def test_any_id_names_exactly_one_stream(client, stream, suffix):
    client.create(stream + suffix, LEVEL.spec)

    assert client.push(stream + suffix, 1.5) == Receipt(1, 0, 0, 1)
    assert [row["id"] for row in client.streams(stream)] == [stream + suffix]


@pytest.mark.parametrize("name", ["", ".", "..", None])
def test_an_id_that_would_name_another_route_is_never_sent(client, network, name):
    with pytest.raises(InvalidError, match="not an id"):
        client.delete(name)
    assert not network.requests


@pytest.mark.parametrize(
    ("batch", "cause"),
    [
        ({"z": np.array([1.0, np.inf])}, r"z\[1\]: is infinite"),
        ({"z": ["1.5"]}, "not a number"),
        ({"z": [1.0], "time": [0]}, "time: unknown field"),
        ({"z": [1.0], "t": ["noon"]}, "not a time"),
        ({"z": [1.0], "seq": -1}, "seq"),
    ],
)
def test_bad_input_is_named_before_json_can_disguise_it(client, network, batch, cause):
    with pytest.raises(InvalidError, match=cause):
        client.push("any", **batch)
    assert not network.requests


def test_an_unchanged_estimate_is_not_sent_twice(client, network, stream):
    client.create(stream, LEVEL.spec)
    client.push(stream, **simulate(LEVEL, seed=4))

    first = client.estimate(stream)
    assert client.estimate(stream) is first
    assert network.statuses[-2:] == [200, 304]
    client.push(stream, 0.5)
    assert client.estimate(stream).samples == 401


@pytest.mark.parametrize("fault", ["lost", "503"])
@pytest.mark.parametrize("numbering", [{"seq": 0}, {"t": [0, 1, 2]}])
def test_a_numbered_or_stamped_push_is_retried_and_counted_once(
    client, network, stream, fault, numbering
):
    client.create(stream, {"model": {"preset": "level"}})
    network.fail_next(fault, fault)

    assert client.push(stream, [1, 2, 3], **numbering) == Receipt(0, 3, 0, 3)


@pytest.mark.parametrize("fault", ["lost", "503"])
def test_a_bare_push_that_may_have_arrived_is_not_sent_again(client, network, stream, fault):
    client.create(stream, LEVEL.spec)
    network.fail_next(fault)

    with pytest.raises(UnavailableError, match="may have been applied"):
        client.push(stream, [1, 2, 3])
    assert client.estimate(stream).samples == 3


def test_a_bare_push_that_never_left_is_sent_again(client, network, stream):
    client.create(stream, LEVEL.spec)
    network.fail_next("refused", httpx.Response(429))

    assert client.push(stream, [1, 2, 3]) == Receipt(3, 0, 0, 3)


def test_a_delete_whose_reply_was_lost_succeeds(client, network, stream):
    client.create(stream, LEVEL.spec)
    network.fail_next("lost", method="DELETE")

    client.delete(stream)
    with pytest.raises(NotFoundError):
        client.delete(stream)


def test_retries_are_limited_and_heed_retry_after(network, monkeypatch):
    pauses = []
    monkeypatch.setattr(_drivers.Blocking, "_perform", recording(pauses))
    network.fault = lambda request: httpx.Response(503, headers={"retry-after": "3"})

    with pytest.raises(UnavailableError), Client(transport=network, retries=2) as client:
        client.estimate("any")
    assert pauses == [3.0, 3.0]


def recording(pauses):
    perform = _drivers.Blocking._perform
    return lambda self, step: pauses.append(step) if type(step) is float else perform(self, step)


@pytest.mark.parametrize("reply", [{"status_code": 200, "text": "<html>"}, {"status_code": 302}])
def test_a_reply_from_something_else_is_a_typed_error(client, network, reply):
    network.fault = lambda request: httpx.Response(**reply)

    with pytest.raises(ServiceError, match="Check that the URL"):
        client.estimate("any")


def test_a_closed_port_and_a_silent_server_are_unavailable():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in (free_port(), silent.getsockname()[1]):
            client = Client(f"http://127.0.0.1:{port}", timeout=0.2, retries=0)
            with client, pytest.raises(UnavailableError, match=f"127.0.0.1:{port}"):
                client.estimate("any")


def test_bad_settings_are_refused_without_quoting_the_token():
    with pytest.raises(InvalidError, match="url"):
        Client("localhost:8000")
    with pytest.raises(InvalidError, match="token") as caught:
        Client(token="hunter\n2")
    assert "hunter" not in str(caught.value)


def test_a_token_carries_its_rights(tmp_path):
    with Service(tmp_path, env={"MDM_TOKENS": "write:secret-12345"}) as service:
        with Client(service.url) as client, pytest.raises(AuthError):
            client.streams()
        with Client(service.url, token="secret-12345\n") as client:
            assert client.create("a", LEVEL.spec)
            with pytest.raises(AuthError) as caught:
                client.delete("a")
            assert caught.value.status == 403
