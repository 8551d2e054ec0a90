"""An estimate as the configuration of a filter or a calibration tool, in that tool's own terms."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._errors import ExportError
from mdm_core._estimate.results import Estimate
from mdm_core._inputs.model import Model, build_model
from mdm_core._inputs.spec import Spec
from mdm_core._steps.discretise import discretise

# Presets whose axes are chains of integrators driven at the end: their states per axis.
_ORDERS = {"level": 1, "imu": 1, "constant_velocity": 2, "constant_acceleration": 3}
_STONESOUP_CLASSES = {1: "RandomWalk", 2: "ConstantVelocity", 3: "ConstantAcceleration"}
_ROBOT_STATES = [
    *("x", "y", "z", "roll", "pitch", "yaw"),
    *("vx", "vy", "vz", "vroll", "vpitch", "vyaw"),
    *("ax", "ay", "az"),
]
_ROBOT_SYNONYMS = {"east": "x", "north": "y", "up": "z", "heading": "yaw"}
_DEGREE = np.pi / 180


@dataclass(frozen=True)
class Export:
    """A document to save or serve."""

    text: str
    media_type: str


@dataclass(frozen=True)
class _Fitted:
    spec: Spec
    model: Model
    estimate: Estimate

    @property
    def preset(self) -> str:
        return self.spec.model.preset or ""

    def noise(self, alpha: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the covariance of w (an intensity in continuous time) and that of D v."""
        if alpha is None:
            alpha = self._values()
        D = self.model.D
        return weighted_total(alpha, self.model.BQ), D @ weighted_total(alpha, self.model.BR) @ D.T

    def _values(self) -> Floats:
        if self.estimate.status == "warming_up":
            raise ExportError("The estimate is still warming up. Export it after more samples.")
        if unknown := [p.name for p in self.estimate.parameters if p.value is None]:
            raise ExportError(
                f"The data gives no value for {', '.join(unknown)}. Declare enough parameters "
                "known for the rest to be identifiable."
            )
        return np.array([p.value for p in self.estimate.parameters])

    def period(self) -> float:
        """The interval between samples, whatever interval Q was asked for."""
        return self.model.dt or self.estimate.dt or 1.0

    def require(self, format: str, *presets: str, white: bool = True) -> None:
        if self.preset not in presets:
            kind = f"the preset {self.preset}" if self.preset else "a model given by matrices"
            raise ExportError(
                f"format: {format} does not suit {kind}; it needs the preset "
                f"{' or '.join(presets)}. The format filterpy takes any model."
            )
        if white and self.model.extra_states:
            raise ExportError(
                f"format: {format} has no place for the Gauss-Markov noise of correlation_time. "
                "Use the format filterpy, or a spec without it."
            )


def export(spec: Spec | dict[str, Any], estimate: Estimate, format: str) -> Export:
    """Write the estimate for filterpy, stonesoup, kalibr, robot_localization or allan.

    Raises:
        ExportError: the format does not suit the model, or a parameter has no value.
    """
    if format not in _WRITERS:
        raise ExportError(f"format: {format!r:.40} is not known. Use one of {', '.join(_WRITERS)}.")
    spec = Spec.parse(spec)
    model = build_model(spec)
    if [term.name for term in model.terms] != [p.name for p in estimate.parameters]:
        raise ExportError("The estimate has other parameters than the spec. Give its own spec.")
    return _WRITERS[format](_Fitted(spec, model, estimate))


