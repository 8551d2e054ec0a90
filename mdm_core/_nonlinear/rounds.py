"""Fit a nonlinear model: filter, fit the linearised record, and repeat with the new Q and R."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks.notices import listed
from mdm_core._errors import BatchError, SpecError
from mdm_core._fit.entry import fit
from mdm_core._nonlinear.ekf import Readings, Start, run_ekf
from mdm_core._nonlinear.lineariser import Lineariser
from mdm_core._nonlinear.problem import Function, Functions, read_covariance, read_rows, read_state
from mdm_core._plan import plan_for
from mdm_core._results import Estimate, FilterNoise, Notice

# The first round tunes the filter, the second finds its start, and the third has both.
_MIN_ROUNDS, _MAX_ROUNDS = 3, 12
_SETTLED = 0.25  # standard errors between two rounds; the next change would be far smaller
_DETUNED, _SENSITIVE = 3.0, 1.0  # a factor on Q, and the standard errors that it may cost


def fit_nonlinear(
    f: Function,
    h: Function,
    z: Any,
    *,
    x0: Any,
    Q: Any,
    R: Any,
    u: Any = None,
    noise_on: Literal["state", "input"] = "state",
    angles: Sequence[int | str] | None = None,
    angle_unit: Literal["rad", "deg"] = "rad",
    channels: Sequence[str] | None = None,
    P0: Any = 1.0,
    F: Function | None = None,
    H: Function | None = None,
    E: Function | None = None,
) -> Estimate:
    """Estimate the diagonals of Q and R in x ← f(x, u) + w and z = h(x) + v, Q first.

    The estimate's Q and `filter["Q"]` have the shape of the guess.

    Args:
        z: one row per sample, with NaN for a missing reading, so that sensors may take turns.
        x0, P0: the state before the first sample, and its covariance. Both may be rough.
        Q, R: the present guesses, each a matrix, its diagonal or one number.
        u: one row per sample, leading into that sample. Without it, f is given None.
        noise_on: with "input", Q is the noise of u, as in odometry.
        angles: the channels that wrap round, by position or by their name in `channels`.
        F, H: the Jacobians F(x, u) and H(x). Default: numerical.
        E: how the noise enters the state, x ← f(x, u) + E(x, u) w, in place of `noise_on`.
    """
    functions, x0 = Functions(f, h, F, H, E, noise_on), read_state(x0)
    z, u = read_rows(z, "z", missing=True), None if u is None else read_rows(u, "u")
    z = z.reshape(len(z), -1)
    if u is not None and len(u) != len(z):
        raise BatchError(f"u: has {len(u)} rows for {len(z)} samples. Give one for each.")
    Q = read_covariance(Q, "Q", *functions.noises(x0, u))
    R = read_covariance(R, "R", z.shape[1], "column of z")
    if not R.diagonal().all():
        raise SpecError("R: has a variance of 0, on which no filter can run. Guess one above 0.")
    start = Start(x0, read_covariance(P0, "P0", len(x0), "entry of x0"))
    lineariser = Lineariser(len(x0), len(Q), len(R))
    spec = lineariser.spec() | {"channels": channels}
    full_turn = plan_for(spec | {"angles": angles, "angle_unit": angle_unit}).model.full_turn
    readings = Readings(z, [None] * len(z) if u is None else u, full_turn)

    variances, last = np.concatenate([Q.diagonal(), R.diagonal()]), None
    for done in range(1, _MAX_ROUNDS + 1):
        batch, smoothed = run_ekf(functions, readings, start, Q, R, tuned=done > 1)
        estimate = fit(spec, **batch)
        moving: list[str] = _differing(estimate, last, _SETTLED) if last else []
        if done >= _MIN_ROUNDS and not moving:
            break
        variances, last = lineariser.variances(estimate, variances, last), estimate
        Q, R = _matrices(variances, len(Q))
        start = smoothed if done > 1 else start

    if moving:
        warnings = [_not_settled(moving)]
    else:
        # Where the linearisation holds, the answer does not depend on the filter's tuning.
        batch, _ = run_ekf(functions, readings, start, _DETUNED * Q, R, tuned=True)
        warnings = _too_nonlinear(_differing(estimate, fit(spec, **batch), _SENSITIVE))
    Q, R = _matrices(lineariser.variances(estimate, variances), len(Q))
    return replace(
        estimate,
        warnings=(*warnings, *map(_without_spec, estimate.warnings)),
        filter=estimate.filter and FilterNoise(Q=Q, R=R),
        suggestion=None,
    )


def _matrices(variances: Floats, noises: int) -> tuple[Floats, Floats]:
    return np.diag(variances[:noises]), np.diag(variances[noises:])


def _differing(estimate: Estimate, other: Estimate, std_errors: float) -> list[str]:
    return [
        own.name
        for own, its in zip(estimate.parameters, other.parameters, strict=True)
        if own.value is not None
        and abs(own.value - (its.value or 0.0)) > std_errors * (own.std_error or 0.0)
    ]


def _not_settled(names: list[str]) -> Notice:
    return Notice(
        "not_settled",
        f"After {_MAX_ROUNDS} rounds of filtering and fitting, {listed(names)} still changed from "
        "round to round, so do not trust the values or their intervals. The filter loses track. "
        "Check f, h, x0 and `angles`, or use a record with more frequent readings.",
    )


def _too_nonlinear(names: list[str]) -> list[Notice]:
    message = (
        f"The estimate of {listed(names)} depends on the filter that linearised the model, so the "
        "values may lie far outside their intervals. f or h curves too much within the filter's "
        "own error. Measure the least certain state, such as a heading, or measure more often."
    )
    return [Notice("too_nonlinear", message)] if names else []


def _without_spec(notice: Notice) -> Notice:
    """The usual advice on a mismatch amends the spec, and here the caller has none."""
    if notice.code != "model_mismatch":
        return notice
    finding = notice.message.partition(" That looks like")[0]
    remedy = "Check f, h and `angles`, or add a state for what they lack: a bias, an acceleration."
    return replace(notice, message=f"{finding} {remedy}")
