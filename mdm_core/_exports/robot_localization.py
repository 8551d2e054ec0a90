"""The process noise of ROS's robot_localization."""

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.source import DEGREE, ORDERS, Source
from mdm_core._exports.text import Export, as_yaml, yaml_float

_ROBOT_STATES = [
    *("x", "y", "z", "roll", "pitch", "yaw"),
    *("vx", "vy", "vz", "vroll", "vpitch", "vyaw"),
    *("ax", "ay", "az"),
]
_ROBOT_SYNONYMS = {"east": "x", "north": "y", "up": "z", "heading": "yaw"}


def write(source: Source) -> Export:
    """The filter multiplies this by each interval, so it holds intensities."""
    presets = ("level", "constant_velocity", "constant_acceleration")
    source.require("robot_localization", *presets)
    names = _robot_axes(source)
    driven = [("", "v", "a")[ORDERS[source.preset] - 1] + name for name in names]
    if lacking := [state for state in driven if state not in _ROBOT_STATES]:
        raise ExportError(
            f"format: robot_localization has no state {lacking[0]} for this noise to drive. "
            "Use a preset of lower order for that channel."
        )
    turning = np.array([name.endswith(("roll", "pitch", "yaw")) for name in names])
    scale = np.where(turning & (source.spec.angle_unit == "deg"), DEGREE, 1.0)
    places = [_ROBOT_STATES.index(state) for state in driven]
    W = source.filter_noise()[0]
    covariance = np.zeros((len(_ROBOT_STATES),) * 2)
    covariance[np.ix_(places, places)] = W * np.outer(scale, scale)
    rows = ",\n".join("  " + ", ".join(map(yaml_float, row)) for row in covariance)
    lines = [
        f"# Per second, in metres and radians, in the order {' '.join(_ROBOT_STATES)}.",
        f"# Estimated: {' '.join(driven)}. Keep your own values for axes that were not measured.",
        f"process_noise_covariance: [\n{rows}]",
    ]
    return as_yaml(lines, source)


def _robot_axes(source: Source) -> list[str]:
    """Channels go by their names; up to three positions under other names are x, y and z."""
    if source.model.coordinates == "geodetic":  # north, east and up, in ROS's east-north-up frame
        return ["y", "x", "z"][: len(source.model.channels)]
    if source.model.coordinates == "polar":
        return ["x", "y"]
    given = source.spec.channels or [""] * len(source.model.channels)  # the default z is no height
    names = [_ROBOT_SYNONYMS.get(name.lower(), name.lower()) for name in given]
    if set(names) <= set(_ROBOT_STATES) and len(set(names)) == len(names):
        return names
    misleading = any(n in _ROBOT_STATES or n.startswith(("lat", "lon")) for n in names)
    if len(names) > 3 or misleading or source.preset == "level" or source.model.full_turn.any():
        raise ExportError(
            "format: robot_localization needs to know which state each channel measures, in "
            f"metres or as an angle. Name each channel one of {', '.join(_ROBOT_STATES)}. "
            'For latitude and longitude, set coordinates to "geodetic".'
        )
    return _ROBOT_STATES[: len(names)]
