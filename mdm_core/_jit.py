"""The one way in which per-sample loops are compiled.

Compiled code allocates nothing: callers pass every array in. That lets numba leave out
reference counting, which otherwise costs more than the arithmetic on 2×2 matrices.
"""

import gc
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary, ll
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item

from mdm_core._kernel_cache import KernelCache

types: Any = numba.types

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMMON = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# numba's passes for array expressions and closures, neither of which can be had without allocating.
_NEEDLESS = {"nopython_rewrites", "inline_closure_likes"}
_signatures: dict[Any, Any] = {}  # of built-in functions and operators, by their arguments' types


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
        module.data_layout = self._final_module.data_layout
        builder = self._codegen._pass_builder()
        tidy = ll.create_new_module_pass_manager()  # before it is copied to every call
        tidy.add_sroa_pass()
        tidy.add_instruction_combine_pass()
        tidy.add_simplify_cfg_pass()
        tidy.run(module, builder)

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


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code. numba would optimise it twice more, to prune reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def _signature(resolve: Any, function: Any, args: Any, keywords: Any) -> Any:
    """numba would try dozens of overloads for every `+` and `[]`, each time that it meets one."""
    if keywords or not isinstance(function, types.Function):
        return resolve(function, args, keywords)
    key = function, tuple(args)
    if _signatures.get(key) is None:
        _signatures[key] = resolve(function, args, keywords)
    return _signatures[key]


@contextmanager
def _shortcuts(typing: Any, target: Any) -> Iterator[None]:
    """They last for one compilation, under numba's lock, so no other program's code meets them."""
    if "resolve_function_type" in vars(typing):  # a caller is being compiled
        yield
        return
    typing.resolve_function_type = partial(_signature, typing.resolve_function_type)
    target.get_abi_sizeof = cache(target.get_abi_sizeof)  # each call would parse a module
    collecting = gc.isenabled()
    gc.disable()  # millions of objects are made, and nearly all stay in use
    try:
        yield
    finally:
        del typing.resolve_function_type, target.get_abi_sizeof
        if not gc.get_freeze_count():  # or the next collection would look at each of them
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


class _Lower(Lower):  # type: ignore[misc]
    """Writes fewer instructions than numba would, for LLVM to read and throw away."""

    def delvar(self, name: str) -> None:
        """No reference is counted, so there is nothing to release."""

    def _entry(self, array: Any, index: Any) -> Any:
        """Return the entry's address, or None if this is another kind of indexing."""
        kind, by = self.typeof(array.name), self.typeof(index.name)
        axes = list(by) if isinstance(by, types.BaseTuple) else [by]
        if not (isinstance(kind, types.Array) and kind.layout == "C"):
            return None
        if [types.unliteral(axis) for axis in axes] != [types.intp] * kind.ndim:
            return None
        builder, value, at = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        member = self.context.data_model_manager[kind].get
        shape = cgutils.unpack_tuple(builder, member(builder, value, "shape"))
        indices = cgutils.unpack_tuple(builder, at) if isinstance(by, types.BaseTuple) else [at]
        where = member(builder, value, "data"), shape, None, "C", indices
        checked = self.context.enable_boundscheck
        return cgutils.get_item_pointer2(self.context, builder, *where, True, checked)

    def lower_getitem(self, wanted: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_getitem(wanted, expr, array, index, signature)
        kind = self.typeof(array.name)
        value = load_item(self.context, self.builder, kind, entry)
        return self.context.cast(self.builder, value, kind.dtype, wanted)

    def lower_setitem(self, array: Any, index: Any, source: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_setitem(array, index, source, signature)
        kind, value = self.typeof(array.name), self.loadvar(source.name)
        value = self.context.cast(self.builder, value, self.typeof(source.name), kind.dtype)
        return store_item(self.context, self.builder, kind, value, entry)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "mdm_lowering", _Lower


class _Flags(Flags):  # type: ignore[misc]
    """Part of the key of every overload that is tried. numba's own read all options each time."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


class _Compiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [
                (_Lowering if step is NativeLowering else step, about)
                for step, about in pipeline.passes
                if step.name() not in _NEEDLESS
            ]
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags = _Flags(state.flags)
        library = _LinkedOnly if state.flags.no_cpython_wrapper else _KernelCode
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        if library is _KernelCode:
            state.library.enable_object_caching()
        with _shortcuts(state.typingctx, state.targetctx):
            return super().compile_extra(function)


def _compile(function: _Function, **options: bool) -> Any:
    dispatcher = numba.njit(pipeline_class=_Compiler, **_COMMON, **options)(function)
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
