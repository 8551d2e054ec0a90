"""The model that the filter runs, with numbers for its noise: the fitted ones, or the caller's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mdm_core._arrays import Floats, congruence, weighted_total
from mdm_core._errors import MdmError
from mdm_core._exports.kalman import Decaying, decaying_states
from mdm_core._exports.source import Source
from mdm_core._inputs.floats import to_floats
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import is_linear, wander_of
from mdm_core._plain.matrices import filter_values
from mdm_core._results import Estimate
from mdm_core._steps.discretise import discretise

# Both are of a correlation.
_EXACT = 1e-6  # within which an intensity must give Q
_TYPED = 1e-2  # by which a matrix typed with few digits may be lopsided or indefinite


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
    thinned = ((estimate.pinned or {}).get("thinning") or spec.thinning or 1) > 1
    follows = wander_of(spec) == "signal"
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
    system = System(model, W, V, S=S if S.any() else None)
    if not coloured:
        return system
    system = _with_states(system, decaying_states(source))
    return replace(system, quantization=source.per_channel("quantization"))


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
    matrix, size = to_floats(value, name), len(names)
    if matrix is None or (matrix.shape != (size, size) and matrix.size * size != 1):
        shape = "rows of unequal length" if matrix is None else f"shape {matrix.shape}"
        raise MdmError(
            f"{name}: has {shape}, but needs ({size}, {size}), like an estimate's filter. Give a "
            f"row and a column for each of {', '.join(names)}."
        )
    matrix = matrix.reshape(size, size)
    if not _is_covariance(matrix):
        raise MdmError(
            f"{name}: is no covariance. Give a symmetric matrix with no negative eigenvalue."
        )
    return (matrix + matrix.T) / 2


def _sizes(matrix: Floats) -> Floats:
    """What to divide a covariance by, so that its entries compare whatever their units."""
    std = np.sqrt(np.abs(np.diag(matrix)))
    std[std == 0] = std[std > 0].min(initial=1.0)
    return np.outer(std, std)


def _is_covariance(matrix: Floats) -> bool:
    scaled = matrix / _sizes(matrix)
    return bool(
        np.abs(scaled - scaled.T).max() <= _TYPED and np.linalg.eigvalsh(scaled)[0] >= -_TYPED
    )


def _behind(shaped: Floats, shaping: Floats) -> Floats:
    """The covariance that the spec's E or D turns into this one, for the samples' own to shape."""
    inverse = np.linalg.pinv(shaping)
    return inverse @ shaped @ inverse.T


def _intensity(model: Model, Q: Floats, dt: float) -> Floats | None:
    """The W of the spec's structure that gives Q in dt, if there is one."""
    n, sizes = len(model.states), _sizes(Q)
    units = congruence(model.E[:n], model.BQ)[None]
    units = discretise(model.F[:n, :n], units, np.empty((1, n, 0)), np.array([dt])).Q[0]
    design, target = (units / sizes).reshape(len(units), -1).T, (Q / sizes).ravel()
    lengths = np.abs(design).max(axis=0) + ~design.any(axis=0)
    if not np.isfinite(design).all():
        return None
    alpha = np.linalg.lstsq(design / lengths, target, rcond=None)[0] / lengths
    W = weighted_total(alpha, model.BQ)
    return W if np.abs(design @ alpha - target).max() < _EXACT and _is_covariance(W) else None


def _with_states(system: System, states: list[Decaying]) -> System:
    model, n, more = system.model, len(system.model.F), len(states)
    rates, variances = (
        np.array([(1 / s.time_constant, s.variance) for s in states]).reshape(-1, 2).T
    )
    if model.continuous:
        decays, supplies = -rates, 2 * rates * variances
    else:
        decays = np.exp(-rates * (model.dt or 1.0))
        supplies = (1 - decays**2) * variances
    F, H = block_diag(model.F, np.diag(decays)), np.pad(model.H, ((0, 0), (0, more)))
    for i, state in enumerate(states, n):
        if state.is_rate:
            F[H[state.channel].argmax(), i] = 1.0
        else:
            H[state.channel, i] = 1.0
    G, E = np.pad(model.G, ((0, more), (0, 0))), block_diag(model.E, np.eye(more))
    W = block_diag(system.W, np.diag(supplies))
    return replace(system, model=replace(model, F=F, G=G, E=E, H=H), W=W)
