"""The spec's `current`: the Q and R that the user's filter has now."""

import numpy as np

from mdm_core._errors import SpecError
from mdm_core._inputs.catalogue import MOTIONS, PRESETS
from mdm_core._inputs.model import Model
from mdm_core._inputs.spec import Spec

_ROUNDING = 1e-2  # of a correlation, since the values may have been typed with few digits


def check_current(spec: Spec, model: Model) -> None:
    """Raise SpecError unless both are covariances, shaped like the estimate's `filter`."""
    if spec.current is None:
        return
    m, states = len(model.H), [len(model.states)]
    if spec.model.preset == "auto":  # the user's filter may be any that it chooses from
        states = [m * PRESETS[name].order for name in MOTIONS]
    for name, sizes, each in (("Q", states, "state"), ("R", [m], "channel")):
        matrix = np.array(getattr(spec.current, name), np.float64)
        if matrix.shape not in [(size, size) for size in sizes]:
            wanted = " or ".join(f"{size}×{size}" for size in sizes)
            raise SpecError(
                f"current.{name}: it is {len(matrix)}×{matrix.shape[1]}, and must be {wanted}. "
                f"Give the matrix that your filter uses, with a row for each {each}."
            )
        size = np.sqrt(np.abs(matrix.diagonal())) + 1e-100
        unit = matrix / np.outer(size, size)
        if np.abs(unit - unit.T).max() > _ROUNDING or np.linalg.eigvalsh(unit)[0] < -_ROUNDING:
            raise SpecError(
                f"current.{name}: this is no covariance. Give a symmetric matrix, with no "
                "negative variance and no correlation above 1."
            )
