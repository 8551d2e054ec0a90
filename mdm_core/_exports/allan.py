"""Allan deviations, measured and modelled, and the coefficients of their power laws."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError
from mdm_core._exports.source import Source
from mdm_core._exports.text import Export, as_json
from mdm_core._inputs.catalogue import PRESETS, VARIANCES
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.terms import correlation_times
from mdm_core._terms.allan import model_curve

_PRESETS = [name for name, preset in PRESETS.items() if not preset.is_tracker and name != "auto"]


def write(source: Source) -> Export:
    """Clock presets measure phase. The others measure a rate, whose white noise is white FM."""
    source.require("allan", _PRESETS)
    (W, R), model, preset = source.noise(), source.model, PRESETS[source.preset]
    curves: list[Any] = [None] * len(R)
    with suppress(ExportError):  # an estimate's JSON leaves the measured curves out
        curves = source.estimate.allan()["channels"]
    if source.spec.correlation_time and source.spec.terms is None and not any(source.fits):
        raise ExportError(
            'format: allan gives Gauss-Markov noise as one of the terms. Add "correlated" to the '
            "spec's terms, or use the format filterpy."
        )
    tau = source.period * 2.0 ** np.arange(max(source.estimate.samples // 2, 1).bit_length())
    if preset.clock:
        H = model.H[:, : len(model.states) : 2]
        white = np.diag(H @ W[::2, ::2] @ H.T), np.diag(H @ W[1::2, 1::2] @ H.T), np.diag(R)
    else:
        white = np.diag(R) * source.period, np.diag(W), np.zeros(len(R))
    channels = [
        _channel(source, c, tau, tuple(laws), curves[c]) for c, laws in enumerate(np.array(white).T)
    ]
    document = {"tau": tau, "channels": channels}
    if preset.differences:
        pairs = enumerate(np.diag(W).reshape(-1, 2), 1)
        document["clocks"] = [_power_laws(tau, str(k), q1, q2, 0.0) for k, (q1, q2) in pairs]
    return as_json(document, source)


def _channel(
    source: Source, c: int, tau: Floats, laws: tuple[float, ...], curve: dict[str, Any] | None
) -> dict[str, Any]:
    """`laws` are the estimate's own q1, q2 and R."""
    better, period = source.better_fit(c), source.period
    values = defaultdict(float, better["values"] if better else _declared(source, c))
    if better and PRESETS[source.preset].clock:
        laws = values["white_fm"], values["random_walk_fm"], values["r"]
    elif better:
        laws = values["r"] * period, values["q"], 0.0
    names = [*VARIANCES, *(["correlation_time"] if values["correlated"] else []), "drift"]
    terms = {name: values[name] for name in names if values[name]}
    entry = _power_laws(tau, source.model.channels[c], *laws)
    coloured = np.array(model_curve(source.preset, terms, period, tau)["model"])
    entry["allan_deviation"] = np.hypot(entry["allan_deviation"], coloured)
    entry["terms"] = terms
    entry |= dict.fromkeys(("measured", "bias_instability", "bias_instability_tau"))
    if curve and curve["tau"]:
        entry["measured"] = {name: curve[name] for name in ("tau", "deviation", "interval")}
        entry["bias_instability"], entry["bias_instability_tau"] = curve["bias_instability"]
        if better:  # only the fit's own curve has the sensor's filter, and any cycles
            octaves = np.rint(np.log2(np.array(curve["tau"]) / period)).astype(int)
            listed = octaves < len(tau)
            entry["allan_deviation"][octaves[listed]] = np.array(curve["model"])[listed]
    return entry


def _declared(source: Source, c: int) -> dict[str, float]:
    """The other terms, from the estimate's own parameters and means."""
    channels = list(source.model.channels)
    values = {name: source.per_channel(name)[c] for name in (*VARIANCES, "correlation_time")}
    if given := correlation_times(source.spec, len(channels))[c]:
        values["correlation_time"] = given
    means = {mean.name: mean.value for mean in source.estimate.means}
    return values | {"drift": means.get(labelled("drift", channels)[c]) or 0.0}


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
