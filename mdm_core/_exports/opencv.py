"""The arguments and attributes of OpenCV's cv2.KalmanFilter."""

from mdm_core._errors import ExportError
from mdm_core._exports.kalman import kalman_filter, notes_on_use
from mdm_core._exports.source import Source
from mdm_core._exports.text import Export, as_json


def write(source: Source) -> Export:
    if source.model.coordinates == "polar":
        raise ExportError(
            "format: opencv's filter is linear, and cannot take a range and a bearing. "
            "Use the format filterpy or stonesoup."
        )
    kalman = kalman_filter(source, "opencv")
    document = {
        "dynamParams": len(kalman.F),
        "measureParams": len(kalman.R),
        "controlParams": kalman.B.shape[1],
        "transitionMatrix": kalman.F,
        "measurementMatrix": kalman.H,
        "processNoiseCov": kalman.Q,
        "measurementNoiseCov": kalman.R,
        "controlMatrix": kalman.B if kalman.B.size else None,
    }
    return as_json(document | notes_on_use(source, kalman), source)
