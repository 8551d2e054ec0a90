"""The record of results that every estimator returns, with each parameter's numbers in a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._checks import raw_readings
from mdm_core._checks.mismatch.check import Mismatch
from mdm_core._estimate.uncertainty import at_least
from mdm_core._gathered import Gathered
from mdm_core._inputs.model import Model
from mdm_core._inputs.noise import NoiseParameter
from mdm_core._inputs.spec import Spec
from mdm_core._plain.matrices import lift
from mdm_core._results import Mean, Notice, Parameter, Status
from mdm_core._terms.results import Value

MIN_SAMPLES = 8


class Table:
    """NaN until an estimator fills them in."""

    def __init__(self, parameters: Sequence[NoiseParameter]) -> None:
        self.rows, self.names = parameters, [parameter.name for parameter in parameters]
        known, p = np.array([parameter.known for parameter in parameters]), len(parameters)
        self._free = np.isnan(known)
        self.raw, self.value, self.low, self.high = (known.copy() for _ in range(4))
        self.covariance = np.zeros((p, p))
        self.changed_at = np.zeros(p, np.int64)
        self.waiting = np.zeros(p, dtype=bool)  # for more samples
        self.hidden = np.zeros(p, dtype=bool)  # unidentifiable, unless it has a value after all
        self.coarse: list[raw_readings.Coarseness] = []  # of each channel
        self.optional = 0  # last rows, which may go without a value in an estimate that is ready

    def put(self, name: str, entry: Value) -> int:
        """Fill in one parameter, and return its row."""
        row = self.names.index(name)
        self.value[row], self.raw[row], error, (self.low[row], self.high[row]) = entry
        self.covariance[row, row], self.waiting[row] = error**2, False
        return row

    def extended(self, more: Sequence[NoiseParameter]) -> "Table":
        """Return a table that has these parameters too, with no value if they are new."""
        new, p = [row for row in more if row.name not in self.names], len(self.rows)
        table = Table([*self.rows, *new])
        for name in ("raw", "value", "low", "high", "changed_at", "waiting", "hidden"):
            getattr(table, name)[:p] = getattr(self, name)
        table.covariance[:p, :p], table.coarse = self.covariance, self.coarse
        table.hidden[p:], table.optional = True, len(new)
        return table

    def allow_for_coarseness(self, gathered: Gathered, model: Model) -> None:
        """Let held or quantised readings widen the error bars of what adds to their R."""
        gains = np.zeros((len(gathered.readings), len(self.rows)))
        gains[:, : len(model.parameters)] = model.variances.T
        for readings, own in zip(gathered.readings, gains, strict=True):
            variance = self.value[own != 0] @ own[own != 0] if own.any() else np.nan
            coarseness, unseen = raw_readings.coarseness(readings, variance)
            self.coarse.append(coarseness)
            if coarseness:
                self._widen(unseen, own)

    def _widen(self, variance: float, gains: Floats) -> None:
        rows = (gains > 0) & self._free & ~np.isnan(self.value)
        if np.isinf(variance):
            self.raw[rows] = self.value[rows] = np.nan
            self.waiting |= rows
            return
        room = np.zeros(len(gains))
        room[rows] = np.maximum(variance / gains[rows] - self.value[rows], 0.0)
        self.high[rows] = np.maximum(self.high, self.value + room)[rows]
        self.covariance = at_least(self.covariance, (room / 2) ** 2)

    @property
    def identifiable(self) -> Bools:
        return ~(np.isnan(self.value) & self.hidden)

    def known_covariance(self) -> Floats:
        """NaN in the rows and columns of the parameters that have no value."""
        unknown = np.isnan(self.value)
        return np.where(unknown | unknown[:, None], np.nan, self.covariance)

    @property
    def error(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    def lifted(self, model: Model) -> Floats:
        """The model's α as a filter should have it."""
        own = slice(len(model.parameters))
        return lift(model, self.value[own], self.error[own])

    def status(self, samples: int) -> Status:
        if samples < MIN_SAMPLES or (self.waiting & self.identifiable).any():
            return "warming_up"
        needed = self.identifiable[: len(self.rows) - self.optional]
        return "ready" if needed.all() else "unidentifiable"

    def parameters(self) -> tuple[Parameter, ...]:
        columns = self.value, self.raw, self.error, self.low, self.high
        rows = zip(
            self.rows,
            self.identifiable.tolist(),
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


@dataclass(frozen=True, eq=False)
class Results:
    model: Model  # whose parameters lead the table; those of the coloured terms may follow
    preset: str | None  # the spec's, or the one that "auto" chose
    table: Table
    means: tuple[Mean, ...]
    findings: tuple[str, ...]
    notices: tuple[Notice, ...]  # on the estimator's own work
    mismatch: Mismatch | None
    pinned: Spec | None = None

    @property
    def lifted(self) -> Floats:
        return self.table.lifted(self.model)
