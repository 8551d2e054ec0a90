"""An estimate as the configuration of a filter or a calibration tool, in that tool's own terms."""

from collections.abc import Callable
from typing import Any

from mdm_core._checks.imu import rate_fault
from mdm_core._errors import ExportError
from mdm_core._exports import allan, filterpy, kalibr, opencv, robot_localization, stonesoup
from mdm_core._exports.source import Source
from mdm_core._exports.text import Export
from mdm_core._inputs.spec import Spec
from mdm_core._results import Estimate


def export(spec: Spec | dict[str, Any], estimate: Estimate, format: str) -> Export:
    """Write the estimate in one of the `EXPORT_FORMATS`.

    Raises:
        ExportError: the format does not suit the model, or a parameter has no value.
    """
    if format not in _WRITERS:
        raise ExportError(f"format: {format!r:.40} is not known. Use one of {', '.join(_WRITERS)}.")
    source = Source.of(Spec.parse(spec), estimate)
    if source.preset == "imu" and (fault := rate_fault(source.period)):
        raise ExportError(f"format: this is not exported as an IMU. {fault}")
    return _WRITERS[format](source)


_WRITERS: dict[str, Callable[[Source], Export]] = {
    "filterpy": filterpy.write,
    "stonesoup": stonesoup.write,
    "kalibr": kalibr.write,
    "robot_localization": robot_localization.write,
    "allan": allan.write,
    "opencv": opencv.write,
}
