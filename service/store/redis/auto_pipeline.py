"""Commands of concurrent requests share one pipeline: a round trip costs more than a command."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
# One long pipeline would leave the worker idle while Redis works. With a few short ones, it handles
# the replies to the first while Redis does the next.
_SHORT, _MOST_UNDERWAY = 8, 4


class AutoPipeline(Generic[T]):
    """Collects what is submitted within one pass of the event loop, so that it adds no delay."""

    def __init__(self, send: Callable[[list[T]], Awaitable[list[Any]]]) -> None:
        self._send = send
        self._waiting: list[tuple[T, asyncio.Future[Any]]] = []
        self._underway: set[asyncio.Task[None]] = set()

    def submit(self, command: T) -> asyncio.Future[Any]:
        loop = asyncio.get_running_loop()
        split = len(self._waiting) >= _SHORT and len(self._underway) < _MOST_UNDERWAY
        if split or not self._waiting:
            self._waiting = []
            task = loop.create_task(self._flush(self._waiting))
            self._underway.add(task)
            task.add_done_callback(self._underway.discard)
        future = loop.create_future()
        self._waiting.append((command, future))
        return future

    async def _flush(self, queued: list[tuple[T, asyncio.Future[Any]]]) -> None:
        if queued is self._waiting:
            self._waiting = []
        try:
            replies = await self._send([command for command, _ in queued])
            for (_, future), reply in zip(queued, replies, strict=True):
                if not future.cancelled():
                    future.set_result(reply)
        except Exception as error:
            for _, future in queued:
                if not future.done():
                    future.set_exception(error)
