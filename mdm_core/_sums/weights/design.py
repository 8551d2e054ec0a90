"""Design weights from the sums so far.

A weight that is too large costs little. One that is too small gives a noisy stretch a huge J.
So weights are lifted above the estimate, by a share of its standard error.
"""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._sums.least_squares import Design, Sums
from mdm_core._sums.tally import Task
from mdm_core._sums.weights.refresh import (
    LIFT,
    NEGLIGIBLE,
    Guess,
    lift_weights,
    make_guess,
    new_scratch,
    next_weights,
)

_FAINT = 1e-6  # of the largest variance, for one that is guessed to be zero


def guess(task: Task, sums: Sums, precision: float) -> Guess:
    """`precision`, in standard errors, is what the constraint needs to be solved to."""
    p = len(sums.moment)
    made = Guess(np.empty(p), np.empty(p), np.empty(p))
    make_guess(sums, task.parameters, new_scratch(p), made)
    if not task.cone.separate:
        made.value[:] = task.cone.nearest(made.raw, sums.gram, precision**2)
    return made


def first_design(task: Task) -> Design:
    """Any positive weights give an unbiased first pass, and with it the data's scale."""
    fixed = task.cone.fixed
    return task.design(task.cone.inside(task.unit_weights), fixed)


def design_near(task: Task, alpha: Floats) -> Design:
    """Start from a guess at α, in which variances may be zero and any value unknown."""
    cone, unit = task.cone, task.unit_weights
    alpha = np.where(cone.free, np.nan_to_num(alpha), cone.fixed)
    if not (size := (np.abs(alpha) / unit).max()) > NEGLIGIBLE:
        return first_design(task)
    missing = cone.sign * alpha <= 0
    weights = np.where(missing & (cone.sign != 0), cone.sign * _FAINT * size * unit, alpha)
    return task.design(cone.off_the_edge(cone.nearest(weights, np.diag(unit**-2.0))), alpha)


def lifted(task: Task, estimate: Guess, lift: Floats) -> Floats:
    """Raise the variances by `lift`, and give a weight to those that the data is silent on."""
    weights = lift.copy()
    lift_weights(estimate, task.parameters, weights)
    return task.cone.off_the_edge(weights)


def refreshed(task: Task, sums: Sums, design: Design, *, force: bool) -> Design:
    """Return the design for samples still to come. It shares the old weights if they will do."""
    estimate, weights = guess(task, sums, LIFT), np.empty(len(sums.moment))
    if next_weights(estimate, task.parameters, design, weights) or force:
        return task.design(task.cone.off_the_edge(weights), estimate.raw)
    return Design(design.weights, design.level, estimate.raw)
