"""Work that is too long for the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# Far more threads than cores, so that a short job is not queued behind a few long ones.
_POOL = ThreadPoolExecutor(32, thread_name_prefix="mdm-store")


def off_loop(work: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
    return asyncio.get_running_loop().run_in_executor(_POOL, work, *arguments)
