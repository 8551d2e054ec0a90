"""Design weights from the sums so far.

A weight that is too large costs little. One that is too small gives a noisy stretch a huge J.
So weights are lifted above the estimate, by a share of its standard error.
"""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._sums.least_squares import Design, Sums, solve
from mdm_core._sums.run import Task

_NEGLIGIBLE = 1e-120  # a variance this small is no noise at all, and 1/α² would overflow
_FAINT = 1e-6  # of the largest variance, for one that is guessed to be zero
_LIFT = 0.5
_STEEPEST_FALL = 4.0
_NOT_WORTH_IT = 0.04  # a relative change of weights that would only unsettle the gains


class Guess(NamedTuple):
    raw: Floats
    value: Floats  # constrained
    error: Floats  # from the scatter alone, which has the data's scale whatever the weights


def guess(task: Task, sums: Sums, precision: float) -> Guess:
    """`precision`, in standard errors, is what the constraint needs to be solved to."""
    solution, diagonal = solve(sums.gram, sums.moment, task.part.known), sums.gram.diagonal()
    error = np.sqrt(np.abs(solution.sandwich(sums.scatter).diagonal()))
    # Where only a sum of parameters is known well, lifting each by its own error would swamp it.
    alone = np.sqrt(np.abs(sums.scatter.diagonal())) / np.where(diagonal > 0, diagonal, np.inf)
    error = np.fmin(error, 3 * alone)
    error[~np.isfinite(error)] = 0.0
    return Guess(solution.raw, task.cone.nearest(solution.raw, sums.gram, precision**2), error)


def first_design(task: Task) -> Design:
    """Any positive weights give an unbiased first pass, and with it the data's scale."""
    fixed = task.cone.fixed
    return task.design(task.cone.inside(task.unit_weights), fixed)


def design_near(task: Task, alpha: Floats) -> Design:
    """Start from a guess at α, in which variances may be zero and any value unknown."""
    cone, unit = task.cone, task.unit_weights
    alpha = np.where(cone.free, np.nan_to_num(alpha), cone.fixed)
    if not (size := (np.abs(alpha) / unit).max()) > _NEGLIGIBLE:
        return first_design(task)
    missing = cone.sign * alpha <= 0
    weights = np.where(missing & (cone.sign != 0), cone.sign * _FAINT * size * unit, alpha)
    return task.design(cone.off_the_edge(cone.nearest(weights, np.diag(unit**-2.0))), alpha)


def lifted(task: Task, estimate: Guess, lift: Floats) -> Floats:
    """Raise the variances by `lift`, and give a weight to those that the data is silent on."""
    cone, unit = task.cone, task.unit_weights
    weights = estimate.value + cone.sign * lift
    silent = (cone.sign != 0) & (estimate.error < _NEGLIGIBLE)
    silent &= np.abs(estimate.raw) < _NEGLIGIBLE
    if silent.any():
        others = ~silent & (cone.sign != 0) | (cone.fixed > 0)
        sizes = (np.maximum(np.abs(weights), estimate.error) / unit)[others]
        weights = weights + silent * cone.sign * unit * (sizes.min() if len(sizes) else 1.0)
    return cone.off_the_edge(weights)


def refreshed(task: Task, sums: Sums, design: Design, *, force: bool) -> Design:
    """Return the design for samples still to come. It shares the old weights if they will do."""
    estimate, sign = guess(task, sums, _LIFT), task.cone.sign
    room = sign * (design.weights / _STEEPEST_FALL - estimate.value)
    lift = np.clip(room, _LIFT * estimate.error, 3 * estimate.error)
    weights = lifted(task, estimate, lift)
    if not force and (np.abs(weights - design.weights) <= _NOT_WORTH_IT * design.level).all():
        return Design(design.weights, design.level, estimate.raw)
    return task.design(weights, estimate.raw)
