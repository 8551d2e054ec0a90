"""The process noise of ROS's robot_localization, and the covariances of the messages it fuses."""

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.plain import CHAINS, plain_noise
from mdm_core._exports.source import DEGREE, Source
from mdm_core._exports.text import Export, as_yaml, yaml_float
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._inputs.terms import wander_of

_ROBOT_STATES = [
    *("x", "y", "z", "roll", "pitch", "yaw"),
    *("vx", "vy", "vz", "vroll", "vpitch", "vyaw"),
    *("ax", "ay", "az"),
]
_ROBOT_SYNONYMS = {"east": "x", "north": "y", "up": "z", "heading": "yaw"}
# The covariance fields of ROS messages: their type, and the states that they cover.
_FIELDS = {
    "pose_covariance": ("Odometry or PoseWithCovarianceStamped", slice(0, 6)),
    "twist_covariance": ("Odometry or TwistWithCovarianceStamped", slice(6, 12)),
    "position_covariance": ("NavSatFix", slice(0, 3)),
    "orientation_covariance": ("Imu", slice(3, 6)),
    "angular_velocity_covariance": ("Imu", slice(9, 12)),
    "linear_acceleration_covariance": ("Imu", slice(12, 15)),
}


def write(source: Source) -> Export:
    source.require("robot_localization", CHAINS)
    if source.model.G.size:
        raise ExportError(
            "format: robot_localization has no place for this model's input, and would lag with "
            "a Q that leaves the input's effect out. Fit without G, or use the format filterpy."
        )
    (intensity, R), names = plain_noise(source), _robot_axes(source)
    if PRESETS[source.preset].at_rest and wander_of(source.spec) == "sensor":
        lines = ["# A sensor at rest says nothing of the robot's process noise: keep your own."]
        R = _noise_at_rest(source)
    else:
        lines = _process_noise(source, names, intensity)
    if source.model.coordinates == "polar":
        lines.append("# No sensor covariance: it changes with the range and the bearing.")
    else:
        lines += _sensor_noise(source, names, R)
    return as_yaml(lines, source)


def _process_noise(source: Source, names: list[str], intensity: Floats) -> list[str]:
    """The filter multiplies this by each interval, so it holds intensities."""
    prefixes = ("", "v", "a")[: PRESETS[source.preset].order]
    states = [prefix + name for name in names for prefix in prefixes]
    if lacking := [state for state in states if state not in _ROBOT_STATES]:
        raise ExportError(
            f"format: robot_localization has no state {lacking[-1]} for this noise to drive. "
            "Use a preset of lower order for that channel."
        )
    driven = [state for state, size in zip(states, intensity.diagonal(), strict=True) if size]
    return [
        f"# Per second, in metres and radians, in the order {' '.join(_ROBOT_STATES)}.",
        f"# Estimated: {' '.join(driven)}. Keep your own values for axes that were not measured.",
        _entry("process_noise_covariance", _placed(source, states, intensity)),
    ]


def _sensor_noise(source: Source, names: list[str], R: Floats) -> list[str]:
    covariance, measured = _placed(source, names, R), np.isin(_ROBOT_STATES, names)
    lines = [
        "# The rest is not for this node's parameters. Fuse the measured states alone, by giving",
        f"# this sensor the config [{', '.join(str(flag).lower() for flag in measured)}].",
        "# Its driver puts one of these covariances in each message.",
    ]
    for key, (message, span) in _FIELDS.items():
        is_fix = source.model.coordinates == "geodetic"
        if measured[span].any() and (message != "NavSatFix" or is_fix):
            lines.append(f"# {message}: {' '.join(_ROBOT_STATES[span])}")
            lines.append(_entry(key, covariance[span, span]))
    return lines


def _noise_at_rest(source: Source) -> Floats:
    """A reading's own error. The plain filter's R is no use here: it is tuned to follow a bias."""
    R = source.lifted_noise()[1]
    variances = R.diagonal() + source.per_channel("correlated")
    for c in range(len(R)):
        if fit := source.better_fit(c):
            white = fit["density"] ** 2 / source.period
            variances[c] = white + fit["values"].get("correlated", 0.0)
    growth = np.sqrt(variances / R.diagonal().clip(np.finfo(float).tiny))
    return np.where(np.eye(len(R)), variances, R * np.outer(growth, growth))


def _placed(source: Source, states: list[str], covariance: Floats) -> Floats:
    """Among all the robot's states, with angles in radians."""
    turning = np.array([state.endswith(("roll", "pitch", "yaw")) for state in states])
    scale = np.where(turning & (source.spec.angle_unit == "deg"), DEGREE, 1.0)
    places, whole = [_ROBOT_STATES.index(state) for state in states], np.zeros((15, 15))
    whole[np.ix_(places, places)] = covariance * np.outer(scale, scale)
    return whole


def _entry(key: str, matrix: Floats) -> str:
    rows = ",\n".join("  " + ", ".join(map(yaml_float, row)) for row in matrix)
    return f"{key}: [\n{rows}]"


def _robot_axes(source: Source) -> list[str]:
    """Channels go by their names; up to three positions under other names are x, y and z."""
    if source.preset == "imu":
        gyro, accelerometer = source.imu_channels()
        states = dict(zip(gyro + accelerometer, _ROBOT_STATES[9:], strict=True))
        return [states[c] for c in range(6)]
    if source.model.coordinates == "geodetic":  # north, east and up, in ROS's east-north-up frame
        return ["y", "x", "z"][: len(source.model.channels)]
    if source.model.coordinates == "polar":
        return ["x", "y"]
    given = source.spec.channels or [""] * len(source.model.channels)  # the default z is no height
    names = [_ROBOT_SYNONYMS.get(name.lower(), name.lower()) for name in given]
    if set(names) <= set(_ROBOT_STATES) and len(set(names)) == len(names):
        return names
    misleading = any(n in _ROBOT_STATES or n.startswith(("lat", "lon")) for n in names)
    is_tracker = PRESETS[source.preset].is_tracker
    if len(names) > 3 or misleading or not is_tracker or source.model.full_turn.any():
        raise ExportError(
            "format: robot_localization needs to know which state each channel measures, in "
            f"metres or as an angle. Name each channel one of {', '.join(_ROBOT_STATES)}. "
            'For latitude and longitude, set coordinates to "geodetic".'
        )
    return _ROBOT_STATES[: len(names)]
