"""The results of the recursion, which estimates any model that is linear in its parameters."""

from collections.abc import Iterator

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import notices
from mdm_core._checks.mismatch.check import check_scores
from mdm_core._estimate.table import MIN_SAMPLES, Results, Table
from mdm_core._estimate.uncertainty import conclude, has_enough, leaves_no_residue, student_quantile
from mdm_core._gathered import Gathered
from mdm_core._results import Mean, Notice
from mdm_core._sums.tally import Tally

_CANCELLED = 1e-7  # of the terms summed
_LEAST_FREEDOM = 3.0  # the variances that come in are already held off zero


def from_recursion(gathered: Gathered) -> Results:
    plan, model = gathered.plan, gathered.plan.model
    table = Table(model.parameters)
    warnings = list(_fill(table, gathered))
    table.allow_for_coarseness(gathered, model)
    if np.isnan(table.value).any():  # until the data has spoken, the model says what can be known
        table.hidden |= ~plan.identifiability.identifiable
    if model.coordinates == "polar":
        radial, angular = table.value @ model.BR.diagonal(axis1=1, axis2=2)
        turn = angular * (2 * np.pi / model.full_turn[1]) ** 2
        warnings += notices.curvature_notice(gathered.readings["last"][0], radial, turn)
    alpha = table.lifted(model)
    means, findings = _means(gathered, alpha, table.known_covariance())
    mismatch = check_scores(gathered, alpha)
    preset = plan.spec.model.preset
    return Results(model, preset, table, means, findings, tuple(warnings), mismatch)


def _fill(table: Table, gathered: Gathered) -> Iterator[Notice]:
    """Put each part's numbers into the table, and yield what there is to say of them."""
    plan, enough = gathered.plan, gathered.timeline["samples"] >= MIN_SAMPLES
    loss, constrained, disagreement = np.zeros(len(table.rows)), [], 0.0
    for tally in gathered.tallies:
        rows, seen = tally.part.parameters, gathered.readings["seen"][tally.part.channels].max()
        if not (leaves_no_residue(tally, seen) or (enough and has_enough(tally))):
            table.waiting[rows] = tally.task.cone.free
            continue
        numbers = conclude(tally)
        for name in ("raw", "value", "low", "high"):
            own = getattr(numbers, name)
            getattr(table, name)[rows] = np.where(numbers.identifiable, own, np.nan)
        table.covariance[rows[:, None], rows] = numbers.covariance
        table.changed_at[rows], table.hidden[rows] = tally.changed_at, ~numbers.identifiable
        loss[rows], disagreement = numbers.loss, max(disagreement, numbers.disagreement)
        constrained += rows[numbers.constrained].tolist()
    if plan.window:
        needed = plan.identifiability.min_window if table.hidden.any() else None
        yield from notices.window_notice(plan.window, table.names, loss, needed)
    if constrained:
        yield notices.boundary_notice([table.names[row] for row in sorted(constrained)])
    yield from notices.disagreement_notice(disagreement)


def _means(
    gathered: Gathered, alpha: Floats, covariance: Floats
) -> tuple[tuple[Mean, ...], tuple[str, ...]]:
    """Read the means from the filter's own estimate of the states that stand for them.

    Offsets that have no number alone get sentences on their differences. The noise parameters
    and their covariance set the error bars, and are NaN where unknown.
    """
    names = gathered.plan.model.means
    means, findings = [Mean(name, None, None, None) for name in names], []
    for tally in gathered.tallies if means else ():
        own, rows = tally.part.parameters, tally.part.model.mean_rows
        noise = alpha[own], covariance[np.ix_(own, own)]
        offsets = []
        for i in np.flatnonzero(rows.any(axis=1)):
            means[i] = _mean(names[i], rows[i], tally, *noise)
            if means[i].value is None and names[i].startswith("offset"):
                offsets.append(i)
        for i in offsets[1:]:
            name = f"{names[i]} − {names[offsets[0]]}"
            difference = _mean(name, rows[i] - rows[offsets[0]], tally, *noise)
            if difference.value is not None:
                findings.append(f"{name} is {difference.value:.4g} ± {difference.std_error:.2g}.")
    return tuple(means), tuple(findings)


def _mean(name: str, row: Floats, tally: Tally, alpha: Floats, covariance: Floats) -> Mean:
    state, status = tally.filter, tally.filter.status[0]
    unfixed = np.abs(state.basis[: status["rank"]] @ row) > _CANCELLED * np.abs(row).max()
    shares = state.P @ row @ row  # of the mean's variance, per unit of each parameter
    variance = float(alpha @ shares)
    if not status["steps"] or unfixed.any() or not 0 < variance < np.inf:
        return Mean(name, None, None, None)
    # The variance is itself an estimate, with these degrees of freedom (Satterthwaite).
    freedom = 2 / max(float(shares / variance @ covariance @ shares / variance), 1e-12)
    value, error = float(row @ state.x), variance**0.5
    reach = student_quantile(max(freedom, _LEAST_FREEDOM)) * error
    return Mean(name, value, error, (value - reach, value + reach))
