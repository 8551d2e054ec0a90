"""Named senders, accuracy figures, data frames, and the routes for a fleet."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from mdm_client import InvalidError
from mdm_core import Receipt, fit
from tests.support.deliveries import one_channel, pair
from tests.support.records import level, streamed

LEVEL = {"model": {"preset": "level"}}
PAIR = {"model": {"preset": "level", "axes": 2}, "channels": ["a", "b"]}


@pytest.mark.parametrize("names", [("boot 1", "boot 2"), ("pump", "pump"), (None, None)])
def test_a_writer_that_restarts_at_zero_loses_nothing(client, network, stream, names):
    client.create(stream, LEVEL)

    for run, name in enumerate(names):
        network.fail_next("lost")
        with client.writer(stream, sender=name, seq=None if name else 0, batch_size=100) as writer:
            writer.extend(level(300, seed=run))

    assert client.estimate(stream).samples == 600


def test_named_writers_share_a_stream(client, stream):
    client.create(stream, PAIR | {"lateness": 100})
    z, t = pair(300), np.arange(300)
    writers = [client.writer(stream, sender=name, batch_size=50) for name in "ab"]

    for rows in np.split(t, 6):
        for channel, writer in enumerate(writers):
            writer.extend(one_channel(z[rows], channel), t=rows)

    assert_allclose(client.estimate(stream).alpha, streamed(PAIR, z, t=t).alpha, rtol=1e-9)
    assert client.push(stream, z[:1], t=[0], seq=0, sender="a") == Receipt(0, 1, 0, 600)
    with pytest.raises(InvalidError, match=r"^sender"):
        client.writer(stream, sender="")


def test_a_writer_logs_samples_that_were_too_late(client, stream, caplog):
    client.create(stream, LEVEL)
    client.push(stream, [1.0, 2.0], t=[0, 10])

    with client.writer(stream, seq=0, sender="slow") as writer:
        writer.extend([3.0, 4.0], t=[-2, -1])

    assert writer.receipt.rejected == 2
    assert "rejected 2 samples" in caplog.text


def test_sigma_goes_with_pushes_and_writes_in_each_of_its_shapes(client, stream):
    client.create(stream, PAIR)
    z, sigma = pair(300), np.repeat(np.random.default_rng(0).uniform(1, 3, (300, 1)), 2, axis=1)
    sigma[200:] = 2.0

    client.push(stream, z[:100], sigma=sigma[:100, 0])
    with client.writer(stream) as writer:
        writer.append(z[100], sigma=sigma[100, 0])
        writer.append(z[101], sigma=sigma[101])
        writer.extend(z[102:200], sigma=sigma[102:200, 0])
        writer.extend(z[200:], sigma=2)

    assert_allclose(client.estimate(stream).alpha, streamed(PAIR, z, sigma=sigma).alpha, rtol=1e-9)


def test_frames_go_by_name_and_bring_their_time(client, stream):
    client.create(stream, PAIR)
    z, t = pair(300), pd.date_range("2024-05-01", periods=300, freq="250ms")
    frame = pd.DataFrame({"b": z[:, 1], "a": z[:, 0]}, index=t).astype("Float64")
    expected = fit(PAIR, z, t=t.to_numpy()).alpha

    client.push(stream, frame[:100])
    with client.writer(stream) as writer:
        for _, row in frame[100:110].iterrows():
            writer.append(row)
        writer.extend(pl.DataFrame({"time": t[110:].to_numpy(), "b": z[110:, 1], "a": z[110:, 0]}))

    assert_allclose(client.estimate(stream).alpha, streamed(PAIR, z, t=t.to_numpy()).alpha)
    assert_allclose(client.fit(PAIR, frame).alpha, expected)
    assert_allclose(fit(PAIR, frame[::-1]).alpha, expected)


def test_patch_allan_and_a_fleets_estimates(client, stream):
    for name in ("-good", "-late"):
        client.create(stream + name, LEVEL)
        client.push(stream + name, level(300), t=np.arange(300))
    client.push(stream + "-late", level(20), t=np.arange(-20, 0))

    described = client.patch(stream + "-good", {"half_life": np.float64(500), "channels": ["tank"]})
    estimates = client.estimates(stream)

    assert described["spec"]["half_life"] == 500
    assert [channel["name"] for channel in client.allan(stream + "-good")["channels"]] == ["tank"]
    assert list(estimates) == [stream + "-good", stream + "-late"]
    assert_allclose(estimates[stream + "-good"].alpha, client.estimate(stream + "-good").alpha)
    assert list(client.estimates(stream, warning="samples_dropped")) == [stream + "-late"]
    assert client.streams(stream, idle=3600) == []
    with pytest.raises(InvalidError, match="window"):
        client.patch(stream + "-good", {"window": 5})
