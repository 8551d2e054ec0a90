"""Fit a whole record, with the design weights iterated to convergence."""

from collections.abc import Callable, Iterable
from typing import Any

from mdm_core._arrays import overflow_allowed
from mdm_core._estimate.report import count, report
from mdm_core._estimate.results import Estimate
from mdm_core._estimate.second_step import fit_weighted
from mdm_core._estimate.table import Outcome
from mdm_core._fit.passes import converge
from mdm_core._fit.record import Record
from mdm_core._inputs.batch import Batch, Counters
from mdm_core._inputs.spec import Spec
from mdm_core._plan import plan_for


def fit(
    spec: Spec | dict[str, Any],
    z: Any,
    *,
    t: Any = None,
    time_unit: str | None = None,
    u: Any = None,
    seq: int | None = None,
    F: Any = None,
    G: Any = None,
    E: Any = None,
    H: Any = None,
    D: Any = None,
    sigma: Any = None,
    sender: str | None = None,
) -> Estimate:
    """Fit a record held in memory; the keywords are a batch's fields.

    With the default method and window the result is restricted maximum likelihood.
    """
    batch = Batch(z, t, time_unit, u, seq, F, G, E, H, D, sigma, sender)
    record = Record(plan_for(spec), lambda: [batch], keep_samples=True)
    return _fit_record(record, None, None)[0]


def fit_batches(
    spec: Spec | dict[str, Any],
    batches: Callable[[], Iterable[Batch]],
    *,
    dt: float | None = None,
    on_pass: Callable[[], object] | None = None,
) -> tuple[Estimate, Counters]:
    """Fit a record of any length in constant memory (linear memory for the weighted method).

    Args:
        batches: returns the same batches on each call. It is called at most once for each pass.
        dt: the interval for a continuous model's Q.
        on_pass: called after each pass.
    """
    return _fit_record(Record(plan_for(spec), batches, keep_samples=False), dt, on_pass)


@overflow_allowed
def _fit_record(
    record: Record, dt: float | None, on_pass: Callable[[], object] | None
) -> tuple[Estimate, Counters]:
    plan = record.plan
    outcomes = [
        Outcome(
            one.task, one.run, fit_weighted(one.task, one.run, one.samples) if one.samples else None
        )
        for one in converge(record, on_pass)
    ]
    estimate = report(plan, record.timeline, record.readings.channels, outcomes, dt)
    return estimate, count(plan, record.timeline, outcomes)
