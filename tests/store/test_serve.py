"""`mdm serve` as an operator meets it."""

import json
import signal
import socket

import pytest

from service.cli import main
from tests.support.gateways import LEVEL, assert_matches_library, connect, level_samples
from tests.support.servers import Service, run_mdm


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
