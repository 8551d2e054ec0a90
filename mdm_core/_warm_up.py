"""Have every kernel ready before the first real sample."""

import numpy as np

from mdm_core._estimator import Estimator


def warm_up() -> None:
    """Compile the kernels, which takes up to a minute once, or load them from numba's cache."""
    estimator = Estimator({"model": {"preset": "level"}, "window": 3})
    count = np.arange(32)
    estimator.update(np.sin(2.0 * count), t=count)  # alternating, so that q needs its constraint
    estimator.estimate()
