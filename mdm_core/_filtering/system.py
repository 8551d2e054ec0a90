"""The model that the filter runs, with numbers for its noise: the fitted ones, or the caller's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, symmetric, weighted_total
from mdm_core._errors import MdmError
from mdm_core._exports.kalman import decaying_states
from mdm_core._exports.source import Source
from mdm_core._inputs.extra_states import with_decaying
from mdm_core._inputs.floats import to_floats
from mdm_core._inputs.model import Model
from mdm_core._inputs.noise import check_covariance, entry_sizes, is_covariance
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import is_linear, wander_of
from mdm_core._plain.matrices import combination, filter_values, noise_over
from mdm_core._results import Estimate

_EXACT = 1e-6  # of a correlation, within which an intensity must give Q


@dataclass(frozen=True)
class System:
    model: Model  # its parameters play no part
    W: Floats  # the covariance of w; an intensity in continuous time
    V: Floats  # the covariance of v
    # What the declared states gain in a second besides, for a Q that no such intensity gives.
    per_second: Floats | None = None
    S: Floats | None = None  # the covariance of v with the w that leads out of its sample
    quantization: Floats | None = None  # (m,), the variance of each channel's rounding
    pays_for_jumps: bool = False  # whether W was chosen for a filter that cannot open at them


def fitted_system(spec: Spec, estimate: Estimate, samples: Samples) -> System:
    """The estimate's plain `filter`, unless the parameters tell more than it can hold."""
    source = Source.of(spec, estimate)
    model, (Q, R) = source.model, filter_of(estimate)
    thinned, follows = source.thinning > 1, wander_of(spec) == "signal"
    coloured = not follows and bool(source.colours())
    shaped = model.coordinates is None and samples.matrices.keys() & {"E", "D"}
    # `filter` would have the declared states follow the means and cycles, which have their own.
    further = is_linear(spec) and bool(model.noise_free) and spec.correlation_time is None
    if thinned or not (coloured or shaped or further or estimate.S is not None):
        plain = given_system(model, Q, R, estimate.dt, samples)
        return replace(plain, pays_for_jumps=follows and not thinned)
    alpha = np.nan_to_num(filter_values(model, estimate.parameters))  # S alone may be unknown
    W, V = weighted_total(alpha, model.BQ), weighted_total(alpha, model.BR)
    S = weighted_total(alpha, model.BS)
    model, W = with_decaying(model, W, decaying_states(source) if coloured else [])
    quantization = source.per_channel("quantization") if coloured else None
    return System(model, W, V, S=S if S.any() else None, quantization=quantization)


def filter_of(estimate: Estimate) -> tuple[Floats, Floats]:
    if estimate.filter is None:
        unknown = ", ".join(one.name for one in estimate.parameters if one.value is None)
        cause, remedy = f"The record gives no value for {unknown}", "declare some parameters known"
        if estimate.status == "warming_up":  # as it also is while the readings never change
            cause = (
                f"The readings of {estimate.samples:,} sample(s) are too few to fit, or too alike"
            )
            remedy = "a longer record"
        raise MdmError(
            f"{cause}, so there is no filter to run. Give Q and R as current (--current), "
            f"or {remedy}."
        )
    return estimate.filter["Q"], estimate.filter["R"]


def given_system(model: Model, Q: Floats, R: Floats, dt: float | None, samples: Samples) -> System:
    """Q is the declared states' over dt, and R the readings', as in an estimate's `filter`."""
    own, n = samples.matrices, len(model.states)
    if "D" in own:
        V = _behind(R, model.D)
    else:
        model, V = replace(model, D=np.eye(len(R))), R
    if model.continuous:
        W = _intensity(model, Q, dt or 1.0)
        if W is None:
            return System(model, np.zeros((model.E.shape[1],) * 2), V, Q / (dt or 1.0))
        return System(model, W, V)
    if "E" in own:
        return System(model, _behind(Q, model.E[:n]), V)
    return System(replace(model, E=np.eye(len(model.F), n)), Q, V)


def covariance(value: Any, name: str, names: tuple[str, ...]) -> Floats:
    """Check a caller's Q or R."""
    if (matrix := to_floats(value, name)) is None:
        raise MdmError(f"{name}: its rows differ in length. Give a square matrix.")
    matrix = np.atleast_2d(matrix)
    check_covariance(matrix, name, [len(names)], f"of {', '.join(names)}", MdmError)
    return symmetric(matrix)


def _behind(shaped: Floats, shaping: Floats) -> Floats:
    """The covariance that the spec's E or D turns into this one, for the samples' own to shape."""
    inverse = np.linalg.pinv(shaping)
    return inverse @ shaped @ inverse.T


def _intensity(model: Model, Q: Floats, dt: float) -> Floats | None:
    """The W of the spec's structure that gives Q in dt, if there is one."""
    units, target = noise_over(model, dt) / entry_sizes(Q), Q / entry_sizes(Q)
    if not np.isfinite(units).all():
        return None
    W = weighted_total(alpha := combination(units, target), model.BQ)
    exact = np.abs(weighted_total(alpha, units) - target).max() < _EXACT
    return W if exact and is_covariance(W) else None
