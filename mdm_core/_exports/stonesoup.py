"""Stone Soup's transition and measurement models."""

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.source import ORDERS, Source, is_diagonal
from mdm_core._exports.text import Export, as_json

_STONESOUP_CLASSES = {1: "RandomWalk", 2: "ConstantVelocity", 3: "ConstantAcceleration"}


def write(source: Source) -> Export:
    """Class names with their keyword arguments."""
    source.require("stonesoup", *ORDERS)
    (W, R), order = source.noise(), ORDERS[source.preset]
    if not is_diagonal(W):
        raise ExportError(
            "format: stonesoup takes one coefficient per axis, but this Q couples the axes. "
            "Use the format filterpy, or a diagonal Q."
        )
    axes = [{"class": _STONESOUP_CLASSES[order], "noise_diff_coeff": q} for q in np.diag(W)]
    size = order * len(axes)
    document = {
        "transition_model": {"class": "CombinedLinearGaussianTransitionModel", "model_list": axes},
        "measurement_model": {
            "class": "LinearGaussian",
            "ndim_state": size,
            "mapping": list(range(0, size, order)),
            "noise_covar": R,
        },
        "states": source.model.states,
        "channels": source.model.channels,
    }
    return as_json(document, source)
