"""One writer at a time for each stream within a worker, since its own conflicts are pure waste."""

import asyncio
from collections import deque

from service.store.errors import Unavailable


class Turns:
    def __init__(self) -> None:
        self._waiting: dict[str, deque[asyncio.Future[Unavailable | None]]] = {}

    def take_if_free(self, stream_id: str) -> bool:
        if stream_id in self._waiting:
            return False
        self._waiting[stream_id] = deque()
        return True

    async def take(self, stream_id: str) -> Unavailable | None:
        """Wait for the turn. With an error in reply, the turn was not taken."""
        if self.take_if_free(stream_id):
            return None
        turn: asyncio.Future[Unavailable | None] = asyncio.get_running_loop().create_future()
        self._waiting[stream_id].append(turn)
        try:
            return await turn
        except asyncio.CancelledError:
            if not turn.cancelled() and turn.result() is None:
                self.release(stream_id)
            raise

    def release(self, stream_id: str, outage: Unavailable | None = None) -> None:
        """An outage fails the whole queue, which would otherwise time out one by one."""
        queue = self._waiting[stream_id]
        while queue:
            turn = queue.popleft()
            if not turn.cancelled():
                turn.set_result(outage and Unavailable(str(outage)))
                if outage is None:
                    return
        del self._waiting[stream_id]
