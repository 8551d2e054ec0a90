"""Many named arrays in one block of memory, which Python and compiled code read alike.

A tuple of thirty arrays is three hundred words at each call, and costs more to compile and to
pass than a small filter does to run. A workspace is one address and its sizes. Where those are
constants, so is every shape and offset, and the compiler unrolls the loops.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import Any, ClassVar, Self, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from mdm_core._arrays import Floats

types: Any = numba.types

_WORD = 8  # bytes; every entry starts on one


class _Array:
    def __init__(self, axes: list[str], dtype: np.dtype[Any]) -> None:
        self.length = int(axes[0]) if axes[0].isdigit() else 1  # of a vector of fixed size
        self.axes, self.dtype = [axis for axis in axes if not axis.isdigit()], dtype
        self.words = -(-self.length * dtype.itemsize // _WORD)
        self.name = ""
        self.before: Counter[tuple[str, ...]] = Counter()  # its offset, a polynomial in the sizes

    def __get__(self, space: "Workspace | None", owner: Any) -> Any:
        if space is None:
            return self
        shape, offset = _place(owner, space.sizes, self.name)
        view = vars(space)[self.name] = np.ndarray(shape, self.dtype, space.memory, offset * _WORD)
        return view


def array(axes: str, dtype: Any = np.float64) -> Any:
    """Declare one of a workspace's arrays, as in `P: Floats = array("p n n")` or `array("3")`."""
    return _Array(axes.split(), np.dtype(dtype))


class Workspace:
    """A subclass names its `SIZES` and declares its arrays, which follow those of its base.

    Compiled code is given `memory` and `sizes`, and calls the class on them as Python does. There,
    each size is an attribute too.
    """

    SIZES: ClassVar[tuple[str, ...]]
    ARRAYS: ClassVar[dict[str, _Array]] = {}
    _extent: ClassVar[Counter[tuple[str, ...]]] = Counter()

    def __init__(self, memory: Floats, sizes: tuple[int, ...]) -> None:
        self.memory, self.sizes = memory, sizes

    @classmethod
    def zeros(cls, *sizes: int) -> Self:
        return cls(np.zeros(_words(cast(Any, cls), sizes)), sizes)

    def copy(self) -> Self:
        return type(self)(self.memory.copy(), self.sizes)

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.ARRAYS}

    def __init_subclass__(cls) -> None:
        cls.ARRAYS, cls._extent = dict(cls.ARRAYS), cls._extent.copy()
        for name, field in vars(cls).items():
            if isinstance(field, _Array):
                cls.ARRAYS[name], field.name, field.before = field, name, cls._extent.copy()
                cls._extent[tuple(sorted(field.axes))] += field.words
        _teach_numba(cls)


def _evaluate(polynomial: Counter[tuple[str, ...]], size: dict[str, int]) -> int:
    return sum(count * math.prod(size[axis] for axis in axes) for axes, count in polynomial.items())


@lru_cache(maxsize=1024)
def _words(space: Any, sizes: tuple[int, ...]) -> int:
    return _evaluate(space._extent, dict(zip(space.SIZES, sizes, strict=True)))


@lru_cache(maxsize=4096)
def _place(space: Any, sizes: tuple[int, ...], name: str) -> tuple[list[int], int]:
    field, size = space.ARRAYS[name], dict(zip(space.SIZES, sizes, strict=True))
    return [size[axis] for axis in field.axes] or [field.length], _evaluate(field.before, size)


# The rest follows numba's guide to low-level extensions.


class _Handle(types.Type):  # type: ignore[misc]
    def __init__(self, space: type[Workspace]) -> None:
        self.space, self.sizes = space, types.UniTuple(types.intp, len(space.SIZES))
        super().__init__(space.__name__)


@register_model(_Handle)
class _HandleModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, handle: _Handle) -> None:
        members = [("address", types.CPointer(types.float64)), ("sizes", handle.sizes)]
        super().__init__(manager, handle, members)


def _type_of(field: _Array) -> Any:
    return types.Array(numba.from_dtype(field.dtype), len(field.axes) or 1, "C")


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Handle

    def generic_resolve(self, handle: _Handle, name: str) -> Any:
        if name in handle.space.SIZES:
            return types.intp
        return _type_of(handle.space.ARRAYS[name]) if name in handle.space.ARRAYS else None


@lower_getattr_generic(_Handle)  # type: ignore[untyped-decorator]
def _view(context: Any, builder: Any, handle: _Handle, value: Any, name: str) -> Any:
    sizes = builder.extract_value(value, 1)
    size = dict(zip(handle.space.SIZES, cgutils.unpack_tuple(builder, sizes), strict=True))
    if name in size:
        return size[name]
    field = handle.space.ARRAYS[name]

    # Kernels make hundreds of views, so each instruction that is saved here shortens compiling.
    @cache
    def product(axes: tuple[str, ...]) -> Any:
        return builder.mul(product(axes[:-1]), size[axes[-1]]) if axes[1:] else size[axes[0]]

    def times(factor: int, axes: Sequence[str]) -> Any:
        if not axes:
            return cgutils.intp_t(factor)
        whole = product(tuple(sorted(axes)))
        return whole if factor == 1 else builder.mul(whole, cgutils.intp_t(factor))

    terms = [times(count, axes) for axes, count in field.before.items()] or [cgutils.intp_t(0)]
    address = builder.extract_value(value, 0)
    address = builder.gep(address, [reduce(builder.add, terms)], inbounds=True)
    kind, itemsize = _type_of(field), field.dtype.itemsize
    shape = [size[axis] for axis in field.axes] or [cgutils.intp_t(field.length)]
    strides = [times(itemsize, field.axes[at + 1 :]) for at in range(len(shape))]
    members = {
        "nitems": times(field.length, field.axes),
        "itemsize": cgutils.intp_t(itemsize),
        "data": builder.bitcast(address, context.get_data_type(kind.dtype).as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    model = context.data_model_manager[kind]
    view = model.get_value_type()(None)
    for member, content in members.items():
        view = model.set(builder, view, content, member)
    return view


def _teach_numba(space: type[Workspace]) -> None:
    handle = _Handle(space)
    type_callable(space)(lambda _: lambda memory, sizes: handle)

    def construct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (memory_type, sizes_type), (memory, sizes) = signature.args, arguments
        made = cgutils.create_struct_proxy(handle)(context, builder)
        made.address = context.make_array(memory_type)(context, builder, memory).data
        made.sizes = context.cast(builder, sizes, sizes_type, handle.sizes)
        return made._getvalue()

    lower_builtin(space, types.Array, types.BaseTuple)(construct)
