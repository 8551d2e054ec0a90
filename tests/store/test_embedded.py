import os
import signal

import pytest
from redis import Redis

from service.settings import SettingsError
from service.store.redis.embedded import FolderInUse, embedded_server
from tests.support.servers import wait_for


@pytest.mark.parametrize(("fsync", "policy"), [("everysec", "no"), ("always", "always")])
def test_a_killed_server_comes_back_with_every_acknowledged_write(tmp_path, fsync, policy):
    with embedded_server(tmp_path, fsync) as url, Redis.from_url(url) as client:
        assert client.config_get("appendfsync", "port") == {"appendfsync": policy, "port": "0"}
        pid = client.info()["process_id"]
        for _ in range(200):
            client.incr("count")
        os.kill(pid, signal.SIGKILL)

        wait_for(lambda: client.info()["process_id"] != pid)
        assert wait_for(lambda: client.get("count")) == b"200"


def test_a_folder_has_one_server_at_a_time(tmp_path):
    with embedded_server(tmp_path, "everysec") as url, Redis.from_url(url) as client:
        with pytest.raises(FolderInUse), embedded_server(tmp_path, "everysec"):
            pass
        client.set("key", "kept")
    with embedded_server(tmp_path, "everysec") as url, Redis.from_url(url) as client:
        assert client.get("key") == b"kept"


def test_a_damaged_data_file_is_reported_and_left_alone(tmp_path):
    with embedded_server(tmp_path, "everysec"):
        (file,) = tmp_path.glob("appendonlydir/*.incr.aof")
    file.write_text("not a log of commands\r\n")

    with pytest.raises(SettingsError, match="Bad file format"), embedded_server(tmp_path, "always"):
        pass
    assert file.read_bytes() == b"not a log of commands\r\n"


def test_a_file_in_place_of_the_folder_is_reported(tmp_path):
    (file := tmp_path / "file").touch()
    with pytest.raises(SettingsError, match="--data-dir"), embedded_server(file, "everysec"):
        pass


def test_the_data_file_is_synced_without_being_asked(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file.fileno()).st_ino))
    with embedded_server(tmp_path, "everysec"):
        (file,) = tmp_path.glob("appendonlydir/*.incr.aof")
        assert wait_for(lambda: synced) == {file.stat().st_ino}
