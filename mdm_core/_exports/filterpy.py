"""The attributes of filterpy's KalmanFilter."""

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.source import ORDERS, Source, is_diagonal
from mdm_core._exports.text import Export, as_json
from mdm_core._steps.discretise import discretise


def write(source: Source) -> Export:
    """The attributes of a KalmanFilter, with any Gauss-Markov states after the declared ones."""
    model, dt = source.model, source.estimate.dt
    if model.unknown_input:
        raise ExportError(
            "format: filterpy has no filter for an unknown input, and Q leaves its effect out. "
            "Read Q and R from the estimate itself."
        )
    W, R = source.noise()
    F, Q, B = model.F, model.E @ W @ model.E.T, model.G
    if model.continuous:
        moves = discretise(F, Q[None, None], B[None], np.array([dt or 1.0]))
        F, Q, B = moves.F[0], moves.Q[0, 0], moves.G[0]
    else:
        dt = model.dt
    correlated = [f"correlated_{name}" for name in model.channels[: model.correlated_states]]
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
    order = ORDERS.get(source.preset, 0)
    if order > 1 and not model.correlated_states and is_diagonal(W):
        document["Q_continuous_white_noise"] = [
            {"dim": order, "dt": dt, "spectral_density": q} for q in np.diag(W)
        ]
    return as_json(document, source)
