"""Commands of concurrent requests share one pipeline: a round trip costs more than a command."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Carpool(Generic[T]):
    """Collects what is asked within one pass of the event loop, so nobody waits for company."""

    def __init__(self, send: Callable[[list[T]], Awaitable[list[Any]]]) -> None:
        self._send = send
        self._waiting: list[tuple[T, asyncio.Future[Any]]] = []
        self._underway: set[asyncio.Task[None]] = set()

    def ask(self, question: T) -> asyncio.Future[Any]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            task = loop.create_task(self._depart())
            self._underway.add(task)
            task.add_done_callback(self._underway.discard)
        answer = loop.create_future()
        self._waiting.append((question, answer))
        return answer

    async def _depart(self) -> None:
        riders, self._waiting = self._waiting, []
        try:
            replies = await self._send([question for question, _ in riders])
            for (_, answer), reply in zip(riders, replies, strict=True):
                if not answer.cancelled():
                    answer.set_result(reply)
        except Exception as error:
            for _, answer in riders:
                if not answer.done():
                    answer.set_exception(error)
