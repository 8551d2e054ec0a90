"""The means, read from the filter's own estimate of the states that stand for them."""

from collections.abc import Iterable

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._estimate.results import Mean
from mdm_core._estimate.uncertainty import Z_95
from mdm_core._sums.run import Run, Task

_CANCELLED = 1e-7  # of the terms summed


def read_means(
    names: tuple[str, ...], runs: Iterable[tuple[Task, Run]], alpha: Floats
) -> tuple[Mean, ...]:
    """`alpha` sets the error bars, and is NaN where it is not known."""
    means = {name: Mean(name, None, None, None) for name in names}
    for task, run in runs:
        for name, row in zip(names, task.part.model.mean_rows, strict=True):
            if row.any() and (mean := _read(name, row, run, alpha[task.part.parameters])):
                means[name] = mean
    return tuple(means.values())


def _read(name: str, row: Floats, run: Run, alpha: Floats) -> Mean | None:
    state, status = run.filter, run.filter.status[0]
    unfixed = state.basis[: status["rank"]]
    if not status["steps"] or (np.abs(unfixed @ row) > _CANCELLED * np.abs(row).max()).any():
        return None
    value, variance = float(row @ state.x), float(row @ weighted_total(alpha, state.P) @ row)
    if not 0 <= variance < np.inf:
        return None
    error = variance**0.5
    return Mean(name, value, error, (value - Z_95 * error, value + Z_95 * error))
