"""Stone Soup's transition, measurement and control models."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.kalman import kalman_filter, notes_on_use
from mdm_core._exports.plain import CHAINS, further_states, is_diagonal, plain_noise
from mdm_core._exports.source import DEGREE, Source
from mdm_core._exports.text import Export, as_json
from mdm_core._inputs.catalogue import PRESETS

_CLASSES = {1: "RandomWalk", 2: "ConstantVelocity", 3: "ConstantAcceleration"}


def write(source: Source) -> Export:
    """Class names with their keyword arguments."""
    source.require("stonesoup", CHAINS)
    (intensity, R), order = plain_noise(source), PRESETS[source.preset].order
    if lacking := further_states(source):
        raise ExportError(
            "format: stonesoup has no states for Gauss-Markov or other coloured noise, means or "
            f"cycles, and this estimate has {lacking[0]}. Use the format filterpy, which has them."
        )
    if not is_diagonal(intensity):
        raise ExportError(
            "format: stonesoup takes one coefficient per axis, but this Q couples the axes. "
            "Use the format filterpy, or a diagonal Q."
        )
    kalman, size = kalman_filter(source, "stonesoup"), len(intensity)
    # Across the beam, a radar's noise in metres depends on the range. Take it as alike.
    variances = [R[0, 0]] * len(R) if source.model.coordinates == "polar" else R.diagonal()
    axes = [
        {"class": _CLASSES[order], "noise_diff_coeff": _coefficient(own, r * source.period)}
        for own, r in zip(intensity.diagonal().reshape(-1, order), variances, strict=True)
    ]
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


def _coefficient(intensities: Floats, density: float) -> float:
    """Stone Soup drives the last state alone, so jumps in the others must become a wider band.

    Noise on the k-th state gives a filter the bandwidth (intensity / density)^(1/2k). For two
    states, the sum below keeps the gain on the position.
    """
    if not intensities[:-1].any() or not density:
        return float(intensities[-1])
    squares = (intensities / density) ** (1 / np.arange(1, len(intensities) + 1))
    return float(density * (squares[-1] + squares[:-1].sum() / 2) ** len(intensities))
