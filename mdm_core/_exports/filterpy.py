"""The attributes of filterpy's KalmanFilter."""

from typing import Any

from mdm_core._exports.kalman import kalman_filter, notes_on_use
from mdm_core._exports.plain import axis_densities, further_states
from mdm_core._exports.source import Source
from mdm_core._exports.text import Export, as_json
from mdm_core._inputs.catalogue import NO_PRESET, PRESETS


def write(source: Source) -> Export:
    kalman, preset = kalman_filter(source, "filterpy"), PRESETS.get(source.preset, NO_PRESET)
    document: dict[str, Any] = {
        "dim_x": len(kalman.F),
        "dim_z": len(kalman.R),
        "dim_u": kalman.B.shape[1],
        **{name: getattr(kalman, name) for name in "FHQR"},
        "B": kalman.B if kalman.B.size else None,
        **notes_on_use(source, kalman),
    }
    if preset.is_tracker and not further_states(source) and (densities := axis_densities(source)):
        document["Q_continuous_white_noise"] = [
            {"dim": preset.order, "dt": kalman.dt, "spectral_density": q} for q in densities
        ]
    if source.model.coordinates == "polar":
        # R is in range and bearing, so a linear filter given this H would be wrong in silence.
        document |= {"H": None, "H_position": kalman.H, "angle_unit": source.spec.angle_unit}
    return as_json(document, source)
