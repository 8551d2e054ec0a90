"""Stone Soup's transition and measurement models."""

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.source import DEGREE, ORDERS, Source, is_diagonal
from mdm_core._exports.text import Export, as_json

_STONESOUP_CLASSES = {1: "RandomWalk", 2: "ConstantVelocity", 3: "ConstantAcceleration"}


def write(source: Source) -> Export:
    """Class names with their keyword arguments."""
    source.require("stonesoup", *ORDERS)
    (W, R), order = source.filter_noise(), ORDERS[source.preset]
    if lacking := [*source.colours(), *source.model.noise_free]:
        raise ExportError(
            "format: stonesoup has no states for Gauss-Markov or other coloured noise, means or "
            f"cycles, and this estimate has {lacking[0]}. Use the format filterpy, which has them."
        )
    if not is_diagonal(W):
        raise ExportError(
            "format: stonesoup takes one coefficient per axis, but this Q couples the axes. "
            "Use the format filterpy, or a diagonal Q."
        )
    axes = [{"class": _STONESOUP_CLASSES[order], "noise_diff_coeff": q} for q in np.diag(W)]
    size = order * len(axes)
    sensor, channels = "LinearGaussian", source.model.channels
    if source.model.coordinates == "polar":  # Stone Soup has the bearing first, in radians
        scale = np.array([DEGREE if source.spec.angle_unit == "deg" else 1.0, 1.0])
        sensor, channels = "CartesianToBearingRange", channels[::-1]
        R = R[::-1, ::-1] * np.outer(scale, scale)
    document = {
        "transition_model": {"class": "CombinedLinearGaussianTransitionModel", "model_list": axes},
        "measurement_model": {
            "class": sensor,
            "ndim_state": size,
            "mapping": list(range(0, size, order)),
            "noise_covar": R,
        },
        "states": source.model.states,
        "channels": channels,
    }
    return as_json(document, source)
