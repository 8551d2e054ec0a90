"""Whether a record's stamps mean what the model takes them to mean."""

from collections.abc import Iterator

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.terms import is_linear
from mdm_core._results import Notice
from mdm_core._steps.parts import Part, split_model, whole_part
from mdm_core._sums.tally import Tally, Task
from mdm_core._sums.weights.iteration import ROUGH, Iteration

_LEAST_SAMPLES = 50
_UNEVEN = 0.02  # the share of the intervals that differ from the usual one, and by how much
_TRIED_PARTS = 3  # all channels share the stamps, so a few speak for the rest
# In deviance. Where the stamps are right, even steps get this lead in 1 record of 400 at most.
_CLEAR_LEAD = 8.0
_SERIOUS_LEAD = 0.01  # for each reading: the gain from variances that are a seventh off
# Where to look for the edge of a deadband among the changes. The higher ones allow for the
# readings that a logger stores by the clock, changed or not.
_EDGE_QUANTILES = (0.02, 0.1, 0.3)
_AT_THE_EDGE, _HOLE = 30, 0.1  # changes just beyond it, and the most inside for each of those


def check_spacing(gathered: Gathered, model: Model) -> Iterator[Notice]:
    """Judge a whole record by its first samples.

    Args:
        model: the one whose parameters the estimate gives.
    """
    head = gathered.head
    if head is None or len(head) < _LEAST_SAMPLES or not gathered.timeline.timed:
        return
    interval = head.interval
    if np.isnan(interval).all():
        return
    usual = float(np.nanmedian(interval))
    if (np.abs(interval - usual) > _UNEVEN * usual).mean() < _UNEVEN:
        return
    for name, z in zip(model.channels, head.z.T, strict=False):
        if band := _deadband(z, interval):
            yield Notice(
                "stored_on_change",
                f"{name} seems to be stored only when it changes, by {band:.3g} or more. That "
                "leaves out the small changes, so Q and R come out wrong. Log every reading, with "
                "the deadband or compression off, and fit that.",
            )
            return
    octaves = None if is_linear(gathered.plan.spec) else gathered.evidence.octaves
    if octaves and octaves[0].period > 0.95 * np.nanmean(interval):
        return  # their grid has no empty slots, so it has already taken the samples for even ones
    even = head[np.arange(len(head))]
    even.interval[~np.isnan(interval)] = usual if model.continuous else 1.0
    parts = [whole_part(model)] if head.matrices else split_model(model)[:_TRIED_PARTS]
    reject = gathered.plan.reject
    lead = sum(_deviance(part, head, reject) - _deviance(part, even, reject) for part in parts)
    if lead > _CLEAR_LEAD:
        yield Notice(
            "even_steps_fit_better",
            f"Even steps fit these readings better than their stamps do, by {lead / 2:.0f} in "
            "log-likelihood. Either nothing moves in the gaps, as in a market at weekends, or the "
            "stamps are those of arrival. Give the period as model.dt (--dt), and no stamps.",
            "serious" if lead > _SERIOUS_LEAD * len(head) * len(parts) else "note",
        )


def _deviance(part: Part, samples: Samples, reject: bool) -> float:
    task, samples = Task(part, reject=reject), part.select(samples)
    iteration = Iteration(Tally.empty(task), None, ROUGH, monitored=False)
    return iteration.converge_on(samples, part.steps(samples)).tally.deviance


def _deadband(z: Floats, interval: Floats) -> float | None:
    """Return the least change, if the changes have a hole around zero, where noise has its peak."""
    rows = np.flatnonzero(~np.isnan(z))
    unbroken = np.diff(np.cumsum(np.isnan(interval))[rows]) == 0
    change, wait = np.diff(z[rows])[unbroken], np.diff(np.nancumsum(interval)[rows])[unbroken]
    if len(change):  # a logger may also store a reading once it has waited for long enough
        change = change[wait < 0.95 * np.quantile(wait, 0.98)]
    # A steady motion leaves a hole too, but seldom turns.
    if len(change) < _LEAST_SAMPLES or (change[1:] * change[:-1] < 0).mean() < 0.1:
        return None
    size = np.abs(change)
    for edge in np.quantile(size, _EDGE_QUANTILES, method="lower"):
        beyond = np.count_nonzero((size > 0.99 * edge) & (size < 1.5 * edge))
        if beyond >= _AT_THE_EDGE and np.count_nonzero(size < 0.5 * edge) < _HOLE * beyond:
            return float(edge)
    return None
