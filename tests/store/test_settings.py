import os

import pytest

from service.settings import Settings, SettingsError


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("MDM_")]:
        monkeypatch.delenv(name)


def test_a_flag_beats_a_variable_which_beats_the_default(monkeypatch):
    monkeypatch.setenv("MDM_PORT", "9000")
    monkeypatch.setenv("MDM_WORKERS", "3")
    monkeypatch.setenv("MDM_ALLOW_ANONYMOUS", "false")
    monkeypatch.setenv("MDM_REDIS_URL", "")
    settings = Settings.load(port="9001", workers=None)

    assert (settings.port, settings.workers, settings.host) == (9001, 3, "127.0.0.1")
    assert (settings.allow_anonymous, settings.redis_url) == (False, None)


def test_the_port_variable_that_kubernetes_sets_is_not_ours(monkeypatch):
    monkeypatch.setenv("MDM_PORT", "tcp://10.96.0.7:80")
    assert (Settings.load().port, Settings.load(port="9001").port) == (8000, 9001)


def test_a_bad_value_names_its_flag_and_variable():
    with pytest.raises(SettingsError, match=r"--max-streams \(MDM_MAX_STREAMS\): .*integer"):
        Settings.load(max_streams="plenty")


def test_tokens_come_from_the_variable_and_the_file(tmp_path):
    file = tmp_path / "tokens"
    file.write_text("# gateways\n\nwrite:with:a,comma\r\n")
    settings = Settings(tokens="admin:first-secret, read:second-secret", token_file=file)

    rights = {"first-secret": "admin", "second-secret": "read", "with:a,comma": "write"}
    assert settings.read_tokens() == rights
    assert "secret" not in repr(settings)


@pytest.mark.parametrize("tokens", ["hunter2-hunter2", "root:hunter2-hunter2", "read:hunter2", " "])
def test_a_malformed_token_is_refused_without_being_repeated(tokens):
    with pytest.raises(SettingsError, match="entry 1") as caught:
        Settings(tokens=tokens).read_tokens()
    assert "hunter2" not in str(caught.value)


def test_an_empty_or_missing_token_file_does_not_open_the_service(tmp_path):
    (tmp_path / "empty").write_text("# none yet\n")
    for name, message in [("empty", "holds no token"), ("missing", "Cannot read")]:
        with pytest.raises(SettingsError, match=message):
            Settings(token_file=tmp_path / name).read_tokens()


def test_only_loopback_addresses_count_as_loopback():
    hosts = ["localhost", "127.0.0.2", "::1", "0.0.0.0", "::", "localhost.example"]
    assert [Settings(host=host).on_loopback for host in hosts] == [True] * 3 + [False] * 3
