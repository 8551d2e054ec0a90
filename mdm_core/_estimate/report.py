"""Put the parts' numbers together into an estimate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, congruence, weighted_total
from mdm_core._checks import notices, residues
from mdm_core._delivery.timeline import Timeline
from mdm_core._errors import MdmError
from mdm_core._estimate.evidence import Evidence
from mdm_core._estimate.results import Estimate, FilterNoise, Notice, Parameter, Status
from mdm_core._estimate.uncertainty import Fitted, at_least, conclude, has_enough, leaves_no_residue
from mdm_core._inputs.batch import Counters
from mdm_core._inputs.model import Model
from mdm_core._plan import Plan
from mdm_core._steps.discretise import discretise
from mdm_core._sums.run import Run, Task

_MIN_SAMPLES = 8


class Outcome(NamedTuple):
    """What one part has gathered."""

    task: Task
    run: Run
    fitted: Fitted | None = None  # the answer of a method that has no running sums


class _Table:
    """Every parameter's numbers; NaN until a part fills them in."""

    def __init__(self, known: Floats) -> None:
        self.raw, self.value, self.low, self.high = (known.copy() for _ in range(4))
        self.covariance = np.zeros((len(known), len(known)))
        self.loss, self.disagreement = np.zeros(len(known)), 0.0
        self.moved = np.zeros(len(known), dtype=bool)
        self.waiting = np.zeros(len(known), dtype=bool)  # for more samples
        self.hidden = np.zeros(len(known), dtype=bool)  # found unidentifiable in the data

    def fill(self, task: Task, run: Run, fitted: Fitted | None) -> None:
        numbers, rows = conclude(task, run, fitted), task.part.parameters
        for name in ("raw", "value", "low", "high"):
            getattr(self, name)[rows] = np.where(
                numbers.identifiable, getattr(numbers, name), np.nan
            )
        self.covariance[np.ix_(rows, rows)] = numbers.covariance
        self.loss[rows], self.disagreement = (
            numbers.loss,
            max(self.disagreement, numbers.disagreement),
        )
        self.hidden[rows] = ~numbers.identifiable
        if numbers.moved:
            shift = np.abs(numbers.value - numbers.raw) / np.sqrt(
                numbers.covariance.diagonal() + 1e-300
            )
            self.moved[rows] = numbers.identifiable & (
                shift >= 0.5 * shift[numbers.identifiable].max()
            )

    def allow_for(self, variance: float, gains: Floats) -> None:
        """Widen the error bars of the parameters that add `gains` to a coarse channel's R."""
        rows = (gains > 0) & ~np.isnan(self.value)
        if np.isinf(variance):
            self.raw[rows] = self.value[rows] = np.nan
            self.waiting |= rows
            return
        room = np.zeros(len(gains))
        room[rows] = np.maximum(variance / gains[rows] - self.value[rows], 0.0)
        self.high[rows] = np.maximum(self.high, self.value + room)[rows]
        self.covariance = at_least(self.covariance, (room / 2) ** 2)


def report(
    plan: Plan, timeline: Timeline, readings: Any, outcomes: Sequence[Outcome], dt: float | None
) -> Estimate:
    model, samples = plan.model, timeline["samples"]
    dt = _interval(model, timeline, dt)
    table = _Table(model.known)
    for task, run, fitted in outcomes:
        hopeless = leaves_no_residue(task, run, readings["seen"][task.part.channels].max())
        if hopeless or (samples >= _MIN_SAMPLES and has_enough(task, run)):
            table.fill(task, run, fitted)
        else:
            table.waiting[task.part.parameters] = task.cone.free
    channels = _channels(model, readings, outcomes, table)
    unknown = np.isnan(table.value)
    # Until the data has spoken, the model alone says what is identifiable.
    structural = plan.identifiability.identifiable if unknown.any() else True
    identifiable = ~unknown | (structural & ~table.hidden)
    table.covariance[unknown], table.covariance[:, unknown] = np.nan, np.nan
    warnings = _fit_warnings(plan, table)
    warnings += notices.stream_notices(
        plan.spec, channels, samples, timeline["jumps"], timeline["jumped_at"], table.disagreement
    )
    status = _status(table, identifiable, samples)
    return Estimate(
        status=status,
        samples=samples,
        method=plan.spec.method,
        window=plan.window or "unbounded",
        dt=dt,
        Q=_process_noise(model, table.value, dt),
        R=_assemble(table.value, model.BR),
        parameters=_parameters(model, table, identifiable),
        covariance=table.covariance,
        warnings=tuple(warnings),
        states=model.states,
        channels=model.channels,
        filter=_filter_noise(model, table, dt) if status == "ready" else None,
        preset=plan.spec.model.preset,
        _evidence=Evidence(timeline.typical_interval(), readings.copy()),
    )


