"""Q and R from the parameters: as they were estimated, and as a filter should have them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, symmetric
from mdm_core._inputs.model import Model
from mdm_core._results import FilterNoise, Parameter
from mdm_core._steps.discretise import lead_out, move_over

_LEAST_SHARE = 1e-6  # of its channels' variances, that a filter's R leaves in any combination


def lift(model: Model, value: Floats, error: Floats) -> Floats:
    """Return α with each variance at half its standard error or more.

    A filter that is given a variance of zero stops listening to what it stands for.
    """
    return np.where(model.free_variances, np.maximum(value, error / 2), value)


def filter_values(model: Model, parameters: Sequence[Parameter]) -> Floats:
    """`lift` for the model's own among an estimate's parameters."""
    named = {p.name: (p.value, p.std_error) for p in parameters}
    return lift(model, *np.array([named[one.name] for one in model.parameters], np.float64).T)


def filter_noise(model: Model, values: Floats, dt: float | None) -> FilterNoise | None:
    """For the declared states and the readings. None if an unknown α_i reaches either."""
    Q, R = state_noise(model, values, dt), assemble(values, model.on_readings)
    return None if np.isnan(Q.sum() + R.sum()) else FilterNoise(Q=Q, R=R)


def state_noise(model: Model, values: Floats, dt: float | None) -> Floats:
    """What the process noise adds to the covariance of the declared states."""
    if model.continuous:
        return process_noise(model, values, dt)
    return assemble(values, model.on_states)


def jump_noise(model: Model, squares: Floats, step: float) -> Floats:
    """What jumps add to the states' covariance in a sample of `step` seconds.

    To a linear filter, rare jumps are the same as white noise of equal mean square.
    """
    n = len(model.states)
    F, H = model.F[:n, :n], model.H[:, :n]
    change = F * step if model.continuous else F - np.eye(n)  # in one sample, per state
    stepped = np.linalg.pinv(H)
    rates, unread = H @ change, np.eye(n) - stepped @ H
    own = rates @ unread  # the rates that a state can change without moving a reading
    own[np.abs(own) < 1e-9 * np.abs(rates).max(axis=1, keepdims=True)] = 0.0
    directions = np.hstack([stepped, np.linalg.pinv(own)])
    return symmetric(directions * squares.ravel() @ directions.T)


def regular(model: Model, R: Floats, covariance: Floats) -> Floats:
    """R, with each combination of channels at a quarter of its standard error or more.

    That is enough to invert it safely, and leaves a sound R as it is. A variance that is lifted
    alone can leave a full R singular, and its filter sure of a reading. `covariance` is α's.
    """
    if np.count_nonzero(R) == np.count_nonzero(R.diagonal()):
        return R
    size = np.sqrt(np.where(R.diagonal() > 0, R.diagonal(), 1.0))
    variances, directions = np.linalg.eigh(R / np.outer(size, size))
    rows = directions.T / size @ model.D
    shares = np.einsum("da,iab,db->di", rows, model.BR, rows)
    own = np.nan_to_num(covariance[: len(model.BR), : len(model.BR)])
    errors = np.sqrt(np.abs((shares @ own * shares).sum(axis=1)))
    short = np.maximum(np.maximum(errors / 4, _LEAST_SHARE) - variances, 0)
    added = directions * size[:, None] * np.sqrt(short) * (R.diagonal() > 0)[:, None]
    return np.asarray(R + added @ added.T)


def assemble(values: Floats, matrices: Floats) -> Floats:
    """Σ α_i B_i, with NaN in just the entries that an unknown α_i reaches."""
    return np.add.reduce(values[:, None, None] * matrices, where=matrices != 0, initial=0.0)


def process_noise(model: Model, values: Floats, dt: float | None) -> Floats:
    """Q of the declared states, which leaves out the extra ones."""
    if not model.continuous:
        n_w = model.E.shape[1] - model.correlated_states
        return assemble(values, model.BQ[:, :n_w, :n_w])
    if dt is None:
        return np.full((len(model.states),) * 2, np.nan)
    Q = assemble(values, noise_over(model, dt))
    return np.where(np.isfinite(Q), Q, np.nan)


def cross_covariance(model: Model, values: Floats, dt: float | None) -> Floats | None:
    """S, with the rows of `process_noise`. NaN where an unknown α_i reaches."""
    if not model.has_S:
        return None
    n, BS = len(model.states), model.BS[:, : model.E.shape[1] - model.correlated_states]
    if model.continuous:
        A, E = model.F[:n, :n], model.E[None, :n, : BS.shape[1]]
        into = lead_out(A, E, np.array([dt or 1.0]), model.dt)
        BS, values = into @ BS, values * (1.0 if dt else np.nan)
    return assemble(values, BS)


@lru_cache(maxsize=16)
def noise_over(model: Model, dt: float) -> Floats:
    """What a unit of each parameter adds to the declared states' covariance in this time."""
    n = len(model.states)
    return move_over(model.F[:n, :n], dt, model.on_states).Q


def nearest_alpha(model: Model, of_Q: Floats, of_R: Floats, Q: Any, R: Any) -> Floats:
    """Return the α that comes nearest to Q and R, where a unit of each gives these matrices."""
    units = np.hstack([each.reshape(len(each), -1) for each in (of_Q, of_R)])
    alpha = combination(units, np.append(Q, R))
    alpha = np.where(model.semidefinite, np.maximum(alpha, 0.0), alpha)
    return np.where(np.isnan(model.known), alpha, model.known)


def combination(units: Floats, target: Floats) -> Floats:
    """Solve Σ α_i units_i ≈ target by least squares, whatever the sizes of the units."""
    columns = units.reshape(len(units), -1).T
    sizes = np.abs(columns).max(axis=0) + ~columns.any(axis=0)
    return np.asarray(np.linalg.lstsq(columns / sizes, target.ravel())[0] / sizes)
