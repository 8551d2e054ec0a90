import asyncio
import inspect
import uuid

import pytest

from mdm_client import AsyncClient, AsyncWriter, Client, _exchange
from tests.support.flaky import FlakyNetwork


class Awaited:
    """An asynchronous object whose coroutines are run at once, so one test serves both clients."""

    def __init__(self, target, runner):
        self._target, self._runner = target, runner

    def __getattr__(self, name):
        member = getattr(self._target, name)
        return (lambda *a, **k: self._finish(member(*a, **k))) if callable(member) else member

    def __enter__(self):
        return self._finish(self._target.__aenter__())

    def __exit__(self, *error):
        return self._finish(self._target.__aexit__(*error))

    def _finish(self, result):
        result = self._runner.run(result) if inspect.iscoroutine(result) else result
        wrapped = isinstance(result, AsyncClient | AsyncWriter)
        return Awaited(result, self._runner) if wrapped else result


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(_exchange, "_FIRST_PAUSE_S", 0.001)


@pytest.fixture
def network():
    return FlakyNetwork()


@pytest.fixture
def stream():
    return f"client-{uuid.uuid4().hex}"


@pytest.fixture(params=["blocking", "async"])
def client(request, service_url, network):
    options = {"transport": network, "timeout": 120}
    if request.param == "blocking":
        with Client(service_url, **options) as client:
            yield client
    else:
        with asyncio.Runner() as runner, Awaited(AsyncClient(service_url, **options), runner) as c:
            yield c
