"""The Allan curves of a model that is given by matrices, in the form of `Estimate.allan()`.

A channel whose model integrates, such as a clock's phase or a position, is differenced twice.
Any other is a rate: it is summed first, which compares the means of neighbouring stretches.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch, Estimate, Estimator, ExportError, Spec, export

Floats = NDArray[np.float64]


def curves(
    spec: Spec, estimate: Estimate, batches: Iterable[Batch], most: int
) -> list[dict[str, Any]]:
    """The core measures a curve only for a preset, so each channel passes through one."""
    try:
        # Without `filter`, which is tuned to more than the model, the export is the model itself.
        fitted = json.loads(export(spec, replace(estimate, filter=None), "filterpy").text)
        F, Q, H, R = (np.array(fitted[letter]) for letter in "FQHR")
    except ExportError:  # without a complete model, the data stands alone
        fitted = None
    dt, names = estimate.dt or 1.0, estimate.channels[:most]
    streams = []
    for k, name in enumerate(names):
        preset = "clock" if fitted and integrates(F, H[k]) else "level"
        own = {"model": {"preset": preset, "dt": spec.model.dt}, "channels": [name]}
        angles = [0] if {k, name} & set(spec.angles or ()) else None
        streams.append(Estimator(own | {"angles": angles, "angle_unit": spec.angle_unit}))
    for batch in batches:
        for k, stream in enumerate(streams):
            stream.apply(Batch(batch.z[:, k], batch.t, batch.time_unit, track=batch.track))
    found = []
    for k, stream in enumerate(streams):
        (measured,) = stream.estimate().allan()["channels"]
        curve = {name: measured[name] for name in ("name", "tau", "deviation", "interval")}
        if fitted and curve["tau"]:
            octaves = max(int(np.ceil(np.log2(curve["tau"][-1] / dt))), 0) + 1
            with np.errstate(all="ignore"):  # an unstable model overflows at long times
                tau, deviation = model_deviation(F, Q, H[k], R[k, k], dt, octaves)
                curve["model"] = np.exp(
                    np.interp(np.log(curve["tau"]), np.log(tau), np.log(deviation))
                )
        found.append(curve)
    return found


def integrates(F: Floats, h: Floats) -> bool:
    """Whether the channel with this row of H follows a state that is the sum of another."""
    growth = F - np.eye(len(F))
    return bool((h @ growth).any() and np.isclose(np.diag(F)[h != 0], 1, rtol=1e-12).any())


def model_deviation(
    F: Floats, Q: Floats, h: Floats, r: float, dt: float, octaves: int
) -> tuple[Floats, Floats]:
    """Return the expected Allan deviation of an evenly sampled channel, at each octave."""
    if integrates(F, h):
        unit = dt
    else:
        # One more state sums the readings, and so their noise becomes process noise.
        lift = np.vstack([np.eye(len(F)), h])
        F, Q = np.pad(lift @ F, ((0, 0), (0, 1))), lift @ Q @ lift.T
        F[-1, -1] = 1
        Q[-1, -1] += r
        h, r, unit = np.eye(len(F))[-1], 0.0, 1.0
    moves = [(F, Q)]
    for _ in range(octaves):
        F, Q = F @ F, F @ Q @ F.T + Q
        moves.append((F, Q))
    # The last Q is the spread of the state in mid-record.
    one, variances = np.eye(len(F)), []
    for move, noise in moves[:-1]:
        start, middle = h @ (move - one) @ (move - one), h @ (move - 2 * one)
        variances.append(start @ Q @ start + middle @ noise @ middle + h @ noise @ h + 6 * r)
    spans = 2.0 ** np.arange(octaves)
    return spans * dt, np.sqrt(np.maximum(variances, 0) / 2) / (spans * unit)
