"""The arithmetic of new design weights. Compiled, since in NumPy it costs more than the samples."""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._jit import compiled, kernel
from mdm_core._sums.least_squares import Design, Solver, Sums, sandwich_variance, solve_in
from mdm_core._sums.pivoting import nearest_signed
from mdm_core._sums.weights.reweigh import Scratch, reweigh

NEGLIGIBLE = 1e-120  # a variance this small is no noise at all, and 1/α² would overflow
LIFT = 0.5  # standard errors
_STEEPEST_FALL = 4.0  # of a weight at one refresh, unless the data rules the old one out
_NOT_WORTH_IT = 0.04  # a relative change of weights that would only unsettle the gains
# Weights are refreshed each time the age has grown by 1/8, and by 1/4 once they are well known.
_EARLY_GROWTH, _LATE_GROWTH, _LATE = 8, 4, 4096
_LEAST_WAIT = 4  # samples

SCHEDULE = np.dtype(
    [
        ("age", "<i8"),  # samples since the last warm-up began, or the noise changed
        ("due", "<i8"),  # the age of the next refresh
        ("longest_wait", "<i8"),
    ]
)


class Parameters(NamedTuple):
    """What is known of them without data."""

    known: Floats  # NaN for those to estimate
    sign: Floats  # the cone's
    unit: Floats  # the size at which each adds about 1 to a covariance in one step


class Guess(NamedTuple):
    raw: Floats
    value: Floats  # constrained
    error: Floats  # from the scatter alone, which has the data's scale whatever the weights


def new_scratch(p: int) -> Floats:
    """Memory for the functions here and for `reweigh`. The constraint's table has an extra row."""
    return Scratch.zeros(p + 1).memory


@kernel
def make_guess(sums: Sums, parameters: Parameters, memory: Floats, out: Guess) -> None:
    """The `value` is right only where the parameters are separate noise sources."""
    gram, scatter, p = sums.gram, sums.scatter, len(sums.moment)
    w = Solver(memory, (p,))
    solve_in(w, gram, sums.moment, parameters.known)
    for i in range(p):
        size = np.sqrt(abs(sandwich_variance(w.inverse, scatter, i)))
        # Where only a sum is known well, lifting each term by its own error would swamp the sum.
        alone = 3 * np.sqrt(abs(scatter[i, i])) / gram[i, i] if gram[i, i] > 0 else 0.0
        size = alone if alone < size or np.isnan(size) else size
        out.raw[i] = out.value[i] = w.raw[i]
        out.error[i] = size if np.isfinite(size) else 0.0
    wider = Solver(memory, (p + 1,))
    nearest_signed(out.value, gram, parameters.sign, wider.table, wider.swept[:p])


@kernel
def lift_weights(guess: Guess, parameters: Parameters, weights: Floats) -> None:
    """Raise the guess's variances by `weights`, which become the result.

    A variance on which the data is silent gets the size of the least other one.
    """
    (raw, value, error), (known, sign, unit), least = guess, parameters, np.inf
    for i in range(len(raw)):
        weights[i] = value[i] + sign[i] * weights[i]
        if (sign[i] != 0 and max(error[i], abs(raw[i])) >= NEGLIGIBLE) or known[i] > 0:
            least = min(least, max(abs(weights[i]), error[i]) / unit[i])
    for i in range(len(raw)):
        if max(error[i], abs(raw[i])) < NEGLIGIBLE:
            weights[i] += sign[i] * unit[i] * (least if least < np.inf else 1.0)


@kernel
def next_weights(guess: Guess, parameters: Parameters, old: Design, weights: Floats) -> bool:
    """Set a stream's next `weights`, and return whether they differ enough to be adopted."""
    for i in range(len(weights)):
        room = parameters.sign[i] * (old.weights[i] / _STEEPEST_FALL - guess.value[i])
        weights[i] = min(max(room, LIFT * guess.error[i]), 3 * guess.error[i])
    lift_weights(guess, parameters, weights)
    differ = False
    for i in range(len(weights)):
        differ |= not abs(weights[i] - old.weights[i]) <= _NOT_WORTH_IT * old.level[i]
    return differ


@kernel
def next_due(schedule: Any) -> int:
    """The age of the refresh after one that is made now."""
    age = schedule[0].age
    wait = max(age // (_EARLY_GROWTH if age < _LATE else _LATE_GROWTH), _LEAST_WAIT)
    return int(age + min(wait, schedule[0].longest_wait))


@compiled
def refresh_in_place(
    sums: Sums, parameters: Parameters, design: Design, both_ways: bool, memory: Floats
) -> bool:
    """A whole refresh, where the parameters are separate noise sources. True if weights moved."""
    # The wider layout's last arrays lie beyond all that the callees use.
    spare = Scratch(memory, (len(design.weights) + 1,))
    guess, weights = Guess(design.centre, spare.past[:-1], spare.present[:-1]), spare.factor[:-1]
    make_guess(sums, parameters, memory, guess)
    if not next_weights(guess, parameters, design, weights):
        return False
    for i in range(len(weights)):
        design.weights[i], design.level[i] = weights[i], abs(weights[i])
    reweigh(sums, design.level, parameters.known, both_ways, memory)
    return True
