"""An estimate as text."""

import json
import textwrap
from collections.abc import Sequence

import numpy as np

from mdm_core import Counters, Estimate, Parameter

_WIDTH = 100
_LARGEST_MATRIX = 8  # rows; a larger one would not fit a terminal
_STATUS = {
    "warming_up": "There are too few samples for a number.",
    "unidentifiable": "The model cannot tell some parameters apart. Declare one of them known.",
}


def as_json(estimate: Estimate) -> str:
    return json.dumps(estimate.to_dict(), indent=2, allow_nan=False)


def describe(estimate: Estimate, counters: Counters) -> str:
    """Return the parameters, Q and R, what became of the samples, and the warnings."""
    header = ("parameter", "value", "std error", "95% interval", "unit")
    rows = [(*parameter_cells(p), p.unit or "") for p in estimate.parameters]
    step = "" if estimate.dt is None else f" for dt = {estimate.dt:g} s"
    parts = [
        f"{estimate.samples:,} samples, method {estimate.method}, window {estimate.window}",
        _STATUS.get(estimate.status, ""),
        aligned([header, *rows] if any(row[-1] for row in rows) else [header[:-1], *rows]),
        _matrix(f"Q{step}", estimate.Q, estimate.states),
        _matrix("R", estimate.R, estimate.channels),
        _tally(counters),
        *(
            textwrap.fill(f"warning {w.code}: {w.message}", _WIDTH, subsequent_indent="  ")
            for w in estimate.warnings
        ),
    ]
    return "\n\n".join(filter(None, parts))


def parameter_cells(parameter: Parameter) -> tuple[str, str, str, str]:
    """Return the name, value, standard error and interval."""
    value = _number(parameter.value, 5) if parameter.identifiable else "unidentifiable"
    interval = " to ".join(_number(end, 4) for end in parameter.interval or ())
    return parameter.name, value, _number(parameter.std_error, 2), interval or "-"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    columns = list(zip(*rows, strict=False))
    widths = [max(map(len, column)) for column in columns]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _number(value: float | None, digits: int) -> str:
    if value is None or np.isnan(value):
        return "-"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.{max(digits, 6)}g}"  # 1300, where two digits alone would give 1.3e+03


def _matrix(title: str, matrix: np.ndarray | None, names: Sequence[str]) -> str:
    if matrix is None or np.isnan(matrix).all():
        return ""
    if len(matrix) > _LARGEST_MATRIX:
        return f"{title} has {len(matrix)} rows; --json prints it."
    labels = names if len(names) == len(matrix) else [""] * len(matrix)
    rows = [["", n, *(_number(x, 5) for x in row)] for n, row in zip(labels, matrix, strict=True)]
    return f"{title}\n{aligned(rows)}"


def _tally(counters: Counters) -> str:
    counts = {
        "duplicates": counters.duplicates,
        "late": counters.late,
        "missed": counters.missed,
        "outliers": counters.outliers,
        "time jumps": counters.time_jumps,
    }
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())
