"""Heavy work, kept off the event loop and within bounds.

A thread is enough for a moment's work. Anything longer goes to a helper process, because a
thread can be neither stopped nor kept from holding the interpreter's lock.
"""

import os
import signal
import sys
import tempfile
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import anyio
from anyio import to_process, to_thread

from service.api import limits
from service.api.plumbing.problems import Problem
from service.readers.wire.errors import TooLargeError
from service.readers.wire.gzipped import gunzip

T = TypeVar("T")

_INLINE_BYTES = 4096
_THREAD_BYTES = limits.MIB
_REMEDY = "Use a smaller model, window or record, or run `mdm fit`, which has no such limit."


class Lane:
    """A few jobs at a time, with a short queue and a quick refusal behind it."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._running = anyio.Semaphore(limits.JOBS_RUNNING)
        self._processes = anyio.CapacityLimiter(limits.JOBS_RUNNING)
        self._admitted = 0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._admitted >= limits.JOBS_RUNNING + limits.JOBS_WAITING:
            raise Problem(
                503,
                f"The limit of {limits.JOBS_WAITING} waiting {self._kind} is reached. "
                "Try again shortly.",
            )
        self._admitted += 1
        try:
            async with self._running:
                yield
        finally:
            self._admitted -= 1

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run a module's function in a helper process, which is killed if it takes too long."""
        async with self.turn():
            try:
                # A helper that is killed cannot remove its own copy of an upload.
                with _scratch() as folder, anyio.fail_after(limits.JOB_S):
                    return await to_process.run_sync(
                        _confined,
                        work,
                        arguments,
                        folder,
                        cancellable=True,
                        limiter=self._processes,
                    )
            except TimeoutError:
                limit = f"{limits.JOB_S} seconds"
            except MemoryError:
                limit = f"{limits.JOB_MEMORY_BYTES // limits.MIB:,} MiB of memory"
            except anyio.BrokenWorkerProcess as error:
                raise Problem(503, "A helper process was lost. Try again shortly.") from error
        raise TooLargeError(f"The work is past the limit of {limit}. {_REMEDY}")


class Jobs:
    """Two lanes, so that long fits never keep measurements waiting."""

    def __init__(self) -> None:
        self.models = Lane("fits and analyses")
        self.bodies = Lane("large bodies")
        self._unpacking = anyio.CapacityLimiter(limits.JOBS_RUNNING)

    async def gunzip(self, body: bytes, limit_bytes: int) -> bytes:
        """A few at a time: how much a body will swell is not known before."""
        return await to_thread.run_sync(gunzip, body, limit_bytes, limiter=self._unpacking)

    async def read(self, reader: Callable[..., T], body: bytes, *arguments: Any) -> T:
        """Call `reader(body, *arguments)` in the cheapest place that stalls nobody."""
        if len(body) <= _INLINE_BYTES:
            return reader(body, *arguments)
        if len(body) <= _THREAD_BYTES:
            return await to_thread.run_sync(reader, body, *arguments)
        return await self.bodies.run(reader, body, *arguments)


def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="mdm-job-", ignore_cleanup_errors=True)


def _confined(work: Callable[..., T], arguments: tuple[Any, ...], folder: str) -> T:
    """The alarm ends a helper whose worker was killed, and so cannot end it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the worker, which drains first.
    tempfile.tempdir = folder
    if sys.platform == "win32":
        return work(*arguments)
    _limit_memory()
    signal.alarm(limits.JOB_S + 5)
    try:
        return work(*arguments)
    except Exception as error:
        error.add_note(traceback.format_exc())  # Its traceback does not travel with it.
        raise
    finally:
        signal.alarm(0)


def _limit_memory() -> None:
    """Counted from what is mapped already, which grows with the number of cores. Linux only."""
    import resource

    with suppress(OSError, ValueError):
        mapped = int(Path("/proc/self/statm").read_text().split()[5]) * os.sysconf("SC_PAGE_SIZE")
        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        resource.setrlimit(resource.RLIMIT_DATA, (mapped + limits.JOB_MEMORY_BYTES, hard))
