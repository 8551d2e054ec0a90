"""The spec's `current` values beside `filter`, both under the noise that was estimated."""

import numpy as np

from mdm_core._arrays import Floats, Ints, kron, rounded, transposed
from mdm_core._inputs.spec import Spec
from mdm_core._plain.choice import axis_moves
from mdm_core._plain.steady import GRID, Filters, Motion
from mdm_core._plain.tuning import Tuning
from mdm_core._results import Comparison

_NO_WORSE = 1.02  # an error ratio that the estimate's own error can explain
_HONEST = 1.5  # times the variance, either way
_DIFFUSE = 1e8  # times a settled variance: as good as unknown, with half of the digits left
_SHORTEST = 500  # samples for which a filter is taken to run, however short the record
_ON_A_RECORD = "`mdm filter` compares both on a record."


def compare(tuning: Tuning, spec: Spec) -> tuple[Comparison | None, str]:
    """Return the comparison, and a sentence that tells it or says why there is none."""
    assert spec.current
    if not tuning.steady:
        cause = "an unknown input, polar coordinates or per-sample matrices"
        return None, f"With {cause}, no filter settles, so `current` is not judged. {_ON_A_RECORD}"
    served, motion = tuning.per_sample, tuning.motion
    Q, R = np.array(spec.current.Q, np.float64), np.array(spec.current.R, np.float64)
    theirs, m = motion, len(motion.H)
    if len(Q) != len(motion.F):  # "auto" has chosen another preset than the user's filter has
        F, H = axis_moves(len(Q) // m, tuning.step).F, np.eye(1, len(Q) // m)
        theirs = Motion(kron(np.eye(m), F), kron(np.eye(m), H), GRID)
    R = R + 1e-9 * np.diag(served["R"].diagonal())  # so that a zero in it can be inverted
    present, best = _filter(theirs, Q, R, tuning), _filter(motion, served["Q"], served["R"], tuning)
    real, least = (one.error(tuning.power).sum() for one in (present, best))
    claimed = present.error(theirs.power(Q, present.R[0])).sum()
    if tuning.tracks and theirs is motion and not tuning.coloured:
        settled = np.array([real, least, claimed])
        real, least, claimed = _over_ages(tuning.tracks.ages, present, best, settled)
    ratio, honesty = float(np.sqrt(real / least)), float(claimed / real)
    if not (0 < ratio < np.inf and 0 <= honesty < np.inf):
        return None, f"The errors of the current Q and R could not be worked out. {_ON_A_RECORD}"
    return Comparison(error_ratio=ratio, claimed_over_real=honesty), _sentence(ratio, honesty)


def _filter(motion: Motion, Q: Floats, R: Floats, tuning: Tuning) -> Filters:
    """A state without noise never settles. Give it the memory that the record's length would."""
    R, samples = tuning.spread_out(R), max(tuning.samples, _SHORTEST)
    halfway = motion.H @ np.linalg.matrix_power(motion.F, int(samples / 2))
    precision = 1 / R.diagonal() @ np.maximum(motion.H**2, halfway**2)  # of one reading
    floor = np.where((Q.diagonal() == 0) & (precision > 0), 4 / samples**2 / precision, 0.0)
    return Filters(motion, (Q + np.diag(floor))[None], R[None])


def _over_ages(ages: Ints, present: Filters, best: Filters, settled: Floats) -> Floats:
    """Average what `settled` holds over tracks, in each of which both filters start afresh.

    Args:
        ages: how many samples had each place in their track. The last count as settled.
        settled: the real variance under `present` and under `best`, and what `present` claims.
    """
    F, H = best.motion.F, best.motion.H
    Q, R = np.vstack([present.Q, best.Q]), np.vstack([present.R, best.R])
    start = best.predicted * (1 + R[0].trace() / R[1].trace()) + present.predicted
    P = _DIFFUSE * np.eye(len(F)) * np.vstack([start, best.predicted])
    real, total = np.zeros_like(P), ages[-1] * settled
    for count in np.trim_zeros(ages[:-1], "b"):
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        T = np.eye(len(F)) - K @ H
        P = T @ P @ transposed(T) + K @ R @ transposed(K)
        real = T @ real @ transposed(T) + K @ R[1] @ transposed(K)
        total += count * np.trace(H @ np.vstack([real, P[:1]]) @ H.T, axis1=1, axis2=2)
        P, real = F @ P @ F.T + Q, F @ real @ F.T + Q[1]
    return total / ages.sum()


def _sentence(ratio: float, honesty: float) -> str:
    if ratio < _NO_WORSE:
        error = "are as good as `filter`"
    elif ratio < 2:
        error = f"give {ratio - 1:.0%} more error than `filter`"
    else:
        error = f"give {rounded(ratio, 2):,g} times the error of `filter`"
    if honesty < 1e-6:
        claim = "claims next to no error"
    elif honesty < 1 / _HONEST:
        times = rounded(1 / honesty, 2)
        claim = f"is too confident: its real variance is {times:,g} times what it claims"
    elif honesty > _HONEST:
        claim = f"is too cautious: it claims {rounded(honesty, 2):,g} times its real variance"
    else:
        claim = "has an honest covariance"
    return f"Your current Q and R {error}. That filter {claim}."
