"""The spec's `current` values beside `filter`, both under the noise that was estimated."""

import numpy as np

from mdm_core._inputs.spec import Spec
from mdm_core._plain.choice import axis_moves
from mdm_core._plain.design import Design
from mdm_core._plain.steady import GRID, Filters, Motion
from mdm_core._results import Comparison

_NO_WORSE = 1.02  # an error ratio that the estimate's own error can explain
_HONEST = 1.5  # times the variance, either way
_ON_A_RECORD = "`mdm filter` compares both on a record."


def compare(design: Design, spec: Spec) -> tuple[Comparison | None, str]:
    """Return the comparison, and a sentence that tells it or says why there is none."""
    assert spec.current
    if not design.steady:
        cause = "an unknown input, polar coordinates or per-sample matrices"
        return None, f"With {cause}, no filter settles, so `current` is not judged. {_ON_A_RECORD}"
    served, motion = design.over(design.step), design.motion
    Q, R = np.array(spec.current.Q, np.float64), np.array(spec.current.R, np.float64)
    theirs, m = motion, len(motion.H)
    if len(Q) != len(motion.F):  # "auto" has chosen another preset than the user's filter has
        F, H = axis_moves(len(Q) // m, design.step).F[0], np.eye(1, len(Q) // m)
        theirs = Motion(*(np.kron(np.eye(m), each).astype(np.float64) for each in (F, H)), GRID)
    R = R + 1e-9 * np.diag(served["R"].diagonal())  # so that a zero in it can be inverted
    present = Filters(theirs, Q[None], design.spread_out(R)[None])
    best = Filters(motion, served["Q"][None], design.spread_out(served["R"])[None])
    real, least = (one.error(design.power).sum() for one in (present, best))
    ratio, honesty = float(np.sqrt(real / least)), float(present.claimed.sum() / real)
    if not (0 < ratio < np.inf and 0 <= honesty < np.inf):
        return None, f"The errors of the current Q and R could not be worked out. {_ON_A_RECORD}"
    return Comparison(error_ratio=ratio, claimed_over_real=honesty), _sentence(ratio, honesty)


def _sentence(ratio: float, honesty: float) -> str:
    if ratio < _NO_WORSE:
        error = "are as good as `filter`"
    elif ratio < 2:
        error = f"give {ratio - 1:.0%} more error than `filter`"
    else:
        error = f"give {_figure(ratio)} times the error of `filter`"
    if honesty < 1e-6:
        claim = "claims next to no error"
    elif honesty < 1 / _HONEST:
        claim = (
            f"is too confident: its real variance is {_figure(1 / honesty)} times what it claims"
        )
    elif honesty > _HONEST:
        claim = f"is too cautious: it claims {_figure(honesty)} times its real variance"
    else:
        claim = "has an honest covariance"
    return f"Your current Q and R {error}. That filter {claim}."


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