def count(plan: Plan, timeline: Timeline, outcomes: Sequence[Outcome]) -> Counters:
    outliers = sum(int(outcome.run.gate["outliers"].sum()) for outcome in outcomes)
    return Counters(
        samples=timeline["samples"],
        duplicates=timeline["duplicates"],
        late=timeline["late"],
        missed=timeline["missed"],
        outliers=outliers if plan.reject else 0,
        time_jumps=timeline["jumps"],
        next_seq=timeline["next_seq"],
        last_time_ns=timeline.last_time_ns,
    )


def _interval(model: Model, timeline: Timeline, dt: float | None) -> float | None:
    if dt is None:
        return timeline.typical_interval() if model.continuous else model.dt
    if isinstance(dt, bool) or not isinstance(dt, int | float | np.number) or not 0 < dt <= 1e12:
        raise MdmError(f"dt: {dt!r:.40} will not do. Give seconds, above 0 and up to 1e12.")
    if not model.continuous and dt != model.dt:
        raise MdmError(
            "dt: a discrete model has a Q for its own period only. Leave dt out, "
            "or describe the model in continuous time, with A or a preset."
        )
    return float(dt)


def _status(table: _Table, identifiable: np.ndarray, samples: int) -> Status:
    if samples < _MIN_SAMPLES or (table.waiting & identifiable).any():
        return "warming_up"
    return "ready" if identifiable.all() else "unidentifiable"


def _channels(
    model: Model, readings: Any, outcomes: Sequence[Outcome], table: _Table
) -> list[notices.Channel]:
    """Gather each channel's statistics, and let held or quantised readings widen its R."""
    channels = []
    for task, run, _ in outcomes:
        part = task.part
        for own, c in enumerate(part.channels):
            gains = np.zeros(len(table.value))
            gains[part.parameters] = part.R[:, own, own]
            variance = table.value[gains != 0] @ gains[gains != 0] if gains.any() else np.nan
            coarse, hidden = residues.coarseness(readings[c], variance)
            if coarse:
                table.allow_for(hidden, gains * np.isnan(model.known))
            channels.append(
                notices.Channel(
                    model.channels[c], readings[c], run.gate[own], run.monitor.moments[own], coarse
                )
            )
    return channels


def _fit_warnings(plan: Plan, table: _Table) -> list[Notice]:
    names, warnings = [term.name for term in plan.model.terms], list[Notice]()
    if plan.window:
        needed = plan.identifiability.min_window if table.hidden.any() else None
        warnings += notices.window_notice(plan.window, names, table.loss, needed)
    if table.moved.any():
        warnings.append(notices.boundary_notice([names[i] for i in np.flatnonzero(table.moved)]))
    return warnings


def _parameters(model: Model, table: _Table, identifiable: np.ndarray) -> tuple[Parameter, ...]:
    columns = table.value, table.raw, np.sqrt(table.covariance.diagonal()), table.low, table.high
    return tuple(
        Parameter(term.name, None, None, None, None, visible, term.unit)
        if value != value
        else Parameter(term.name, value, raw, error, (low, high), visible, term.unit)
        for term, visible, (value, raw, error, low, high) in zip(
            model.terms, identifiable.tolist(), np.array(columns).T.tolist(), strict=True
        )
    )


def _filter_noise(model: Model, table: _Table, dt: float | None) -> FilterNoise | None:
    """A filter that is given a variance of zero stops listening, so keep each one above zero."""
    sources = np.isnan(model.known) & model.semidefinite
    floor = np.sqrt(table.covariance.diagonal()) / 2
    values = np.where(sources, np.maximum(table.value, floor), table.value)
    Q, R = _process_noise(model, values, dt), _assemble(values, model.BR)
    if not model.continuous:
        E = model.E[: len(model.states), : len(Q)]
        Q = E @ Q @ E.T
    R = model.D @ R @ model.D.T
    if np.isnan(Q).any() or np.isnan(R).any():
        return None
    return FilterNoise(Q=(Q + Q.T) / 2, R=(R + R.T) / 2)


def _assemble(values: Floats, matrices: Floats) -> Floats:
    """Σ α_i B_i, with NaN in the entries that an unknown α_i reaches."""
    unknown = np.isnan(values)
    total = weighted_total(np.where(unknown, 0.0, values), matrices)
    total[matrices[unknown].any(axis=0)] = np.nan
    return (total + total.T) / 2 + 0.0


def _process_noise(model: Model, values: Floats, dt: float | None) -> Floats:
    """Q of the declared states, which leaves out the Gauss-Markov ones."""
    n, n_w = len(model.states), model.E.shape[1] - model.extra_states
    Q = _assemble(values, model.BQ[:, :n_w, :n_w])
    if not model.continuous:
        return Q
    if dt is None:
        return np.full((n, n), np.nan)
    A, E = model.F[:n, :n], model.E[:n, :n_w]
    intensities = np.stack(
        [E @ np.nan_to_num(Q) @ E.T, congruence(np.abs(E), np.isnan(Q)[None] * 1.0)[0]]
    )
    Q, unknown = discretise(A, intensities[None], np.empty((1, n, 0)), np.array([dt])).Q[0]
    return np.where((unknown != 0) | ~np.isfinite(Q), np.nan, (Q + Q.T) / 2)
