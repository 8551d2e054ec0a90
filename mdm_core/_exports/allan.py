"""Allan deviations, measured and modelled, and the coefficients of their power laws."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.source import COLOURS, ORDERS, Source
from mdm_core._exports.text import Export, as_json
from mdm_core._inputs.presets import labelled
from mdm_core._terms.allan import model_curve
from mdm_core._terms.results import ChannelNoise


def write(source: Source) -> Export:
    """Clock presets measure phase. The others measure a rate, whose white noise is white FM."""
    source.require("allan", "clock", "clock_ensemble", "level", "static", "imu")
    (W, R), model, period = source.noise(), source.model, source.period()
    if source.spec.correlation_time and source.spec.terms is None and not any(source.fits):
        raise ExportError(
            'format: allan gives Gauss-Markov noise as one of the terms. Add "correlated" to the '
            "spec's terms, or use the format filterpy."
        )
    tau = period * 2.0 ** np.arange(max(source.estimate.samples // 2, 1).bit_length())
    if source.preset in ORDERS:
        white = np.diag(R) * period, np.diag(W), np.zeros(len(R))
    else:
        H = model.H[:, : len(model.states) : 2]
        white = np.diag(H @ W[::2, ::2] @ H.T), np.diag(H @ W[1::2, 1::2] @ H.T), np.diag(R)
    curves = source.estimate.allan()["channels"] if any(source.fits) else [None] * len(R)
    channels = [
        _channel(source, c, tau, laws, curves[c]) for c, laws in enumerate(np.array(white).T)
    ]
    document = {"tau": tau, "channels": channels}
    if source.preset == "clock_ensemble":
        pairs = enumerate(np.diag(W).reshape(-1, 2), 1)
        document["clocks"] = [_power_laws(tau, str(k), q1, q2, 0.0) for k, (q1, q2) in pairs]
    return as_json(document, source)


def _channel(
    source: Source, c: int, tau: Floats, white: Floats, curve: dict[str, Any] | None
) -> dict[str, Any]:
    fit, better, period = source.fits[c], source.better_fit(c), source.period()
    laws, terms = _fitted(better) if better else (tuple(white), _declared(source, c))
    entry = _power_laws(tau, source.model.channels[c], *laws)
    coloured = np.array(model_curve(source.preset, terms, period, tau)["model"])
    entry["allan_deviation"] = np.hypot(entry["allan_deviation"], coloured)
    entry |= {"terms": terms, "measured": None, "bias_instability": None}
    if fit and curve and curve["tau"]:
        entry["measured"] = {name: curve[name] for name in ("tau", "deviation", "interval")}
        entry["bias_instability"], entry["bias_instability_tau"] = fit.bias_instability
        if better:  # only the fit's own curve has the sensor's filter, and any cycles
            octaves = np.rint(np.log2(np.array(curve["tau"]) / fit.period)).astype(int)
            listed = octaves < len(tau)
            entry["allan_deviation"][octaves[listed]] = np.array(curve["model"])[listed]
    return entry


def _fitted(fit: ChannelNoise) -> tuple[tuple[float, ...], dict[str, float]]:
    """Return q1, q2 and R, and the other terms."""
    values = {name: entry.value for name, entry in fit.parameters.items()}
    terms = {name: values[name] for name in COLOURS if values.get(name)}
    if "correlated" in terms:
        terms["correlation_time"] = fit.correlation_time
    if fit.drift and fit.drift.value:
        terms["drift"] = fit.drift.value
    if fit.preset in ORDERS:
        return (values["r"] * fit.period, values.get("q", 0.0), 0.0), terms
    return (values["white_fm"], values["random_walk_fm"], values["r"]), terms


def _declared(source: Source, c: int) -> dict[str, float]:
    """The other terms, from the estimate's own parameters and means."""
    terms = {name: value for name in COLOURS if (value := source.per_channel(name)[c])}
    if "correlated" in terms:
        given = source.spec.correlation_time
        terms["correlation_time"] = given or source.per_channel("correlation_time")[c]
    name = labelled("drift", list(source.model.channels))[c]
    drift = next((mean.value for mean in source.estimate.means if mean.name == name), None)
    return terms | ({"drift": drift} if drift else {})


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
