"""Have every kernel ready before the first real sample."""

import numpy as np

from mdm_core._delivery.arrivals import fingerprint
from mdm_core._streaming.estimator import Estimator
from mdm_core._sums.weights.one_pass import WARM_UP


def warm_up() -> None:
    """Compile the kernels, which takes up to a minute once, or load them from numba's cache."""
    count = np.arange(WARM_UP + 1)  # past the warm-up, so that the weights are refreshed
    z = np.sin(3.0 * count) + np.sin(count**2.0)  # alternates, so that q needs its constraint
    for options in ({"window": 3}, {"terms": ["quantization"]}):
        estimator = Estimator({"model": {"preset": "level"}, **options})
        estimator.update(z, t=count)
        estimator.estimate()
    estimator = Estimator({"model": {"preset": "level", "dt": 1}, "lateness": 1})
    estimator.update(z[:8], t=count[:8] ^ 1)
    estimator.update(z)
    fingerprint(1, 0)  # for states of format 1
