"""A stream's estimates as server-sent events."""

import asyncio
from contextlib import suppress

from fastapi.sse import KEEPALIVE_COMMENT, format_sse_event
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.store import DamagedStream, StreamNotFound

_KEEP_ALIVE_S = 10
_HEADERS = [
    (b"content-type", b"text/event-stream"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # or nginx would hold the events back
]


class EventStream(Response):
    """Lasts until the stream is deleted, the client leaves or the worker is told to stop."""

    media_type = "text/event-stream"

    def __init__(self, worker: Worker, stream_id: str, dt: float | None) -> None:
        super().__init__()
        self._worker, self._stream_id, self._dt = worker, stream_id, dt

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        worker, limit = self._worker, self._worker.settings.max_event_streams
        if worker.open_event_streams >= limit:
            detail = f"The limit of {limit} open event streams is reached. Poll the estimate."
            raise Problem(429, detail, {"Retry-After": "5"})
        worker.open_event_streams += 1
        try:
            await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
            await self._until_the_end(receive, send)
        finally:
            worker.open_event_streams -= 1
        await send({"type": "http.response.body"})

    async def _until_the_end(self, receive: Receive, send: Send) -> None:
        ends = (self._follow(send), _disconnect(receive), self._worker.stopping.wait())
        tasks = [asyncio.ensure_future(end) for end in (*ends, _keep_alive(send))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
        for task in done:
            task.result()

    async def _follow(self, send: Send) -> None:
        # Damage is explained to the client when it connects again.
        with suppress(DamagedStream):
            try:
                async for reading in self._worker.streams.watch(self._stream_id, self._dt):
                    text = (reading.json or b"").decode()
                    await _write(send, format_sse_event(event="estimate", data_str=text))
            except StreamNotFound:
                await _write(send, format_sse_event(event="deleted", data_str="{}"))


async def _disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _keep_alive(send: Send) -> None:
    while True:
        await asyncio.sleep(_KEEP_ALIVE_S)
        await _write(send, KEEPALIVE_COMMENT)


async def _write(send: Send, chunk: bytes) -> None:
    await send({"type": "http.response.body", "body": chunk, "more_body": True})
