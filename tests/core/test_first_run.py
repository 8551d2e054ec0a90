"""What a process says when it has to compile, and where it finds and keeps the result."""

import os
import subprocess
import sys

import pytest

from mdm_core._kernel_cache import COMPILING, NOT_KEPT
from service.cli.work.kernels import _start

# Two small kernels. Root may write anywhere, so a read-only disk is made by refusing the probe.
PROGRAM = """
import sys, tempfile
import numpy as np
from mdm_core._delivery.arrivals import fingerprint
from mdm_core._sums.weights.refresh import SCHEDULE, next_due

def refuse(*args, **kwargs):
    raise OSError(30, "Read-only file system")

if sys.argv[1] == "read-only":
    tempfile.TemporaryFile = refuse
fingerprint(1, 0), next_due(np.ones(1, SCHEDULE))
print(len(fingerprint.stats.cache_hits))
"""


def run(folder, disk):
    """Return what it said, and whether it loaded the kernel from a cache."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-c", PROGRAM, disk]
    env |= {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    return done.stderr.splitlines(), bool(int(done.stdout))


@pytest.mark.skipif(bool(os.environ.get("NUMBA_DISABLE_JIT")), reason="nothing is compiled")
def test_compiling_is_announced_once_and_a_cache_need_not_be_writable(tmp_path):
    assert run(tmp_path, "read-only") == ([NOT_KEPT], False)
    assert run(tmp_path, "writable") == ([COMPILING], False)
    assert run(tmp_path, "read-only") == ([], True)


def test_a_helper_ends_when_nobody_waits_for_it(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_LOCATOR_CLASSES", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    with _start(1) as helper:
        assert helper.stdout.read(1)
        helper.stdout.close()

    assert helper.returncode == 1
    assert not list(tmp_path.rglob("*take_steps*"))