def _filterpy(fitted: _Fitted) -> Export:
    """The attributes of a KalmanFilter, with any Gauss-Markov states after the declared ones."""
    model, dt = fitted.model, fitted.estimate.dt
    if model.unknown_input:
        raise ExportError(
            "format: filterpy has no filter for an unknown input, and Q leaves its effect out. "
            "Read Q and R from the estimate itself."
        )
    W, R = fitted.noise()
    F, Q, B = model.F, model.E @ W @ model.E.T, model.G
    if model.continuous:
        moves = discretise(F, Q[None, None], B[None], np.array([dt or 1.0]))
        F, Q, B = moves.F[0], moves.Q[0, 0], moves.G[0]
    else:
        dt = model.dt
    correlated = [f"correlated_{name}" for name in model.channels[: model.extra_states]]
    document = {
        "dim_x": len(F),
        "dim_z": len(R),
        "dim_u": B.shape[1],
        "dt": dt,
        "F": F,
        "H": model.H,
        "Q": (Q + Q.T) / 2,
        "R": R,
        "B": B if B.size else None,
        "states": [*model.states, *correlated],
        "channels": model.channels,
    }
    order = _ORDERS.get(fitted.preset, 0)
    if order > 1 and not model.extra_states and _is_diagonal(W):
        document["Q_continuous_white_noise"] = [
            {"dim": order, "dt": dt, "spectral_density": q} for q in np.diag(W)
        ]
    return _json(document, fitted)


def _stonesoup(fitted: _Fitted) -> Export:
    """Class names with their keyword arguments."""
    fitted.require("stonesoup", *_ORDERS)
    (W, R), order = fitted.noise(), _ORDERS[fitted.preset]
    if not _is_diagonal(W):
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
        "states": fitted.model.states,
        "channels": fitted.model.channels,
    }
    return _json(document, fitted)


def _kalibr(fitted: _Fitted) -> Export:
    """An imu.yaml. Kalibr has one figure for three axes, and too small a one does more harm."""
    fitted.require("kalibr", "imu")
    (W, R), period = fitted.noise(), fitted.period()
    if fitted.model.dt is None and period == 1:
        raise ExportError("format: kalibr needs the sample rate. Give time stamps, or model.dt.")
    ends = [(p.interval or (0.0, p.value))[1] for p in fitted.estimate.parameters]
    most_W, most_R = fitted.noise(np.array(ends))
    unit = fitted.spec.angle_unit
    lines = [f"# The noisiest axis of each sensor, from readings in {unit}/s and m/s^2."]
    sensors = (("gyroscope", slice(0, 3)), ("accelerometer", slice(3, 6)))
    figures = (("noise_density", R * period, most_R * period), ("random_walk", W, most_W))
    for sensor, axes in sensors:
        scale = _DEGREE if sensor == "gyroscope" and unit == "deg" else 1.0
        for figure, best, most in figures:
            variance, remark = np.diag(best)[axes].max(), ""
            if variance <= 0:
                variance = np.diag(most)[axes].max()
                remark = "  # too small to see in this record: the top of its 95% interval"
            if variance <= 0:
                raise ExportError(
                    f"format: kalibr needs {sensor}_{figure} above zero, and the data shows none. "
                    "Record for longer, and check that the sensor is not stuck."
                )
            lines.append(f"{sensor}_{figure}: {_yaml_float(scale * np.sqrt(variance))}{remark}")
    lines += [f"update_rate: {_yaml_float(1 / period)}", "rostopic: /imu0  # set to your topic"]
    return _yaml(lines, fitted)


def _robot_localization(fitted: _Fitted) -> Export:
    """The filter multiplies this by each interval, so it holds intensities."""
    presets = ("level", "constant_velocity", "constant_acceleration")
    fitted.require("robot_localization", *presets, white=False)
    names = _robot_axes(fitted)
    driven = [("", "v", "a")[_ORDERS[fitted.preset] - 1] + name for name in names]
    if lacking := [state for state in driven if state not in _ROBOT_STATES]:
        raise ExportError(
            f"format: robot_localization has no state {lacking[0]} for this noise to drive. "
            "Use a preset of lower order for that channel."
        )
    turning = np.array([name.endswith(("roll", "pitch", "yaw")) for name in names])
    scale = np.where(turning & (fitted.spec.angle_unit == "deg"), _DEGREE, 1.0)
    places = [_ROBOT_STATES.index(state) for state in driven]
    W = fitted.noise()[0][: len(places), : len(places)]
    covariance = np.zeros((len(_ROBOT_STATES),) * 2)
    covariance[np.ix_(places, places)] = W * np.outer(scale, scale)
    rows = ",\n".join("  " + ", ".join(map(_yaml_float, row)) for row in covariance)
    lines = [
        f"# Per second, in metres and radians, in the order {' '.join(_ROBOT_STATES)}.",
        f"# Estimated: {' '.join(driven)}. Keep your own values for axes that were not measured.",
        f"process_noise_covariance: [\n{rows}]",
    ]
    return _yaml(lines, fitted)


