"""An estimate, and a run of its filter, as text."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdm_core import Counters, Estimate, Filtered, Mean, Notice, Parameter, Shape, Spec
from service.readers.cells.names import printable
from service.records.scores import Score, Scores

_WIDTH = 100
_LARGEST_MATRIX = 8  # rows; a larger one would not fit a terminal
_AUTO_TERMS = ("correlated", "correlation_time", "flicker", "quantization", "drift")
_STATUS = {
    "warming_up": "There are too few samples for a number.",
    "unidentifiable": "The model cannot tell some parameters apart. Declare one of them known.",
}
_UNKNOWN = "The readings fix only combinations of {}, whose standard deviations are therefore inf."
_FILTERS = {
    "readings": "the readings",
    "current": "plain filter, current Q and R",
    "new": "plain filter, new Q and R",
    "filtered": "mdm's filter",
    "smoothed": "mdm's smoother",
}


def describe(estimate: Estimate, counters: Counters) -> str:
    """Return what was found, the parameters, Q and R, what became of the samples, and warnings."""
    header = ("parameter", "value", "std error", "95% interval", "unit")
    everything: list[Parameter | Mean] = [*estimate.parameters, *estimate.means]
    absent = [item.name for item in everything if is_absent(item, estimate)]
    rows = [
        (*parameter_cells(p), p.unit or "") for p in estimate.parameters if p.name not in absent
    ]
    means = [parameter_cells(mean) for mean in estimate.means if mean.name not in absent]
    parts = [
        f"{estimate.samples:,} samples, method {estimate.method}, window {estimate.window}",
        _STATUS.get(estimate.status, ""),
        "\n".join(map(wrapped, estimate.findings)),
        aligned([header, *rows] if any(row[-1] for row in rows) else [header[:-1], *rows]),
        aligned([("mean", *header[1:-1]), *means]) if means else "",
        _absent_terms([item.name for item in everything if item.name in absent and item.interval]),
        _matrix(f"Q{_step(estimate)}", estimate.Q, estimate.states),
        _matrix("R", estimate.R, estimate.channels),
        _matrix("S, with the rows of Q and the columns of R", estimate.S, ()),
        *_filter_values(estimate, all_of_them=False),
        _shapes(estimate.shapes),
        _tally(counters),
        *(wrapped(warning_line(warning)) for warning in estimate.warnings),
        _spec("This spec fits better. Save it, and give it with --spec:", estimate.suggestion),
        _spec("This spec pins what was found. Save it, and give it with --spec:", estimate.pinned),
    ]
    return "\n\n".join(filter(None, parts))


def describe_run(estimate: Estimate, run: Filtered, scores: Scores) -> str:
    """Return the filter's Q and R, what it left out, its scores, and what may make it wrong."""
    unknown = [
        s for s, std in zip(run.states, run.smoothed_std.T, strict=True) if min(std) == np.inf
    ]
    # `jumps` says why the Q to give a filter is so large.
    warnings = [w for w in estimate.warnings if w.severity == "serious" or w.code == "jumps"]
    parts = [
        f"{estimate.samples:,} samples, outliers {run.rejected.sum():,}, jumps {run.jumps.sum():,}",
        "\n".join(map(wrapped, estimate.findings)),
        *_filter_values(estimate, all_of_them=True),
        "" if estimate.filter else "The record gives no Q and R, so the current ones were used.",
        _scores("predicting a reading", scores.prediction),
        _scores("against the truth", scores.truth),
        "NEES is the squared error over the filter's own variance: 1 is honest.",
        wrapped(_UNKNOWN.format(", ".join(unknown))) if unknown else "",
        *(wrapped(warning_line(warning)) for warning in warnings),
    ]
    return "\n\n".join(filter(None, parts))


def warning_line(warning: Notice) -> str:
    serious = "serious " * (warning.severity == "serious")
    return f"{serious}warning {warning.code}: {warning.message}"


def _scores(title: str, scores: list[Score]) -> str:
    rows = [
        (_FILTERS[s.filter], printable(s.column), _number(s.rms_error, 4), _number(s.nees, 3))
        for s in scores
    ]
    return aligned([(title, "column", "RMS error", "NEES"), *rows]) if rows else ""


def _shapes(shapes: Sequence[Shape]) -> str:
    header = ("shape", "skewness", "95% interval", "excess kurtosis", "95% interval", "Student's ν")
    rows = [
        (
            shape.name,
            *(_number(shape.skewness, 2), _interval(shape.skewness_interval, 2)),
            *(_number(shape.excess_kurtosis, 2), _interval(shape.excess_kurtosis_interval, 2)),
            _number(shape.degrees_of_freedom, 2),
        )
        for shape in shapes
    ]
    return aligned([header, *rows]) if rows else ""


def _step(estimate: Estimate) -> str:
    return "" if estimate.dt is None else f" for dt = {estimate.dt:g} s"


def is_absent(item: Parameter | Mean, estimate: Estimate) -> bool:
    """Whether this is a term that "auto" looked for and the data does not show."""
    return bool(estimate.pinned) and not item.value and item.name.startswith(_AUTO_TERMS)


def _absent_terms(names: list[str]) -> str:
    shown = ", ".join(name for name in names if not name.startswith("correlation_time"))
    return shown and wrapped(f"Not seen: {shown}. --json gives their upper bounds.")


def wrapped(text: str) -> str:
    """An option is never split at its hyphen, so that it can be copied."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _spec(title: str, spec: dict[str, Any] | None) -> str:
    if not spec:
        return ""
    brief = Spec.parse(spec).model_dump(exclude_defaults=True)
    return f"{title}\n{json.dumps(brief, ensure_ascii=False)}"


def _filter_values(estimate: Estimate, *, all_of_them: bool) -> list[str]:
    """Unless all are asked for, only those that differ from the estimate's own Q and R."""
    if estimate.filter is None:
        return []
    shown = (
        (f"Q to give a filter{_step(estimate)}", estimate.filter["Q"], estimate.Q, estimate.states),
        ("R to give a filter", estimate.filter["R"], estimate.R, estimate.channels),
    )
    return [
        _matrix(title, given, names)
        for title, given, plain, names in shown
        if all_of_them
        or given.shape != plain.shape
        or not np.allclose(given, plain, rtol=1e-6, atol=0)
    ]


def parameter_cells(parameter: Parameter | Mean) -> tuple[str, str, str, str]:
    """Return the name, value, standard error and interval."""
    known = (
        parameter.identifiable if isinstance(parameter, Parameter) else parameter.value is not None
    )
    value = _number(parameter.value, 5) if known else "unidentifiable"
    return parameter.name, value, _number(parameter.std_error, 2), _interval(parameter.interval, 4)


def _interval(ends: tuple[float, float] | None, digits: int) -> str:
    return " to ".join(_number(end, digits) for end in ends or ()) or "-"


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
