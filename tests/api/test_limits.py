"""Past a limit comes a refusal that names it, and the service goes on."""

import gzip
import os
import select
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import anyio
import numpy as np
import orjson
import pytest
from fastapi import Request
from starlette.requests import ClientDisconnect

from service.api import limits
from service.api.plumbing.body import read_body, unless_client_leaves
from service.api.plumbing.jobs import Lane
from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.readers.wire.errors import TooLargeError
from service.settings import Settings
from tests.support.http import CSV, LEVEL, connect, npy, ok, refused, walk
from tests.support.servers import Service, wait_for

PUSH = "/v1/streams/s/measurements"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    flags = "--max-body-bytes 100000 --max-batch-samples 50 --max-streams 2 --max-event-streams 2"
    with Service(tmp_path_factory.mktemp("tight"), *flags.split()) as service:
        yield service


@pytest.fixture(scope="module")
def tight(service):
    with connect(service.url) as http:
        ok(http.put("/v1/streams/s", json=LEVEL), 201)
        yield http


def test_body_size(tight):
    ok(tight.post(PUSH, content=b"1".ljust(100_000)))
    for content in (b" " * 100_001, iter([b" " * 60_000] * 2), gzip.compress(b" " * 10**7)):
        refused(tight.post(PUSH, content=content), 413, "100,000 bytes")


def begin_upload(service, promised, sent):
    connection = socket.create_connection(("127.0.0.1", service.port), timeout=60)
    head = f"POST {PUSH} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {promised}\r\n\r\n"
    connection.sendall(head.encode() + b"1" * sent)
    return connection


def test_a_promised_size_is_refused_before_the_body_comes(service, tight):
    with begin_upload(service, 10**12, 0) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_unfinished_uploads_hold_bounded_memory_and_store_nothing(service, tight):
    def try_large():
        return tight.post(PUSH, content=b" " * 99_000).status_code

    before = ok(tight.get("/v1/streams/s"))["counters"]["samples"]
    with ExitStack() as stack:
        uploads = [
            stack.enter_context(begin_upload(service, 100_000, 99_999))
            for _ in range(limits.FULL_BODIES_IN_FLIGHT + 1)
        ]
        answered, _, _ = select.select(uploads, [], [], 60)
        assert answered[0].recv(100).startswith(b"HTTP/1.1 503")
        ok(tight.post(PUSH, content="1"))
    wait_for(lambda: try_large() == 400)
    assert ok(tight.get("/v1/streams/s"))["counters"]["samples"] == before + 1


def test_samples_in_a_batch(tight):
    assert ok(tight.post(PUSH, json=[1] * 50))["accepted"] == 50
    for reply in (
        tight.post(PUSH, json=[1] * 51),
        tight.post(PUSH, content=npy(np.ones(51))),
        tight.post(PUSH, content="1\n" * 51, headers=CSV),
        tight.post(PUSH, content="1\n" * 5000, headers=CSV),
        tight.post("/v1/fit", json={"spec": LEVEL, "batch": {"z": [1] * 51}}),
    ):
        refused(reply, 413, "limit of 50 samples")
    many = ok(tight.post("/v1/measurements", json={"streams": {"s": {"z": [1] * 51}}}))
    assert many["streams"]["s"]["status"] == 413


def test_a_batch_that_would_take_too_long_is_refused_by_every_route(http, name):
    spec = {"model": {"preset": "level"}, "window": 256}
    path, z = f"/v1/streams/{name}", [None, *range(9)] * 2000
    ok(http.put(path, json=spec), 201)
    rows = "".join(f"{name} value={i % 7} {i * (i + 9)}\n" for i in range(len(z)))
    refused(http.post(f"{path}/measurements", json=z), 413, "samples")
    many = ok(http.post("/v1/measurements", json={"streams": {name: {"z": z}}}))
    assert many["streams"][name]["status"] == 413
    refused(http.post("/api/v2/write", content=rows), 413, "samples")
    assert ok(http.post("/v1/write", content=rows))["skipped"] == len(z)
    assert ok(http.get(path))["counters"]["samples"] == 0


