"""Cutting and joining the batches that a table gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch

_ARRAYS = ("z", "t", "u", "sigma", "scale", "track", "truth")


@dataclass(eq=False, slots=True)
class BatchWithTruth(Batch):
    """The core takes it as any batch, and never sees the true values."""

    truth: Any = None  # (samples, columns); NaN where the file has none


def arrays_of(batch: Batch) -> dict[str, NDArray[Any]]:
    return {name: array for name in _ARRAYS if (array := getattr(batch, name, None)) is not None}


def batch_of(arrays: dict[str, Any]) -> Batch:
    """An array that is None is not there."""
    given = {name: array for name, array in arrays.items() if array is not None}
    kind = BatchWithTruth if "truth" in given else Batch
    return kind(**given, time_unit="ns" if "t" in given else None)


def rows_of(batch: Batch, rows: slice | list[int]) -> Batch:
    return batch_of({name: array[rows] for name, array in arrays_of(batch).items()})


def joined(batches: Sequence[Batch]) -> Batch:
    parts = [arrays_of(batch) for batch in batches]
    return batch_of({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
