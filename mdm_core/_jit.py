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
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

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


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    """The code of a function that only kernels call, which each of them gets a copy of.

    numba would optimise it and turn it into machine code on its own, and then again in each
    caller up the chain. That is over half of the compile time. Should a later numba no longer
    call this method, compiling is merely slower.
    """

    def _optimize_final_module(self) -> None:
        bodies = [each for each in self._final_module.functions if not each.is_declaration]
        for function in bodies:
            # Loops over a few entries gain nothing from vector code, which is slow to generate.
            # This lapses where a function is inlined into a kernel.
            function.add_function_attribute("optsize")
        self._finalized = True
        self._get_module_for_linking()  # makes and keeps the callers' copy
        for function in bodies:
            function.linkage = "available_externally"


class _HelperCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_HELPER = {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler, **_COMMON}


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It is cached on disk and releases the interpreter lock."""
    # The name is the cache file's. numba looks only at the kernel's own file for changes, and
    # would keep stale callees.
    function.__qualname__ += f"_{zlib.crc32(b''.join(sorted(_sources(function.__module__)))):08x}"
    return cast(_Function, numba.njit(cache=True, nogil=True, **_COMMON)(function))


def compiled(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(**_HELPER)(function))


def inlined(function: _Function) -> _Function:
    """The same, for those that run at every sample, and gain from their caller's constant sizes."""
    return cast(_Function, numba.njit(forceinline=True, **_HELPER)(function))
