import asyncio
import json
from contextlib import suppress

import httpx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_client import (
    AsyncClient,
    AuthError,
    BufferFullError,
    ConflictError,
    InvalidError,
    UnavailableError,
)
from mdm_core import Estimator, Receipt
from mdm_core.examples import scalar_ltv, simulate

SPEC = {"model": {"preset": "level", "dt": 1.0}}
NEVER = float("inf")


@pytest.fixture
def stream(stream, client):
    client.create(stream, SPEC)
    return stream


def sent(network):
    return [(batch["seq"], len(batch["z"])) for batch in map(body, network.posts)]


def body(request):
    return json.loads(request.content)


@pytest.mark.parametrize("seed", range(2))
def test_every_sample_counts_once_whatever_the_network_does(client, network, stream, seed):
    rng, example = np.random.default_rng(seed), scalar_ltv()
    record = simulate(example, seed, samples=600)
    client.create(stream + "-ltv", example.spec)
    network.fault = lambda request: (None, None, "refused", "lost", "503")[rng.integers(5)]

    with client.writer(stream + "-ltv", batch_size=17) as writer:
        for start in range(0, 600, 10):
            writer.append(**{name: values[start] for name, values in record.items()})
            writer.extend(**{name: rows[start + 1 : start + 10] for name, rows in record.items()})
            if start % 50 == 0:
                with suppress(UnavailableError):
                    writer.flush()
        network.heal()

    library = Estimator(example.spec)
    library.update(**record)
    estimate = client.estimate(stream + "-ltv")
    assert writer.receipt.duplicates > 0
    assert estimate.samples == writer.receipt.accepted + writer.receipt.duplicates == 600
    assert_allclose(estimate.alpha, library.estimate().alpha, rtol=1e-9)


def test_samples_wait_for_a_full_batch_or_for_the_delay(client, network, stream):
    writer = client.writer(stream, batch_size=3, max_delay=NEVER)
    for z in range(7):
        writer.append(z)
    assert (sent(network), writer.pending) == ([(0, 3), (3, 3)], 1)

    writer.flush()
    client.writer(stream, max_delay=0).append(7)
    assert sent(network)[2:] == [(6, 1), (7, 1)]


def test_a_new_writer_continues_and_one_given_seq_replays(client, stream):
    client.push(stream, [1, 2, 3])
    with client.writer(stream) as writer:
        writer.extend([4, 5])
    assert writer.receipt == Receipt(2, 0, 0, 5)

    with client.writer(stream, seq=0) as writer:
        writer.extend([1, 2, 3, 4, 5, 6])
    assert writer.receipt == Receipt(1, 5, 0, 6)


def test_the_buffer_holds_copies(client, network, stream):
    reused = np.zeros((1, 1))
    with client.writer(stream, max_delay=NEVER) as writer:
        for reused[0, 0] in (1, 2):
            writer.append(reused)

    assert body(network.posts[0])["z"] == [[1], [2]]


def test_an_outage_fills_the_buffer_and_then_refuses_aloud(client, network, stream):
    network.cut()
    writer = client.writer(stream, batch_size=4, capacity=10)
    writer.extend(np.arange(9))
    with pytest.raises(BufferFullError):
        writer.extend([9, 10])
    with pytest.raises(UnavailableError):
        writer.flush()
    assert writer.pending == 9

    network.heal()
    writer.extend([9, 10])
    writer.flush()
    assert (writer.pending, writer.receipt) == (0, Receipt(11, 0, 0, 11))


def test_skipped_numbers_are_missed_samples(client, stream):
    with client.writer(stream) as writer:
        writer.append(1.0)
        writer.skip(3)
        writer.append(2.0)

    counters = client.describe(stream)["counters"]
    assert (counters["samples"], counters["missed"]) == (2, 3)


def test_a_refused_batch_is_handed_back_and_blocks_nothing(client, stream):
    writer = client.writer(stream, batch_size=2)
    with pytest.raises(InvalidError) as caught:
        writer.extend([[1, 1], [2, 2], [3]])
    writer.flush()

    assert (caught.value.batch.z, caught.value.batch.seq) == ([[1, 1], [2, 2]], 0)
    assert writer.receipt.samples == 1


def test_samples_outlast_a_refused_token(client, network, stream):
    writer = client.writer(stream, batch_size=2)
    network.fail_next(httpx.Response(401, json={"detail": "Unknown token."}))
    with pytest.raises(AuthError):
        writer.extend([1, 2])
    writer.flush()

    assert writer.receipt == Receipt(2, 0, 0, 2)


def test_a_batch_that_is_too_large_is_split(client, network, stream):
    def limit(request):
        if request.method == "POST" and len(body(request)["z"]) > 30:
            return httpx.Response(413, json={"detail": "Too many samples."})
        return None

    network.fault = limit
    with client.writer(stream) as writer:
        writer.extend(np.arange(101))

    assert writer.receipt == Receipt(101, 0, 0, 101)


def test_a_second_sender_cannot_silently_displace_samples(client, stream):
    writer = client.writer(stream, max_delay=0)
    writer.append(1)
    client.push(stream, [50, 60])

    with pytest.raises(ConflictError, match="one writer per stream") as caught:
        writer.extend([2, 3, 4])
    assert caught.value.batch.z == [[2], [3]]


@pytest.mark.parametrize(
    ("method", "batch"),
    [
        ("extend", {"z": [1, 2], "t": [0]}),
        ("extend", {"z": 1.0}),
        ("append", {"z": [[1, 2], [3, 4]]}),
        ("append", {"z": np.inf}),
    ],
)
def test_a_malformed_write_leaves_the_buffer_alone(client, stream, method, batch):
    writer = client.writer(stream)
    with pytest.raises(InvalidError):
        getattr(writer, method)(**batch)
    assert writer.pending == 0


@pytest.mark.anyio
@pytest.mark.parametrize("client", ["blocking"], indirect=True)
async def test_tasks_may_share_a_writer_and_be_cancelled(service_url, stream):
    async with AsyncClient(service_url, timeout=120) as client:
        async with client.writer(stream, batch_size=5) as writer:
            tasks = [asyncio.create_task(writer.extend(np.arange(7))) for _ in range(8)]
            await asyncio.sleep(0)
            tasks[0].cancel()
            await asyncio.gather(*tasks[1:])

        assert writer.receipt.accepted + writer.receipt.duplicates == 56
        assert (await client.estimate(stream)).samples == 56
