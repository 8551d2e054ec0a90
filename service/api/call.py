"""What a handler is given: its request, and the parts of the worker that outlive requests."""

import asyncio
from dataclasses import dataclass, field
from typing import Any

import orjson
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Receive

from service.api import limits
from service.api.access import Access
from service.api.jobs import Jobs
from service.api.problems import Problem
from service.readers.wire.errors import TooLargeError
from service.readers.wire.gzipped import GZIP_MAGIC
from service.settings import Settings
from service.store import Streams

JSON = "application/json"

_SMALL_BODY_BYTES = 65_536  # let in however many large ones are held


@dataclass
class Worker:
    settings: Settings
    access: Access
    streams: Streams
    jobs: Jobs = field(default_factory=Jobs)
    stopping: asyncio.Event = field(default_factory=asyncio.Event)
    open_event_streams: int = 0
    held_body_bytes: int = 0


@dataclass(slots=True)
class Call:
    worker: Worker
    method: str
    headers: dict[bytes, bytes]
    name: str  # the stream or template in the path
    receive: Receive
    held_bytes: int = 0

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")

    @property
    def media_type(self) -> str:
        return self.header(b"content-type").partition(";")[0].strip().lower()

    async def body(self, limit_bytes: int | None = None) -> bytes:
        """Read the body, unpacked if it is gzip, and stop as soon as it is too large."""
        limit = self.worker.settings.max_body_bytes
        limit = min(limit, limit_bytes or limit)
        encoding = self.header(b"content-encoding").strip().lower()
        if encoding not in ("", "identity", "gzip", "x-gzip"):
            detail = f"Content-Encoding: {encoding!r:.40} is not supported. Use gzip, or none."
            raise Problem(415, detail, {"Accept-Encoding": "gzip"})
        if self.media_type.startswith("multipart/"):
            detail = "Content-Type: forms are not read. Send the file as the body (--data-binary)."
            raise Problem(415, detail)
        body = await self._receive_all(limit)
        if "gzip" not in encoding and not body.startswith(GZIP_MAGIC):
            return body
        body = await self.worker.jobs.gunzip(body, limit)
        self._hold(len(body))
        return body

    def release(self) -> None:
        self.worker.held_body_bytes -= self.held_bytes
        self.held_bytes = 0

    async def _receive_all(self, limit: int) -> bytes:
        _check_size(int(self.headers.get(b"content-length", 0)), limit)
        chunks, more = [], True
        while more:
            try:
                async with asyncio.timeout(limits.BODY_SILENCE_S):
                    message = await self.receive()
            except TimeoutError:
                detail = f"body: paused past the limit of {limits.BODY_SILENCE_S} s. Send it again."
                raise Problem(408, detail, {"Connection": "close"}) from None
            if message["type"] == "http.disconnect":
                raise ClientDisconnect
            chunks.append(message.get("body", b""))
            more = message.get("more_body", False)
            _check_size(self.held_bytes + len(chunks[-1]), limit)
            self._hold(len(chunks[-1]))
        return b"".join(chunks)

    def _hold(self, size: int) -> None:
        self.held_bytes += size
        self.worker.held_body_bytes += size
        room = limits.FULL_BODIES_IN_FLIGHT * self.worker.settings.max_body_bytes
        if self.held_bytes > _SMALL_BODY_BYTES and self.worker.held_body_bytes > room:
            detail = f"The limit of {room:,} bytes of bodies at once is reached. Try again shortly."
            raise Problem(503, detail)


def json_response(document: Any, status: int = 200) -> Response:
    return Response(orjson.dumps(document), status, media_type=JSON)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError(f"body: is past the limit of {limit:,} bytes. Send less at a time.")
