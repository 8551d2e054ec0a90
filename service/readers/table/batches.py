"""Cutting and joining the batches that a table gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch


def arrays_of(batch: Batch) -> dict[str, NDArray[Any]]:
    return {n: array for n in ("z", "t", "u", "sigma") if (array := getattr(batch, n)) is not None}


def batch_of(arrays: dict[str, Any]) -> Batch:
    return Batch(**arrays, time_unit="ns" if "t" in arrays else None)


def rows_of(batch: Batch, rows: slice | list[int]) -> Batch:
    return batch_of({name: array[rows] for name, array in arrays_of(batch).items()})


def joined(batches: Sequence[Batch]) -> Batch:
    parts = [arrays_of(batch) for batch in batches]
    return batch_of({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
