"""Every parameter's numbers, gathered from the parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._estimate.uncertainty import Fitted, at_least, conclude
from mdm_core._inputs.noise import NoiseParameter
from mdm_core._results import Parameter
from mdm_core._sums.run import Run, Task


class Outcome(NamedTuple):
    """What one part has gathered."""

    task: Task
    run: Run
    fitted: Fitted | None = None  # the answer of a method that has no running sums


class Table:
    """NaN until a part fills them in."""

    def __init__(self, parameters: Sequence[NoiseParameter]) -> None:
        self._parameters, self.names = parameters, [parameter.name for parameter in parameters]
        known, p = np.array([parameter.known for parameter in parameters]), len(parameters)
        self._free = np.isnan(known)
        self.raw, self.value, self.low, self.high = (known.copy() for _ in range(4))
        self.covariance = np.zeros((p, p))
        self.loss, self.disagreement = np.zeros(p), 0.0
        self.changed_at = np.zeros(p, np.int64)
        self.constrained = np.zeros(p, dtype=bool)
        self.waiting = np.zeros(p, dtype=bool)  # for more samples
        self.hidden = np.zeros(p, dtype=bool)  # found unidentifiable in the data

    def row(self, name: str) -> int:
        return self.names.index(name)

    def fill(self, task: Task, run: Run, fitted: Fitted | None) -> None:
        numbers, rows = conclude(task, run, fitted), task.part.parameters
        for name in ("raw", "value", "low", "high"):
            getattr(self, name)[rows] = np.where(
                numbers.identifiable, getattr(numbers, name), np.nan
            )
        self.covariance[np.ix_(rows, rows)] = numbers.covariance
        self.loss[rows], self.changed_at[rows] = numbers.loss, run.changed_at
        self.disagreement = max(self.disagreement, numbers.disagreement)
        self.hidden[rows] = ~numbers.identifiable
        self.constrained[rows] = numbers.constrained

    def allow_for(self, variance: float, gains: Floats) -> None:
        """Widen the error bars of the parameters that add `gains` to a coarse channel's R."""
        rows = (gains > 0) & self._free & ~np.isnan(self.value)
        if np.isinf(variance):
            self.raw[rows] = self.value[rows] = np.nan
            self.waiting |= rows
            return
        room = np.zeros(len(gains))
        room[rows] = np.maximum(variance / gains[rows] - self.value[rows], 0.0)
        self.high[rows] = np.maximum(self.high, self.value + room)[rows]
        self.covariance = at_least(self.covariance, (room / 2) ** 2)

    def parameters(self, identifiable: Bools) -> tuple[Parameter, ...]:
        columns = self.value, self.raw, np.sqrt(self.covariance.diagonal()), self.low, self.high
        rows = zip(
            self._parameters,
            identifiable.tolist(),
            self.changed_at.tolist(),
            np.array(columns).T.tolist(),
            strict=True,
        )
        return tuple(
            Parameter(parameter.name, None, None, None, None, visible, parameter.unit)
            if value != value
            else Parameter(
                parameter.name, value, raw, error, (low, high), visible, parameter.unit, at or None
            )
            for parameter, visible, at, (value, raw, error, low, high) in rows
        )
