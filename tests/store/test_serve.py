"""`mdm serve` as an operator meets it."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.cli import main
from tests.support.gateways import LEVEL, assert_matches_library, connect, level_samples
from tests.support.servers import MDM, Service, run_mdm, wait_for


def test_data_outlives_a_clean_stop_in_a_long_and_awkward_folder(tmp_path):
    folder = tmp_path / ("deep " * 20) / "100% dätä?"
    z = level_samples(1, 400)
    with Service(tmp_path, env={"MDM_DATA_DIR": str(folder)}) as service:
        with connect(service.url) as client:
            client.put("a", json=LEVEL)
            client.post("a/measurements", json={"z": z.tolist()})

            second = run_mdm("serve", "--port", 0, "--data-dir", folder)
            assert second.returncode == 1
            assert "is in use by another mdm" in second.stderr

            with client.stream("GET", "a/events"):  # An open one must not block the stop.
                assert service.stop() == 0
        assert all(json.loads(line) for line in service.log.splitlines())

        service.start()
        with connect(service.url) as client:
            assert_matches_library(client.get("a/estimate").json(), z)


DEAF_TO_CANCELLING = """
import time, mdm_core
apply = mdm_core.Estimator.apply
def stuck(self, batch, **limits):
    if limits and len(batch.z) == 100:
        print("stuck", flush=True)
        time.sleep(600)
    return apply(self, batch, **limits)
mdm_core.Estimator.apply = stuck
"""


def test_sigterm_ends_the_process_whatever_its_threads_do(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.support.servers.MDM", [*MDM[:-1], DEAF_TO_CANCELLING + MDM[-1]])
    with Service(tmp_path) as service, connect(service.url) as client, ThreadPoolExecutor() as pool:
        client.put("a", json=LEVEL)
        pushing = pool.submit(client.post, "a/measurements", json={"z": [1.0] * 100})
        wait_for(lambda: "stuck" in service.log)

        assert service.stop() == 0
        assert pushing.exception() or pushing.result().is_server_error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--host 0.0.0.0", "without tokens"),
        ("--workers 0", "--workers (MDM_WORKERS)"),
        ("--token-file absent", "Cannot read the token file"),
        ("--wait-replicas 1", "the embedded server has none"),
        ("--fsync always --redis-url redis://127.0.0.1:1", "appendfsync always"),
        ("--port {taken}", "is in use"),
    ],
)
def test_a_start_that_cannot_work_says_why(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.delenv("MDM_TOKENS", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", *arguments.format(taken=taken.getsockname()[1]).split()]) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
