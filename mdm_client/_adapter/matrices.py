"""Which of an estimate's matrices a linear filter can run on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import Estimate

Floats = NDArray[np.float64]

# The least eigenvalue of R's correlation matrix; below it an inverse loses half its digits.
_LEAST_EIGENVALUE = 1e-8


def usable(estimate: Estimate, model: Callable[[], dict[str, Any]]) -> dict[str, Floats]:
    """Return Q, R, both or neither. `model` fetches the spec's model, if that is needed."""
    if estimate.status == "warming_up":
        return {}
    Q: Floats | None
    R: Floats | None
    if estimate.filter and np.isfinite(estimate.Q).all():
        Q, R = estimate.filter["Q"].copy(), estimate.filter["R"].copy()
    else:  # some parameter is unknown, or the service is too old to serve `filter`
        given = model()
        # A continuous model's Q is the state's already.
        Q = _shaped(estimate.Q, given.get("E") if "F" in given else None)
        R = _shaped(estimate.R, given.get("D"))
        at_zero = any(p.value == 0 and p.std_error for p in estimate.parameters)
        if at_zero and Q is not None and not Q.diagonal().all():
            Q = None  # the filter would stop listening
    found = {} if Q is None else {"Q": Q}
    return found | {"R": R} if R is not None and _invertible(R) else found


def _shaped(covariance: Floats, shaping: list[list[float]] | None) -> Floats | None:
    """Return the covariance of shaping @ noise as a new array, or None if an entry is unknown."""
    gain = np.eye(len(covariance)) if shaping is None else np.array(shaping)
    if not np.isfinite(covariance).all() or gain.shape[1] != len(covariance):
        return None
    product = gain @ covariance @ gain.T
    return (product + product.T) / 2


def _invertible(R: Floats) -> bool:
    """Judge by the correlations, so that the units of the channels do not matter."""
    variances = np.diag(R)
    if not (variances > 0).all():
        return False
    deviations = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(R / np.outer(deviations, deviations))[0] > _LEAST_EIGENVALUE)
