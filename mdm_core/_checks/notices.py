"""The warnings, each with its cause and its remedy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks import residues
from mdm_core._inputs.spec import Spec
from mdm_core._results import Notice

_COSTLY_LOSS = 6.0  # variance of a window over that of the unbounded one
_DISAGREEMENT = 6.0


TERMS_UNAVAILABLE = Notice(
    "terms_unavailable",
    "One pass finds these terms only from evenly spaced samples, with no sigma or matrices of "
    "their own. Give a record to fit(), /v1/fit or mdm fit, and use the spec that it pins. If the "
    "sensor itself samples evenly, give model.dt and send no stamps.",
)


class Scores(NamedTuple):
    """What the recursion has kept of one channel."""

    name: str
    gate: Any
    moments: Any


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


def residue_notices(spec: Spec, channels: list[Scores], oldest: float) -> Iterator[Notice]:
    """`oldest` is the number of the last sample that the estimate has forgotten."""
    yield from _shape_notice(channels, oldest)
    yield from _outlier_notice(spec, [c for c in channels if c.gate["outlier_at"] > oldest])
    if changed := [c.name for c in channels if c.moments["changed_at"] > oldest]:
        if spec.half_life is None:
            remedy = 'The estimate averages old and new: set half_life to "auto" to follow it.'
        elif spec.half_life == "auto":
            remedy = "The estimate follows it."
        else:
            remedy = (
                f"The estimate follows it within a few half-lives of {spec.half_life:g} samples."
            )
        cause = f"The size of the noise on {listed(changed)} has changed."
        yield Notice("noise_changed", f"{cause} {remedy}")


def _shape_notice(channels: list[Scores], oldest: float) -> Iterator[Notice]:
    # While the weights catch up with a change, the residues are heavy-tailed.
    changing = {c.name for c in channels if c.moments["changed_at"] > oldest}
    if odd := [
        c for c in channels if c.name not in changing and residues.is_non_gaussian(c.moments)
    ]:
        skew, kurtosis = residues.shape(odd[0].moments)
        yield Notice(
            "non_gaussian",
            f"The residues of {listed([c.name for c in odd])} are not Gaussian (skewness "
            f"{skew:.2f}, excess kurtosis {kurtosis:.2f}). The estimates and intervals allow for "
            "that; a filter that uses them should not trust Gaussian gates or confidence bounds.",
        )


def _outlier_notice(spec: Spec, channels: list[Scores]) -> Iterator[Notice]:
    if not channels:
        return
    count = sum(int(c.gate["outliers"]) for c in channels)
    fate = (
        'and left out. Check the sensor; if they are real noise, set outliers to "keep".'
        if spec.outliers == "reject"
        else 'and are in the estimate. If they are faults, set outliers to "reject".'
    )
    names = listed([c.name for c in channels])
    yield Notice("outliers", f"{count} reading(s) of {names} were far outside the noise, {fate}")
