"""Loads the compiled kernels. The first time, two processes compile them side by side."""

import logging
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from mdm_core import warm_up

# A helper ends when its output breaks, as it does when this process ends, however that comes
# about. It must not wait on its input instead: on Windows that hangs the import of SciPy.
_HELPER = """
import os, sys, threading, time

def watch():
    try:
        while os.write(1, b"."):
            time.sleep(0.5)
    finally:
        os._exit(1)

threading.Thread(target=watch, daemon=True).start()
sys.path[:] = sys.argv[2:]
from mdm_core import warm_up
warm_up(int(sys.argv[1]))
os._exit(0)
"""


class _NotCompiledError(Exception):
    pass


@contextmanager
def announcing(say: Callable[[str], object], *, stop: bool = False) -> Iterator[None]:
    """Pass on the core's word that it must compile. With `stop`, raise if it could be cached."""

    def relay(record: logging.LogRecord) -> bool:
        if not hasattr(record, "cached"):
            return True
        say(record.getMessage())
        if stop and record.cached:
            raise _NotCompiledError
        return False

    logger = logging.getLogger("mdm_core")
    logger.addFilter(relay)
    try:
        yield
    finally:
        logger.removeFilter(relay)


def load_kernels(say: Callable[[str], object]) -> None:
    """All of them, as a server needs. A command is quicker to compile just those that it meets."""
    try:
        with announcing(say, stop=True):
            warm_up()
    except _NotCompiledError:
        with suppress(OSError), ExitStack() as stack:
            for helper in [stack.enter_context(_start(half)) for half in (1, 2)]:
                helper.communicate()
        warm_up()  # Whatever a helper failed at is done here, and fails aloud.


def _start(half: int) -> subprocess.Popen[bytes]:
    command, quiet = [sys.executable, "-Pc", _HELPER, str(half), *sys.path], subprocess.DEVNULL
    return subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet)