def test_streams_and_rows_in_a_request(http):
    streams = {str(i): {"z": 1} for i in range(limits.STREAMS_PER_REQUEST + 1)}
    refused(http.post("/v1/measurements", json={"streams": streams}), 413, "10,000")
    refused(http.post("/v1/write", content="m a=1\n" * (limits.WRITE_ROWS + 1)), 413, "100,000")


def test_number_of_streams_also_for_the_template_of_all_measurements(tight):
    ok(tight.put("/v1/templates/*", json={"spec": LEVEL}), 201)
    assert ok(tight.post("/v1/write", content="first x=1 1"))["accepted"] == 1
    refused(tight.put("/v1/streams/third", json=LEVEL), 413, "limit of 2")
    reply = ok(tight.post("/v1/write", content="first x=2 2\nsecond x=1 1"))
    assert (reply["accepted"], reply["skipped"]) == (1, 1)
    assert "limit of 2" in reply["errors"][0]["reason"]


def test_open_event_streams(tight):
    def try_another():
        with tight.stream("GET", "/v1/streams/s/events") as reply:
            return reply.status_code

    with ExitStack() as stack:
        for _ in range(2):
            assert stack.enter_context(tight.stream("GET", "/v1/streams/s/events")).is_success
        refused(tight.get("/v1/streams/s/events"), 429, "limit of 2")
    wait_for(lambda: try_another() == 200)


def test_other_streams_are_served_during_a_long_fit(http, create):
    path, served = create(), 0
    slow = LEVEL | {"window": 32}  # by default the fit would be over within a few pushes
    body = orjson.dumps({"spec": slow, "batch": {"z": walk(300_000).ravel().tolist()}})
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(http.post, "/v1/fit", content=body)
        while not fit.done():
            ok(http.get("/healthz"))
            served = ok(http.post(f"{path}/measurements", content=str(served % 7)))["samples"]
    assert ok(fit.result())["samples"] == 300_000
    assert served > 10


@pytest.mark.anyio
async def test_a_body_that_stops_arriving_is_given_up(monkeypatch):
    monkeypatch.setattr(limits, "BODY_SILENCE_S", 0.01)
    request = Request({"type": "http", "headers": []}, anyio.sleep_forever)
    with pytest.raises(Problem, match="paused") as refusal:
        async with read_body(request, Worker(Settings(), None)):
            pass
    assert refusal.value.status == 408


@pytest.mark.anyio
async def test_a_job_that_runs_too_long_is_killed(monkeypatch):
    lane = Lane("jobs")
    helper = await lane.run(os.getpid)
    assert helper != os.getpid()
    monkeypatch.setattr(limits, "JOB_S", 0.2)
    with pytest.raises(TooLargeError, match=r"0\.2 seconds"):
        await lane.run(time.sleep, 100)
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)


@pytest.mark.anyio
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
async def test_a_job_that_needs_too_much_memory_is_refused():
    with pytest.raises(TooLargeError, match="4,096 MiB"):
        await Lane("jobs").run(np.empty, limits.JOB_MEMORY_BYTES // 8 + 2**24)


@pytest.mark.anyio
async def test_a_full_queue_refuses_at_once_and_then_drains():
    lane, done = Lane("jobs"), anyio.Event()

    async def occupy():
        async with lane.turn():
            await done.wait()

    async with anyio.create_task_group() as group:
        for _ in range(limits.JOBS_RUNNING + limits.JOBS_WAITING):
            group.start_soon(occupy)
        await anyio.wait_all_tasks_blocked()
        with pytest.raises(Problem, match="limit of 16 waiting jobs") as refusal:
            await occupy()
        done.set()
    assert refusal.value.headers["Retry-After"]
    await occupy()


@pytest.mark.anyio
async def test_a_job_ends_with_its_files_when_its_client_leaves():
    lane = Lane("jobs")
    helper, folder = await lane.run(os.getpid), await lane.run(tempfile.gettempdir)
    assert not os.path.exists(folder)

    async def leave_soon():
        await anyio.sleep(0.1)
        return {"type": "http.disconnect"}

    request = Request({"type": "http"}, leave_soon)
    with pytest.raises(ClientDisconnect):
        await unless_client_leaves(request, lane.run(time.sleep, 100))
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)
