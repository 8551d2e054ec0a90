"""Loads the compiled kernels. The first time, two processes compile them side by side."""

import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from numba.core import event

from mdm_core import warm_up

COMPILING = "Compiling the estimator for this machine. That takes up to a minute, and only once."

# Its input closes when this process ends, however that comes about.
_HELPER = """
import os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
sys.path[:] = sys.argv[2:]
from mdm_core import warm_up
warm_up(int(sys.argv[1]))
os._exit(0)
"""


class _NotCompiledError(Exception):
    pass


class _OnlyLoad(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCompiledError

    def on_end(self, _: Any) -> None:
        pass


def load_kernels(say: Callable[[str], object]) -> None:
    """Compiling moves no progress bar and would look like a hang, so it is announced."""
    with suppress(_NotCompiledError), event.install_listener("numba:compile", _OnlyLoad()):
        warm_up()
        return
    say(COMPILING)
    with suppress(OSError), ExitStack() as stack:
        for helper in [stack.enter_context(_start(half)) for half in (1, 2)]:
            helper.wait()
    warm_up()  # Whatever a helper failed at is done here, and fails aloud.


def _start(half: int) -> subprocess.Popen[bytes]:
    command, quiet = [sys.executable, "-Pc", _HELPER, str(half), *sys.path], subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
