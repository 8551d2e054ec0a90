"""Warnings on an estimator's own work, each with its cause and its remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.spec import Spec
from mdm_core._results import Notice

_COSTLY_LOSS = 6.0  # variance of a window over that of the unbounded one
_DISAGREEMENT = 6.0


class Advice(NamedTuple):
    notice: Notice
    spec: Spec | None  # that follows its remedy


TERMS_UNAVAILABLE = Notice(
    "terms_unavailable",
    "One pass finds these terms only from evenly spaced samples, with no tracks, scale, sigma or "
    "matrices of their own. Give a record to fit(), /v1/fit or mdm fit, and use the spec that it "
    "pins. If the sensor itself samples evenly, give model.dt and send no stamps.",
)


def listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def window_notice(
    window: int, names: list[str], loss: Floats, needed: int | None
) -> Iterator[Notice]:
    """`loss` is each parameter's variance over the unbounded window's; infinite if it has none."""
    remedy = 'Use the method "efficient" with the window "auto".'
    if lost := [names[i] for i in np.flatnonzero(np.isinf(loss))]:
        longer = f"L = {needed}" if needed and needed > window else "a longer one"
        cause = f"A window of {window} cannot identify {listed(lost)}; {longer} can."
        yield Notice("window_too_short", f"{cause} {remedy}")
    elif (loss > _COSTLY_LOSS).any():
        worst = int(loss.argmax())
        yield Notice(
            "window_too_short",
            f"With a window of {window}, the standard error of {names[worst]} is "
            f"{np.sqrt(loss[worst]):.3g} times what the same samples allow. {remedy}",
        )


def boundary_notice(names: list[str]) -> Notice:
    return Notice(
        "at_boundary",
        f"The raw estimate is not positive semidefinite, so {listed(names)} "
        f"{'was' if len(names) == 1 else 'were'} constrained. "
        "Some of this noise is too small to tell from zero: read the intervals, collect more "
        "samples, or declare it known.",
        "note",
    )


def disagreement_notice(errors: float) -> Iterator[Notice]:
    """`errors` is how far a sliding window's α is from the unbounded one's."""
    if errors > _DISAGREEMENT:
        yield Notice(
            "model_mismatch",
            f"The window's estimate is {errors:.0f} standard errors from the unbounded window's. "
            "Either the model does not describe the data, or its channels or states differ too "
            'much in scale for a sliding window. Use "efficient" with the window "auto".',
        )


def curvature_notice(distance: float, radial: float, angular: float) -> Iterator[Notice]:
    """The variances are those of the range, and of the bearing in radians."""
    sag = distance * angular / 2  # by which the arc of a bearing's error leaves its tangent
    if 3 * sag**2 > 0.1 * radial:
        yield Notice(
            "model_mismatch",
            f"At a range of {distance:.3g} the bearing's error is an arc, not a line, and adds to "
            "the variance of the range. Use fit_nonlinear, which keeps range and bearing apart.",
        )
