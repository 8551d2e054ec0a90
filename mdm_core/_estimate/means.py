"""The means, read from the filter's own estimate of the states that stand for them."""

from collections.abc import Sequence

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._estimate.table import Outcome
from mdm_core._estimate.uncertainty import student_quantile
from mdm_core._inputs.model import Model
from mdm_core._results import Mean
from mdm_core._sums.run import Run

_CANCELLED = 1e-7  # of the terms summed
_LEAST_FREEDOM = 3.0  # the variances that come in are already held off zero


def read_means(
    model: Model, outcomes: Sequence[Outcome], alpha: Floats, covariance: Floats
) -> tuple[tuple[Mean, ...], tuple[str, ...]]:
    """Return the means, and sentences on the differences of offsets that have no number alone.

    Args:
        alpha, covariance: the noise parameters, which set the error bars; NaN where unknown.
    """
    means, findings = [Mean(name, None, None, None) for name in model.means], []
    for task, run, _ in outcomes if means else ():
        own, rows = task.part.parameters, task.part.model.mean_rows
        noise = alpha[own], covariance[np.ix_(own, own)]
        offsets = []
        for i in np.flatnonzero(rows.any(axis=1)):
            means[i] = _read(model.means[i], rows[i], run, *noise)
            if means[i].value is None and model.means[i].startswith("offset"):
                offsets.append(i)
        for i in offsets[1:]:
            name = f"{model.means[i]} − {model.means[offsets[0]]}"
            difference = _read(name, rows[i] - rows[offsets[0]], run, *noise)
            if difference.value is not None:
                findings.append(f"{name} is {difference.value:.4g} ± {difference.std_error:.2g}.")
    return tuple(means), tuple(findings)


def _read(name: str, row: Floats, run: Run, alpha: Floats, covariance: Floats) -> Mean:
    state, status = run.filter, run.filter.status[0]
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
