"""Design weights from the sums so far.

A weight that is too large costs little. One that is too small gives a noisy stretch a huge J.
So weights are lifted above the estimate, by a share of its standard error.
"""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import kernel
from mdm_core._sums.least_squares import Design, Solver, Sums, sandwich_variance, solve_in
from mdm_core._sums.pivoting import nearest_signed
from mdm_core._sums.run import Task

_NEGLIGIBLE = 1e-120  # a variance this small is no noise at all, and 1/α² would overflow
_FAINT = 1e-6  # of the largest variance, for one that is guessed to be zero
_LIFT = 0.5  # standard errors
_STEEPEST_FALL = 4.0  # of a weight at one refresh, unless the data rules the old one out
_NOT_WORTH_IT = 0.04  # a relative change of weights that would only unsettle the gains


class Guess(NamedTuple):
    raw: Floats
    value: Floats  # constrained
    error: Floats  # from the scatter alone, which has the data's scale whatever the weights


def guess(task: Task, sums: Sums, precision: float) -> Guess:
    """`precision`, in standard errors, is what the constraint needs to be solved to."""
    cone, p = task.cone, len(sums.moment)
    raw, value, error = np.empty(p), np.empty(p), np.empty(p)
    memory = Solver.zeros(p + 1).memory
    _guess(
        sums.gram, sums.moment, sums.scatter, task.part.known, cone.sign, memory, raw, value, error
    )
    return Guess(raw, value if cone.separate else cone.nearest(raw, sums.gram, precision**2), error)


@kernel
def _guess(
    gram: Floats,
    moment: Floats,
    scatter: Floats,
    known: Floats,
    sign: Floats,
    memory: Floats,
    raw: Floats,
    value: Floats,
    error: Floats,
) -> None:
    """`value` is right only where the parameters are separate noise sources."""
    p = len(known)
    w = Solver(memory, (p,))
    solve_in(w, gram, moment, known)
    for i in range(p):
        size = np.sqrt(abs(sandwich_variance(w.inverse, scatter, i)))
        # Where only a sum is known well, lifting each term by its own error would swamp the sum.
        alone = 3 * np.sqrt(abs(scatter[i, i])) / gram[i, i] if gram[i, i] > 0 else 0.0
        size = alone if alone < size or np.isnan(size) else size
        raw[i], value[i], error[i] = w.raw[i], w.raw[i], size if np.isfinite(size) else 0.0
    wider = Solver(memory, (p + 1,))
    nearest_signed(value, gram, sign, wider.table, wider.swept[:p])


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
    cone, weights = task.cone, lift.copy()
    _lift(*estimate, cone.sign, cone.fixed, task.unit_weights, weights)
    return cone.off_the_edge(weights)


@kernel
def _lift(
    raw: Floats,
    value: Floats,
    error: Floats,
    sign: Floats,
    fixed: Floats,
    unit: Floats,
    weights: Floats,
) -> None:
    """`weights` comes in as the lift. A silent variance gets the size of the least other one."""
    least = np.inf
    for i in range(len(raw)):
        weights[i] = value[i] + sign[i] * weights[i]
        if (sign[i] != 0 and max(error[i], abs(raw[i])) >= _NEGLIGIBLE) or fixed[i] > 0:
            least = min(least, max(abs(weights[i]), error[i]) / unit[i])
    for i in range(len(raw)):
        if max(error[i], abs(raw[i])) < _NEGLIGIBLE:
            weights[i] += sign[i] * unit[i] * (least if least < np.inf else 1.0)


def refreshed(task: Task, sums: Sums, design: Design, *, force: bool) -> Design:
    """Return the design for samples still to come. It shares the old weights if they will do."""
    estimate, cone, weights = guess(task, sums, _LIFT), task.cone, np.empty(len(sums.moment))
    old = design.weights, design.level
    if _next_weights(*estimate, cone.sign, cone.fixed, task.unit_weights, *old, weights) or force:
        return task.design(cone.off_the_edge(weights), estimate.raw)
    return Design(*old, estimate.raw)


@kernel
def _next_weights(
    raw: Floats,
    value: Floats,
    error: Floats,
    sign: Floats,
    fixed: Floats,
    unit: Floats,
    old: Floats,
    level: Floats,
    weights: Floats,
) -> bool:
    """Set `weights`, and return whether they differ enough from the old ones to be adopted."""
    for i in range(len(raw)):
        room = sign[i] * (old[i] / _STEEPEST_FALL - value[i])
        weights[i] = min(max(room, _LIFT * error[i]), 3 * error[i])
    _lift(raw, value, error, sign, fixed, unit, weights)
    differ = False
    for i in range(len(raw)):
        differ |= not abs(weights[i] - old[i]) <= _NOT_WORTH_IT * level[i]
    return differ
