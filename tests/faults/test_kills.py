"""`kill -9` in mid-push, of a worker, of the whole service and of Redis."""

import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from redis import Redis

from service.store.redis.embedded import running_url
from tests.support.gateways import (
    LEVEL,
    Gateways,
    assert_matches_library,
    connect,
    level_samples,
)
from tests.support.servers import Service, wait_for
from tests.support.unruly import UnrulyGateways


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), "--workers", "2") as service:
        wait_for(lambda: len(workers(service)) == 2, "both workers", 120)
        yield service


def workers(service):
    started = map(int, re.findall(r'"pid": (\d+), "message": "Worker started"', service.log))
    return [pid for pid in started if is_running(pid)]


def is_running(pid):
    """A zombie, which an orphan becomes where nothing reaps it, has stopped."""
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        with suppress(ProcessLookupError):
            os.kill(pid, 0)
            return True
    return False


def valkey_pid(service):
    with Redis.from_url(running_url(service.data_dir)) as client:
        return client.info()["process_id"]


def test_unnumbered_batches_of_many_senders_each_count_once(service):
    batches = np.split(level_samples(1, 2400), 480)

    def send(share):
        with connect(service.url) as client:
            return [client.post("shared/measurements", json={"z": z.tolist()}) for z in share]

    with connect(service.url) as client, ThreadPoolExecutor(12) as pool:
        client.put("shared", json=LEVEL)
        shares = pool.map(send, [batches[at : at + 40] for at in range(0, 480, 40)])
        replies = [reply for share in shares for reply in share]
        assert {reply.status_code for reply in replies} == {200}
        order = np.argsort([reply.json()["samples"] for reply in replies])
        z = np.concatenate([batches[i] for i in order])
        assert_matches_library(client.get("shared/estimate").json(), z)


def test_kills_lose_nothing_of_senders_that_reboot_or_send_out_of_order(service):
    with UnrulyGateways(service.url) as gateways:
        for _ in range(2):
            gateways.advance()
            os.kill(valkey_pid(service), signal.SIGKILL)
        gateways.advance()
        os.kill(workers(service)[0], signal.SIGKILL)
    gateways.assert_exact()
    wait_for(lambda: len(workers(service)) == 2, "the worker's successor", 120)


def test_killing_each_worker_loses_nothing(service):
    with Gateways(service.url, seed=2) as gateways:
        for pid in workers(service):
            gateways.advance()
            os.kill(pid, signal.SIGKILL)
    gateways.assert_exact()


def test_killing_the_embedded_server_loses_nothing(service):
    with Gateways(service.url, seed=3) as gateways:
        for _ in range(3):
            gateways.advance()
            os.kill(valkey_pid(service), signal.SIGKILL)
    gateways.assert_exact()


def test_killing_everything_at_once_loses_nothing(service):
    with Gateways(service.url, seed=4) as gateways:
        gateways.advance()
        os.kill(valkey_pid(service), signal.SIGKILL)
        service.kill()
        service.start()
    gateways.assert_exact()


def test_killing_the_supervisor_leaves_no_orphan_and_loses_nothing(service):
    with Gateways(service.url, seed=5) as gateways:
        gateways.advance()
        children = [*workers(service), valkey_pid(service)]
        service.process.kill()
        service.process.wait()
        wait_for(lambda: not any(map(is_running, children)), "the children to stop")
        service.start()
    gateways.assert_exact()


def test_sigterm_under_load_stops_everything_cleanly(service):
    with Gateways(service.url, seed=6) as gateways:
        gateways.advance()
        children = [*workers(service), valkey_pid(service)]
        assert service.stop() == 0
        assert not any(map(is_running, children))
        service.start()
    gateways.assert_exact()


def test_sigterm_does_not_wait_for_a_frozen_worker(service):
    """It comes last, and leaves the service stopped."""
    wait_for(lambda: len(workers(service)) == 2, "both workers", 120)
    os.kill(frozen := workers(service)[0], signal.SIGSTOP)
    time.sleep(1)  # for the supervisor to be waiting on its health check

    service.process.terminate()
    assert service.process.wait(30) == 0
    assert not is_running(frozen)
