"""Reading a request's body within the limits of size, time and memory."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from typing import TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

from service.api import limits
from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.readers.wire.errors import TooLargeError
from service.readers.wire.gzipped import GZIP_MAGIC

T = TypeVar("T")

_SMALL_BODY_BYTES = 65_536  # let in however many large ones are held


def media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


@asynccontextmanager
async def read_body(
    request: Request, worker: Worker, limit_bytes: int | None = None
) -> AsyncIterator[bytes]:
    """The body, unpacked if it is gzip. It counts as the worker's memory until the block ends."""
    max_bytes = worker.settings.max_body_bytes
    limit, held = min(max_bytes, limit_bytes or max_bytes), 0

    def hold(size: int) -> None:
        nonlocal held
        held += size
        worker.held_body_bytes += size
        room = limits.FULL_BODIES_IN_FLIGHT * max_bytes
        if held > _SMALL_BODY_BYTES and worker.held_body_bytes > room:
            detail = f"The limit of {room:,} bytes of bodies at once is reached. Try again shortly."
            raise Problem(503, detail)

    headers = dict(request.scope["headers"])  # quicker than Starlette's, which searches a list
    encoding = _checked_encoding(headers)
    _check_size(int(headers.get(b"content-length", 0)), limit)
    try:
        chunks, more = [], True
        while more:
            chunk, more = await _next_chunk(request)
            _check_size(held + len(chunk), limit)
            hold(len(chunk))
            chunks.append(chunk)
        body = b"".join(chunks)
        del chunks
        if "gzip" in encoding or body.startswith(GZIP_MAGIC):
            body = await worker.jobs.gunzip(body, limit)
            hold(len(body))
        yield body
    finally:
        worker.held_body_bytes -= held


async def unless_client_leaves(request: Request, work: Awaitable[T]) -> T:
    """For work that stores nothing, after the body has been read.

    A push is not stopped like this: a sender that gave up waiting would then never get through.
    """
    working, leaving = asyncio.ensure_future(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait((working, leaving), return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise ClientDisconnect
        return working.result()
    finally:
        leaving.cancel()
        working.cancel()
        await asyncio.wait((working,))  # so that its helper process has ended


def _checked_encoding(headers: dict[bytes, bytes]) -> str:
    encoding = headers.get(b"content-encoding", b"").decode("latin-1").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        detail = f"Content-Encoding: {encoding!r:.40} is not supported. Use gzip, or none."
        raise Problem(415, detail, {"Accept-Encoding": "gzip"})
    if headers.get(b"content-type", b"").lstrip().lower().startswith(b"multipart/"):
        detail = "Content-Type: forms are not read. Send the file as the body (--data-binary)."
        raise Problem(415, detail)
    return encoding


async def _next_chunk(request: Request) -> tuple[bytes, bool]:
    """A piece of the body, and whether more follow."""
    try:
        async with asyncio.timeout(limits.BODY_SILENCE_S):
            message = await request.receive()
    except TimeoutError:
        detail = f"body: paused past the limit of {limits.BODY_SILENCE_S} s. Send it again."
        raise Problem(408, detail, {"Connection": "close"}) from None
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError(f"body: is past the limit of {limit:,} bytes. Send less at a time.")
