"""Array types. Shapes are written with the same letters throughout the core:

N samples, n states, m channels, p parameters, k inputs.
"""

from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
# What is stored of an object: under each name an array, or more fields.
Fields: TypeAlias = dict[str, Any]

# Error bars rest on fourth powers of the data, which must stay finite with room to spare.
MAX_MAGNITUDE = 1e50
Z_95 = 1.959964  # the half-width of a 95% interval, in standard deviations

# For the entry points. Whatever outgrows float64 inside is tested for, and reported as unknown.
overflow_allowed = np.errstate(all="ignore")


def transposed(matrices: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Floats) -> Floats:
    """Return each matrix of a stack without the lopsidedness that round-off leaves."""
    return (matrices + transposed(matrices)) / 2


def congruence(outer: Floats, inner: Floats) -> Floats:
    """Return outer @ inner_i @ outer.T for each parameter i.

    Args:
        outer: (..., a, b).
        inner: (..., p, b, b).
    """
    outer = outer[..., None, :, :]
    return outer @ inner @ transposed(outer)


def kron(outer: Any, inner: Any) -> Floats:
    """The Kronecker product of two matrices, in a tenth of NumPy's time."""
    blocks = np.multiply.outer(outer, inner).swapaxes(1, 2)
    return np.asarray(blocks.reshape(len(outer) * len(inner), -1), np.float64)


def weighted_total(weights: Floats, matrices: Floats) -> Floats:
    """Return Σ weights_i matrices_i for matrices of shape (..., p, a, b)."""
    return np.einsum("i,...iab->...ab", weights, matrices)


def rounded(value: float, digits: int = 3) -> float:
    """To so many significant digits."""
    return float(f"{value:.{digits}g}")


def chi_square(z: Any, spread: Any) -> Any:
    """The quantile at the normal deviate z of a χ² with mean 1 and this standard deviation.

    It is Wilson and Hilferty's: the cube root of such a variable is all but normal.
    """
    return (1 - spread**2 / 9 + z * spread / 3) ** 3


def fill_from(stored: Fields, targets: Fields) -> None:
    """Copy stored arrays into the targets of the same names. What was not stored stays as it is."""
    for name, target in targets.items():
        if (source := stored.get(name)) is None:
            continue
        if isinstance(target, dict):
            fill_from(source, target)
        elif source.shape != target.shape or not _same_type(source.dtype, target.dtype):
            _fill_common(source, target)
        elif target.dtype.names is None:
            target[...] = source
        elif target.size:  # as bytes: NumPy would copy a record entry by entry
            np.frombuffer(target, np.uint8).data[:] = source.tobytes()


def records(dtype: Any, content: bytes | int) -> Any:
    """Return a new array with these bytes, or so many zero bytes. NumPy would go entry by entry."""
    return np.frombuffer(bytearray(content), dtype)


def restored(stored: Any, dtype: Any) -> Any:
    """Return a copy of stored records with today's entries."""
    if _same_type(stored.dtype, dtype):
        return records(dtype, stored.tobytes())
    target = np.zeros(len(stored), dtype)
    fill_from({"records": stored}, {"records": target})
    return target


class Copyable:
    """Its copy has each attribute `copied`."""

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update({name: copied(value) for name, value in vars(self).items()})
        return twin


def copied(value: Any) -> Any:
    """Copy what has a `copy`, also within a list or a named tuple. All else is shared."""
    if isinstance(value, list | tuple):
        return getattr(value, "_make", list)(map(copied, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return records(value.dtype, value.tobytes())
    return value.copy() if hasattr(value, "copy") else value


@lru_cache(maxsize=1024)
def _same_type(first: Any, second: Any) -> bool:
    """Cached, as NumPy compares the types of records entry by entry."""
    return bool(first == second)


def _fill_common(source: Any, target: Any) -> None:
    """Copy the entries of a record, and the leading rows and columns, that both have."""
    common = tuple(map(slice, map(min, source.shape, target.shape)))
    if target.dtype.names is None or source.dtype == target.dtype:
        target[common] = source[common]
        return
    for name in set(target.dtype.names) & set(source.dtype.names):
        _fill_common(source[name], target[name])
