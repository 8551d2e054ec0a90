"""An estimate as the configuration of a filter or a calibration tool, in that tool's own terms."""

from collections.abc import Callable
from typing import Any

from mdm_core._errors import ExportError
from mdm_core._estimate.results import Estimate
from mdm_core._exports import allan, filterpy, kalibr, robot_localization, stonesoup
from mdm_core._exports.source import Source
from mdm_core._exports.text import Export
from mdm_core._inputs.build import build_model
from mdm_core._inputs.spec import Spec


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
    return _WRITERS[format](Source(spec, model, estimate))


_WRITERS: dict[str, Callable[[Source], Export]] = {
    "filterpy": filterpy.write,
    "stonesoup": stonesoup.write,
    "kalibr": kalibr.write,
    "robot_localization": robot_localization.write,
    "allan": allan.write,
}
