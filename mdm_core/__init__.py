"""Noise covariances Q and R of a linear state-space model, by the measurement difference method.

Data flows one way: `_inputs`, `_delivery`, `_steps`, `_sums`, `_estimate`, `_exports`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mdm_core import examples
from mdm_core._arrays import MAX_MAGNITUDE
from mdm_core._errors import (
    BatchError,
    CancelledError,
    ExportError,
    MdmError,
    SpecError,
    StateError,
    TooMuchWork,
)
from mdm_core._inputs.batch import Batch, Counters, Receipt
from mdm_core._inputs.spec import Spec
from mdm_core._nonlinear.lineariser import Lineariser
from mdm_core._results import (
    EXPORT_FORMATS,
    Analysis,
    Estimate,
    Mean,
    Notice,
    Parameter,
    Shape,
)

if TYPE_CHECKING:
    from mdm_core._exports.formats import export
    from mdm_core._filtering.entry import Filtered, run_filter
    from mdm_core._fit.entry import fit, fit_batches
    from mdm_core._nonlinear.rounds import fit_nonlinear
    from mdm_core._plan import analyze
    from mdm_core._streaming.estimator import Estimator
    from mdm_core._warm_up import warm_up
else:
    # These load numba, which a client that only reads estimates has no use for.
    _HOMES = {
        "Estimator": "_streaming.estimator",
        "Filtered": "_filtering.entry",
        "analyze": "_plan",
        "export": "_exports.formats",
        "fit": "_fit.entry",
        "fit_batches": "_fit.entry",
        "fit_nonlinear": "_nonlinear.rounds",
        "run_filter": "_filtering.entry",
        "warm_up": "_warm_up",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]


__all__ = [
    "EXPORT_FORMATS",
    "MAX_MAGNITUDE",
    "Analysis",
    "Batch",
    "BatchError",
    "CancelledError",
    "Counters",
    "Estimate",
    "Estimator",
    "ExportError",
    "Filtered",
    "Lineariser",
    "MdmError",
    "Mean",
    "Notice",
    "Parameter",
    "Receipt",
    "Shape",
    "Spec",
    "SpecError",
    "StateError",
    "TooMuchWork",
    "analyze",
    "examples",
    "export",
    "fit",
    "fit_batches",
    "fit_nonlinear",
    "run_filter",
    "warm_up",
]