def _robot_axes(fitted: _Fitted) -> list[str]:
    """Channels go by their names; up to three positions under other names are x, y and z."""
    given = fitted.spec.channels or [""] * len(fitted.model.channels)  # the default z is no height
    names = [_ROBOT_SYNONYMS.get(name.lower(), name.lower()) for name in given]
    if set(names) <= set(_ROBOT_STATES) and len(set(names)) == len(names):
        return names
    misleading = any(n in _ROBOT_STATES or n.startswith(("lat", "lon")) for n in names)
    if len(names) > 3 or misleading or fitted.preset == "level" or fitted.model.periods.any():
        raise ExportError(
            "format: robot_localization needs to know which state each channel measures, in "
            f"metres or as an angle. Name each channel one of {', '.join(_ROBOT_STATES)}."
        )
    return _ROBOT_STATES[: len(names)]


def _allan(fitted: _Fitted) -> Export:
    """Clock presets measure phase. The others measure a rate, whose white noise is white FM."""
    fitted.require("allan", "clock", "clock_ensemble", "level", "imu")
    (W, R), model, period = fitted.noise(), fitted.model, fitted.period()
    tau = period * 2.0 ** np.arange(max(fitted.estimate.samples // 2, 1).bit_length())
    document: dict[str, Any] = {"tau": tau}
    if fitted.preset in _ORDERS:
        terms = np.diag(R) * period, np.diag(W), np.zeros(len(R))
    else:
        H = model.H[:, ::2]
        terms = np.diag(H @ W[::2, ::2] @ H.T), np.diag(H @ W[1::2, 1::2] @ H.T), np.diag(R)
    document["channels"] = [
        _power_laws(tau, name, *row) for name, *row in zip(model.channels, *terms, strict=True)
    ]
    if fitted.preset == "clock_ensemble":
        pairs = enumerate(np.diag(W).reshape(-1, 2), 1)
        document["clocks"] = [_power_laws(tau, str(k), q1, q2, 0.0) for k, (q1, q2) in pairs]
    return _json(document, fitted)


def _power_laws(tau: Floats, name: str, q1: float, q2: float, R: float) -> dict[str, Any]:
    return {
        "name": name,
        "q1": q1,
        "q2": q2,
        "R": R,
        "h0": 2 * q1,
        "h_minus_2": q2 / (2 * np.pi**2),
        "allan_deviation": np.sqrt(3 * R / tau**2 + q1 / tau + q2 * tau / 3),
    }


def _is_diagonal(matrix: Floats) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()


def _json(document: dict[str, Any], fitted: _Fitted) -> Export:
    """One member a line, so that a matrix does not take a line per entry."""
    document = document | {"warnings": [warning.code for warning in fitted.estimate.warnings]}
    try:
        members = [
            f'  "{key}": {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}'
            for key, value in document.items()
        ]
    except ValueError:
        raise ExportError("dt: the model overflows over this interval. Shorten it.") from None
    return Export("{\n" + ",\n".join(members) + "\n}\n", "application/json")


def _yaml(lines: list[str], fitted: _Fitted) -> Export:
    """No text of the user's goes in, so there is nothing to quote."""
    warnings = [f"# Warning from the estimate: {w.code}" for w in fitted.estimate.warnings]
    return Export("\n".join([*warnings, *lines, ""]), "application/yaml")


def _yaml_float(value: float) -> str:
    """YAML 1.1 takes 1e-05 for text and 0 for an integer, so always write the point."""
    digits, e, exponent = repr(float(value) + 0.0).partition("e")
    return (digits if "." in digits else digits + ".0") + e + exponent


_WRITERS: dict[str, Callable[[_Fitted], Export]] = {
    "filterpy": _filterpy,
    "stonesoup": _stonesoup,
    "kalibr": _kalibr,
    "robot_localization": _robot_localization,
    "allan": _allan,
}
