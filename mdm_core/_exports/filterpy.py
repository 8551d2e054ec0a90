"""The attributes of filterpy's KalmanFilter."""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.coloured import Decaying, decaying_states
from mdm_core._exports.source import ORDERS, Source, is_diagonal
from mdm_core._exports.text import Export, as_json
from mdm_core._steps.discretise import discretise


class _Filter(NamedTuple):
    F: Floats
    Q: Floats
    B: Floats
    H: Floats

    def extended(self, more: int) -> "_Filter":
        """With room for more states."""
        F, Q = np.pad(self.F, (0, more)), np.pad(self.Q, (0, more))
        return _Filter(
            F, Q, np.pad(self.B, ((0, more), (0, 0))), np.pad(self.H, ((0, 0), (0, more)))
        )


def write(source: Source) -> Export:
    """The declared states come first, then those of means and cycles, then of coloured noise."""
    model = source.model
    if model.unknown_input:
        raise ExportError(
            "format: filterpy has no filter for an unknown input, and Q leaves its effect out. "
            "Read Q and R from the estimate itself."
        )
    W, R = source.filter_noise()
    dt = source.step()
    decaying = decaying_states(source)
    kalman = _discrete(source, W, decaying, dt or 1.0)
    # What is known of each state before the first reading: its mean and its variance.
    means = {m.name: (m.value, m.std_error**2) for m in source.estimate.means if m.std_error}
    states: list[tuple[str, Any]] = [(name, None) for name in model.states]
    states += [(name, means.get(name)) for name in model.noise_free]
    states += [(state.name, (0.0, state.variance)) for state in decaying]
    for c, variance in enumerate(source.per_channel("quantization")):
        if variance > 0:
            kalman = _with_quantization(kalman, c, variance)
            stem = f"quantization_{model.channels[c]}"
            states += [(name, (0.0, variance)) for name in (stem, f"{stem}_before")]
    document: dict[str, Any] = {
        "dim_x": len(states),
        "dim_z": len(R),
        "dim_u": kalman.B.shape[1],
        "dt": dt,
        "F": kalman.F,
        "H": kalman.H,
        "Q": (kalman.Q + kalman.Q.T) / 2,
        "R": R,
        "B": kalman.B if kalman.B.size else None,
        "states": [name for name, _ in states],
        "channels": model.channels,
    }
    if len(states) > len(model.states):
        document["prior"] = [prior for _, prior in states]
    elif ORDERS.get(source.preset, 0) > 1 and is_diagonal(W):
        document["Q_continuous_white_noise"] = [
            {"dim": ORDERS[source.preset], "dt": dt, "spectral_density": q} for q in np.diag(W)
        ]
    if model.coordinates:
        document["coordinates"] = model.coordinates
    if model.coordinates == "polar":
        # R is in range and bearing, so a linear filter given this H would be wrong in silence.
        document |= {"H": None, "H_position": kalman.H, "angle_unit": source.spec.angle_unit}
    return as_json(document, source)


def _discrete(source: Source, W: Floats, decaying: list[Decaying], dt: float) -> _Filter:
    model = source.model
    declared = _Filter(model.F, model.E @ W @ model.E.T, model.G, model.H)
    F, Q, B, H = declared.extended(len(decaying))
    for i, state in enumerate(decaying, len(model.F)):
        if model.continuous:
            F[i, i], Q[i, i] = -1 / state.time_constant, 2 * state.variance / state.time_constant
        else:
            F[i, i] = np.exp(-dt / state.time_constant)
            Q[i, i] = -np.expm1(-2 * dt / state.time_constant) * state.variance
        if state.is_rate:
            F[H[state.channel].argmax(), i] = 1.0
        else:
            H[state.channel, i] = 1.0
    if not model.continuous:
        return _Filter(F, Q, B, H)
    moves = discretise(F, Q[None, None], B[None], np.array([dt]))
    return _Filter(moves.F[0], moves.Q[0, 0], moves.G[0], H)


def _with_quantization(kalman: _Filter, channel: int, variance: float) -> _Filter:
    """A reading holds this sample's rounding error, less that of the sample before."""
    F, Q, B, H = kalman.extended(2)
    F[-1, -2], Q[-2, -2], H[channel, -2:] = 1.0, variance, (1.0, -1.0)
    return _Filter(F, Q, B, H)
