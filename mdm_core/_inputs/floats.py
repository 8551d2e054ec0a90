"""Callers' lists and arrays as float arrays, with an error that points at the entry at fault."""

from itertools import chain
from typing import Any

import numpy as np

from mdm_core._arrays import MAX_MAGNITUDE, Floats, Ints
from mdm_core._errors import BatchError

_PLAIN = {float, int, type(None)}
_SEQUENCES = (list, tuple)
_FEW = 16


def to_floats(value: Any, field: str, *, missing: bool = False) -> Floats | None:
    """Return a new array, or None when the rows differ in length.

    Args:
        missing: whether null and NaN are allowed.
    """
    row = value[0] if type(value) is list and len(value) == 1 else value
    few = type(row) is list and len(row) <= _FEW
    if all(map(_is_usable, row)) if few else _is_usable(row):
        return np.array(value)  # a single push, where NumPy's calls would be most of the cost
    array = _convert(value, field)
    if array is None:
        return None
    # The first pair passes over NaN. The second returns it, and it fails every comparison.
    least, most = (np.fmin, np.fmax) if missing else (np.minimum, np.maximum)
    low, high = least.reduce(array, None, initial=0.0), most.reduce(array, None, initial=0.0)
    if not -MAX_MAGNITUDE <= low <= high <= MAX_MAGNITUDE:
        _refuse_entry(array, field, missing)
    return array


def _is_usable(entry: Any) -> bool:
    return isinstance(entry, float) and abs(entry) <= MAX_MAGNITUDE


def to_lists(value: Any, field: str, *, missing: bool) -> Any:
    """Return checked numbers as plain lists. The samples may differ in shape."""
    array = to_floats(value, field, missing=missing)
    if array is None:
        return [to_lists(item, f"{field}[{k}]", missing=missing) for k, item in enumerate(value)]
    return array.tolist()


def to_padded(value: Any, field: str, ndim: int, limit: int, fill: float) -> tuple[Floats, Ints]:
    """Stack one vector or matrix per sample, whose shapes may differ, padded with `fill`.

    Returns:
        The stack, (N, ...), and each sample's own shape, (N, ndim).
    """
    missing = np.isnan(fill)
    stack = to_floats(value, field, missing=missing)
    if stack is not None and stack.ndim == ndim + 1:
        _check_limit(max(stack.shape[1:]), field, limit)
        return stack, np.tile(stack.shape[1:], (len(stack), 1))
    if stack is not None and stack.size:
        raise BatchError(f"{field}: has shape {stack.shape}. {_remedy(ndim)}")
    items = []
    for k, item in enumerate(value):
        array = to_floats(item, f"{field}[{k}]", missing=missing)
        if array is None or (array.ndim != ndim and array.size):
            raise BatchError(f"{field}[{k}]: has the wrong shape. {_remedy(ndim)}")
        items.append(array if array.ndim == ndim else array.reshape((0,) * ndim))
    shapes = np.array([item.shape for item in items], dtype=np.int64).reshape(-1, ndim)
    _check_limit(int(shapes.max(initial=0)), field, limit)
    stack = np.full((len(items), *shapes.max(axis=0, initial=0)), fill)
    for row, item in zip(stack, items, strict=True):
        row[tuple(map(slice, item.shape))] = item
    return stack, shapes


def _remedy(ndim: int) -> str:
    kind = "one matrix (a list of equally long rows)" if ndim == 2 else "one list of numbers"
    return f"Give a list with {kind} per sample."


def _check_limit(size: int, field: str, limit: int) -> None:
    if size > limit:
        raise BatchError(f"{field}: {size} rows or columns are past the limit of {limit}.")


def _convert(value: Any, field: str) -> Floats | None:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu":
        _check_types(value, field)
    try:
        return np.array(value, dtype=np.float64, order="C")
    except ValueError:
        return None
    except (OverflowError, TypeError):
        raise BatchError(f"{field}: holds something too large, or not a number.") from None


def _check_types(value: Any, field: str) -> None:
    """NumPy would take true for 1 and "2" for 2, so look at the leaves first."""
    items = [value]
    for _ in range(5):
        kinds = set(map(type, items))
        if kinds <= _PLAIN:
            return
        if not kinds.issubset(_SEQUENCES):
            items = [_children(item, field) for item in items]
        items = list(chain.from_iterable(items))
    raise BatchError(f"{field}: is nested too deeply. Give one row or matrix per sample.")


def _children(item: Any, field: str) -> Any:
    if isinstance(item, _SEQUENCES):
        return item
    if type(item) in _PLAIN:
        return ()
    array = np.asarray(item)
    if array.dtype.kind in "fiu":
        return ()
    if array.dtype.kind == "O" and array.ndim:
        return array.tolist()
    raise BatchError(f"{field}: {item!r:.40} is not a number. Send numbers, without quotes.")


def _refuse_entry(array: Floats, field: str, missing: bool) -> None:
    faulty = (np.abs(array) > MAX_MAGNITUDE) | (np.isnan(array) & (not missing))
    position = tuple(np.argwhere(faulty)[0])
    entry, where = array[position], field + "".join(f"[{i}]" for i in position)
    if np.isnan(entry):
        raise BatchError(f"{where}: is null or NaN, which only z may hold. Give a number.")
    if np.isinf(entry):
        raise BatchError(f"{where}: is infinite. Send a finite number, or null for a missing z.")
    raise BatchError(
        f"{where}: {entry:g} is too large to square safely. Rescale to below {MAX_MAGNITUDE:g}, "
        "or send null for a missing z."
    )
