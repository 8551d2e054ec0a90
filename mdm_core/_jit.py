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
from numba.core.registry import CPUDispatcher

from mdm_core._compiler import QuickCompiler
from mdm_core._kernel_cache import KernelCache

types: Any = numba.types

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _sources(module: str) -> frozenset[bytes]:
    """The text of a module with compiled code, and of those with such code that it imports."""
    path = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    if not re.search(rb"^(from mdm_core\._jit |import numba)", text, re.MULTILINE):
        return frozenset()
    imports = re.findall(r"^from (mdm_core\S*) import \(?\s*(\w+)", text.decode(), re.MULTILINE)
    names = [name for home, first in imports for name in (home, f"{home}.{first}")]
    return frozenset([text]).union(*(_sources(name) for name in names if name != __name__))


def _compile(function: _Function, **options: bool) -> Any:
    dispatcher = numba.njit(pipeline_class=QuickCompiler, **_COMMON, **options)(function)
    if template := getattr(dispatcher, "get_call_template", None):
        # Otherwise a function is compiled again for each constant that it is called with.
        dispatcher.get_call_template = lambda args, names: template(
            tuple(map(types.unliteral, args)), names
        )
    return dispatcher


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It is cached on disk and releases the interpreter lock.

    A closure's variables are constants to the compiler, and each set of them is a kernel apart.
    """
    # The name is the cache file's. numba looks only at the kernel's own file for changes, and
    # would keep stale callees.
    constants = " ".join(repr(cell.cell_contents) for cell in function.__closure__ or ()).encode()
    text = b"".join(sorted(_sources(function.__module__)))
    function.__qualname__ += f"_{zlib.crc32(constants + text):08x}"
    dispatcher = _compile(function, nogil=True)
    if isinstance(dispatcher, CPUDispatcher):  # unless NUMBA_DISABLE_JIT is set
        dispatcher._cache = KernelCache(function)
        dispatcher.__class__, dispatcher.as_callee = _Kernel, compiled(function)
    return cast(_Function, dispatcher)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    @property
    def _numba_type_(self) -> Any:
        """Another kernel that calls this one has no use for its machine code."""
        return types.Dispatcher(self.as_callee)


def compiled(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, _compile(function, no_cpython_wrapper=True))


def inlined(function: _Function) -> _Function:
    """The same, for those that run at every sample, and gain from their caller's constant sizes."""
    return cast(_Function, _compile(function, no_cpython_wrapper=True, forceinline=True))
