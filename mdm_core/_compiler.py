"""numba's compiler, without the work that kernels have no use for. That halves the first call.

Nothing here changes what a kernel computes. It all leans on parts of numba that are not public.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numba
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary, ll
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_machinery import register_pass
from numba.core.ir_utils import get_definition, guard
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item

types: Any = numba.types

# numba's passes for array expressions and closures, neither of which can be had without allocating.
_NEEDLESS = {"nopython_rewrites", "inline_closure_likes"}
_signatures: dict[Any, Any] = {}  # of built-in functions and operators, by their arguments' types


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

    def lower_expr(self, wanted: Any, expr: Any) -> Any:
        """Begin a loop over a range with no step, without the division that a step would need."""
        if expr.op != "getiter" or wanted != types.range_iter64_type:
            return super().lower_expr(wanted, expr)
        call = guard(get_definition, self.func_ir, expr.value)
        is_call = getattr(call, "op", None) == "call" and len(call.args) < 3 and not call.vararg
        if not is_call or getattr(self.typeof(call.func.name), "typing_key", None) is not range:
            return super().lower_expr(wanted, expr)
        builder, bounds = self.builder, self.loadvar(expr.value.name)
        start, stop = builder.extract_value(bounds, 0), builder.extract_value(bounds, 1)
        at, left = (
            cgutils.alloca_once_value(builder, n) for n in (start, builder.sub(stop, start))
        )
        return cgutils.make_anonymous_struct(builder, [at, stop, start.type(1), left])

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


class QuickCompiler(Compiler):  # type: ignore[misc]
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
