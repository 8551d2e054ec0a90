"""One writer at a time for each stream within a worker, since its own conflicts are pure waste."""

import asyncio
from collections import deque

from service.store.errors import Unavailable


class StreamLocks:
    def __init__(self) -> None:
        self._waiting: dict[str, deque[asyncio.Future[Unavailable | None]]] = {}

    def acquire_if_free(self, stream_id: str) -> bool:
        if stream_id in self._waiting:
            return False
        self._waiting[stream_id] = deque()
        return True

    async def acquire(self, stream_id: str) -> Unavailable | None:
        """Wait for the lock. With an error in reply, the lock was not taken."""
        if self.acquire_if_free(stream_id):
            return None
        waiter: asyncio.Future[Unavailable | None] = asyncio.get_running_loop().create_future()
        self._waiting[stream_id].append(waiter)
        try:
            return await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled() and waiter.result() is None:
                self.release(stream_id)
            raise

    def release(self, stream_id: str, outage: Unavailable | None = None) -> None:
        """An outage fails the whole queue, which would otherwise time out one by one."""
        queue = self._waiting[stream_id]
        while queue:
            waiter = queue.popleft()
            if not waiter.cancelled():
                waiter.set_result(outage and Unavailable(str(outage)))
                if outage is None:
                    return
        del self._waiting[stream_id]
