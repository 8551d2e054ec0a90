"""Stone Soup's transition, measurement and control models."""

from typing import Any

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.kalman import kalman_filter, notes_on_use
from mdm_core._exports.plain import CHAINS, axis_densities, further_states
from mdm_core._exports.source import DEGREE, Source
from mdm_core._exports.text import Export, as_json
from mdm_core._inputs.catalogue import PRESETS

_CLASSES = {1: "RandomWalk", 2: "ConstantVelocity", 3: "ConstantAcceleration"}


def write(source: Source) -> Export:
    """Class names with their keyword arguments."""
    source.require("stonesoup", CHAINS)
    if lacking := further_states(source):
        raise ExportError(
            "format: stonesoup has no states for Gauss-Markov or other coloured noise, means or "
            f"cycles, and this estimate has {lacking[0]}. Use the format filterpy, which has them."
        )
    if not (densities := axis_densities(source)):
        raise ExportError(
            "format: stonesoup takes one coefficient per axis, but this Q couples the axes. "
            "Use the format filterpy, or a diagonal Q."
        )
    kalman, order = kalman_filter(source, "stonesoup"), PRESETS[source.preset].order
    axes = [{"class": _CLASSES[order], "noise_diff_coeff": q} for q in densities]
    R, size = kalman.R, len(kalman.F)
    sensor, channels = "LinearGaussian", source.model.channels
    if source.model.coordinates == "polar":  # Stone Soup has the bearing first, in radians
        scale = np.array([DEGREE if source.spec.angle_unit == "deg" else 1.0, 1.0])
        sensor, channels = "CartesianToBearingRange", channels[::-1]
        R = R[::-1, ::-1] * np.outer(scale, scale)
    document: dict[str, Any] = {
        "transition_model": {"class": "CombinedLinearGaussianTransitionModel", "model_list": axes},
        "measurement_model": {
            "class": sensor,
            "ndim_state": size,
            "mapping": list(range(0, size, order)),
            "noise_covar": R,
        },
    }
    if kalman.B.size:
        document["control_model"] = {"class": "LinearControlModel", "control_matrix": kalman.B}
    return as_json(document | notes_on_use(source, kalman) | {"channels": channels}, source)
