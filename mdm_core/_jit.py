"""The one way in which per-sample loops are compiled.

Compiled code allocates nothing: callers pass every array in. That lets numba leave out
reference counting, which otherwise costs more than the arithmetic on 2×2 matrices.
"""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _sources(module: str) -> frozenset[bytes]:
    """The text of a module with compiled code, and of those with such code that it imports."""
    path = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    if b"mdm_core._jit import" not in text:
        return frozenset()
    imports = re.findall(r"^from (mdm_core\S*) import \(?\s*(\w+)", text.decode(), re.MULTILINE)
    names = [name for home, first in imports for name in (home, f"{home}.{first}")]
    return frozenset([text]).union(*(_sources(name) for name in names if name != __name__))


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It is cached on disk and releases the interpreter lock."""
    # The name is the cache file's. numba looks only at the kernel's own file for changes, and
    # would keep stale callees.
    function.__qualname__ += f"_{zlib.crc32(b''.join(sorted(_sources(function.__module__)))):08x}"
    return cast(_Function, numba.njit(cache=True, nogil=True, **_COMMON)(function))


def compiled(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_COMMON)(function))


def inlined(function: _Function) -> _Function:
    """The same, for the few that run at every sample. Inlining all doubles the compile time."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_COMMON}
    return cast(_Function, numba.njit(**options)(function))
