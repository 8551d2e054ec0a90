"""What one server process keeps between requests."""

import asyncio
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FrameType

from service.api.plumbing.jobs import Jobs
from service.settings import Settings
from service.store import Streams


@dataclass
class Worker:
    settings: Settings
    streams: Streams
    jobs: Jobs = field(default_factory=Jobs)
    stopping: asyncio.Event = field(default_factory=asyncio.Event)
    open_event_streams: int = 0
    held_body_bytes: int = 0


def on_stop_signal(callback: Callable[[], None]) -> None:
    """The server ends the lifespan only once replies have ended, too late for event streams.

    So listen in on its signal handlers, which it takes down itself when it stops.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    loop = asyncio.get_running_loop()
    servers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def handle(number: int, frame: FrameType | None) -> None:
        loop.call_soon_threadsafe(callback)
        servers[number](number, frame)  # type: ignore[index, misc, operator]

    for number, handler in servers.items():
        if callable(handler):
            signal.signal(number, handle)
