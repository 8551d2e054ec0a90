"""The one way in which per-sample loops are compiled.

Compiled code allocates nothing: callers pass every array in. That lets numba leave out
reference counting, which otherwise costs more than the arithmetic on 2×2 matrices.
"""

import gc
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
# numba's passes for array expressions and closures, neither of which can be had without allocating.
_NEEDLESS = {"nopython_rewrites", "inline_closure_likes"}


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
    call these methods, compiling is merely slower.
    """

    def _optimize_functions(self, module: Any) -> None:
        if any(b"alwaysinline" in each.attributes for each in module.functions):
            super()._optimize_functions(module)  # before it is copied to every call
        else:
            module.data_layout = self._final_module.data_layout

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


class _Compiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        if self.state.flags.no_cpython_wrapper:
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        collecting = gc.isenabled()
        gc.disable()  # millions of objects are made, and nearly all stay in use
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def _compile(function: _Function, **options: bool) -> _Function:
    dispatcher = numba.njit(pipeline_class=_Compiler, **_COMMON, **options)(function)
    if template := getattr(dispatcher, "get_call_template", None):
        # Otherwise a function is compiled again for each constant that it is called with.
        dispatcher.get_call_template = lambda args, names: template(
            tuple(map(numba.types.unliteral, args)), names
        )
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile a loop that Python calls. It is cached on disk and releases the interpreter lock."""
    # The name is the cache file's. numba looks only at the kernel's own file for changes, and
    # would keep stale callees.
    function.__qualname__ += f"_{zlib.crc32(b''.join(sorted(_sources(function.__module__)))):08x}"
    return _compile(function, cache=True, nogil=True)


def compiled(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """The same, for those that run at every sample, and gain from their caller's constant sizes."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)
