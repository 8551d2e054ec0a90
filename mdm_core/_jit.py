"""The one way in which per-sample loops are compiled.

Compiled code allocates nothing: callers pass every array in. That lets numba leave out
reference counting, which otherwise costs more than the arithmetic on 2×2 matrices.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _revision() -> int:
    """numba checks only a kernel's own file for changes, and would keep stale callees."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("_*/*.py"))]
    return zlib.crc32(b"".join(source for source in sources if b"mdm_core._jit" in source))


_REVISION = _revision()


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It is cached on disk and releases the interpreter lock."""
    function.__qualname__ += f"_{_REVISION:08x}"  # names the cache file
    return cast(_Function, numba.njit(cache=True, nogil=True, **_COMMON)(function))


def compiled(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_COMMON)(function))


def inlined(function: _Function) -> _Function:
    """The same, for the few that run at every sample. Inlining all doubles the compile time."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_COMMON}
    return cast(_Function, numba.njit(**options)(function))
