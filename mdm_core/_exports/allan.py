"""Allan deviations and the coefficients of their power laws."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.source import ORDERS, Source
from mdm_core._exports.text import Export, as_json


def write(source: Source) -> Export:
    """Clock presets measure phase. The others measure a rate, whose white noise is white FM."""
    source.require("allan", "clock", "clock_ensemble", "static", "level", "imu")
    if source.colours():
        raise ExportError("format: allan has no place for Gauss-Markov noise.")
    (W, R), model, period = source.noise(), source.model, source.period()
    tau = period * 2.0 ** np.arange(max(source.estimate.samples // 2, 1).bit_length())
    document: dict[str, Any] = {"tau": tau}
    if source.preset in ORDERS:
        terms = np.diag(R) * period, np.diag(W), np.zeros(len(R))
    else:
        H = model.H[:, : len(model.states) : 2]
        terms = np.diag(H @ W[::2, ::2] @ H.T), np.diag(H @ W[1::2, 1::2] @ H.T), np.diag(R)
    document["channels"] = [
        _power_laws(tau, name, *row) for name, *row in zip(model.channels, *terms, strict=True)
    ]
    if source.preset == "clock_ensemble":
        pairs = enumerate(np.diag(W).reshape(-1, 2), 1)
        document["clocks"] = [_power_laws(tau, str(k), q1, q2, 0.0) for k, (q1, q2) in pairs]
    return as_json(document, source)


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
