"""`mdm push` against a real service: each row counts once, however often it is sent."""

from functools import partial
from uuid import uuid4

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_client import Client
from mdm_core import Estimator
from service.readers.formats.text import lines
from tests.support.command import mdm, save
from tests.support.servers import Service

RNG = np.random.default_rng(9)
Z = np.cumsum(RNG.normal(size=900)) + RNG.normal(size=900)
T = 1_700_000_000_000_000_001 + np.cumsum(RNG.choice([10**8, 13 * 10**7], 900))
LEVEL = ["--preset", "level"]


@pytest.fixture
def push(service_url, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 2000)
    return partial(mdm, "push", "--url", service_url, "--stream", uuid4().hex, "--json")


def rows(folder, start, stop, timed):
    columns = (T[start:stop], Z[start:stop]) if timed else (Z[start:stop],)
    return save(folder / f"{start}-{stop}.csv", "time,v" if timed else "v", *columns)


def assert_holds_every_row_once(outcome, timed):
    estimator = Estimator({"model": {"preset": "level"}})
    estimator.update(Z, **({"t": T, "time_unit": "ns"} if timed else {}))
    assert outcome.estimate["samples"] == len(Z)
    assert_allclose(outcome.values, [p.value for p in estimator.estimate().parameters], rtol=1e-9)


@pytest.mark.parametrize("timed", [True, False])
def test_a_file_sent_again_or_grown_adds_only_its_new_rows(push, tmp_path, timed):
    first = push(rows(tmp_path, 0, 500, timed), *LEVEL)
    again = push(rows(tmp_path, 0, 500, timed), *LEVEL)
    grown = push(rows(tmp_path, 0, 900, timed))

    assert again.estimate == first.estimate
    assert "500 of 500 rows were skipped" in again.err
    assert ("--append" in again.err) != timed
    assert_holds_every_row_once(grown, timed)


@pytest.mark.parametrize("timed", [True, False])
def test_a_further_file_continues_the_stream(push, tmp_path, timed):
    push(rows(tmp_path, 0, 500, timed), *LEVEL)

    outcome = push(rows(tmp_path, 500, 900, timed), *([] if timed else ["--append"]))

    assert "skipped" not in outcome.err
    assert_holds_every_row_once(outcome, timed)


def test_an_append_that_stops_at_a_bad_line_says_how_to_resume(push, tmp_path):
    push(rows(tmp_path, 0, 300, False), *LEVEL)
    damaged = save(tmp_path / "bad.csv", "v", [*Z[300:700], "oops", *Z[701:]])

    stopped = push(damaged, "--append")
    resumed = push(rows(tmp_path, 300, 900, False), "--seq", 300)

    assert stopped.status == 1
    assert "line 402" in stopped.err
    assert "--seq 300" in stopped.err
    assert_holds_every_row_once(resumed, False)


def test_rows_counted_by_number_are_not_counted_again_by_time(push, tmp_path):
    path = rows(tmp_path, 0, 900, True)
    push(path, *LEVEL, "--dt", 0.1)

    assert push(path).estimate["samples"] == 900
    assert "have no times" in push(path, "--time", "time").err


def test_the_stream_must_exist_or_be_described_and_must_agree(push, tmp_path):
    path = rows(tmp_path, 0, 50, False)

    assert "--preset or --spec" in push(path).err
    assert push(path, *LEVEL).status == 0
    assert "has model" in push(path, "--preset", "clock").err
    assert "No column is named 'v'" in push(save(tmp_path / "other.csv", "w", Z)).err
    assert push(path).estimate["samples"] == 50


def test_a_stream_that_was_created_without_channel_names_is_the_same_stream(service_url, tmp_path):
    stream = uuid4().hex
    with Client(service_url) as client:
        client.create(stream, {"model": {"preset": "level"}})

    path = rows(tmp_path, 0, 50, False)
    outcome = mdm("push", path, "--stream", stream, *LEVEL, env={"MDM_URL": service_url})

    assert "Added 50 samples" in outcome.out


def test_a_token_a_small_limit_and_a_stopped_service(tmp_path):
    secret, limit = "a-long-secret", ["--max-batch-samples", "70"]
    with Service(tmp_path, *limit, env={"MDM_TOKENS": f"write:{secret}"}) as service:
        path = rows(tmp_path, 0, 900, False)
        push = partial(mdm, "push", path, "--url", service.url, "--stream", "s", "--json", *LEVEL)

        assert "MDM_TOKEN" in push().err
        assert_holds_every_row_once(push(env={"MDM_TOKEN": secret}), False)

    unreachable = push()
    assert (unreachable.status, unreachable.err.count("\n")) == (1, 1)
