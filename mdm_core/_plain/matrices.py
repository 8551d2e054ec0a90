"""Q and R from the parameters: as they were estimated, and as a filter should have them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, congruence, weighted_total
from mdm_core._inputs.model import Model
from mdm_core._inputs.presets import labelled
from mdm_core._results import FilterNoise, Parameter
from mdm_core._steps.discretise import discretise, lead_out

_LEAST_SHARE = 1e-6  # of its channels' variances, that a filter's R leaves in any combination


class Values(NamedTuple):
    """The model's α as a filter should have it, and the covariance of its estimate."""

    lifted: Floats
    covariance: Floats

    def of_channel(self, model: Model, channel: int) -> dict[str, float]:
        """Those that belong to one channel, by their names without its label."""
        label = labelled("", list(model.channels))[channel]
        pairs = zip(model.parameters, self.lifted.tolist(), strict=True)
        return {p.name.removesuffix(label): value for p, value in pairs if p.name.endswith(label)}


def filter_values(model: Model, parameters: Sequence[Parameter]) -> Floats:
    """Return the model's α with each variance at half its standard error or more.

    A filter that is given a variance of zero stops listening to what it stands for.
    """
    named = {parameter.name: parameter for parameter in parameters}
    own = [named[one.name] for one in model.parameters]
    value, error = np.array([(p.value, p.std_error) for p in own], dtype=np.float64).T
    return np.where(model.semidefinite & np.isnan(model.known), np.maximum(value, error / 2), value)


def filter_noise(model: Model, values: Floats, dt: float | None) -> FilterNoise | None:
    Q, R = state_noise(model, values, dt), assemble(values, model.BR)
    if np.isnan(Q).any() or np.isnan(R).any():
        return None
    R = model.D @ R @ model.D.T
    return FilterNoise(Q=(Q + Q.T) / 2, R=(R + R.T) / 2)


def state_noise(model: Model, values: Floats, dt: float | None) -> Floats:
    """What the process noise adds to the covariance of the declared states."""
    Q = process_noise(model, values, dt)
    E = model.E[: len(model.states), : len(Q)]
    return Q if model.continuous else E @ Q @ E.T


def regular(model: Model, values: Values) -> Floats:
    """R, with each combination of channels at a quarter of its standard error or more.

    That is enough to invert it safely, and leaves a sound R as it is. A variance that is lifted
    alone can leave a full R singular, and its filter sure of a reading.
    """
    R = assemble(values.lifted, congruence(model.D, model.BR))
    if np.count_nonzero(R) == np.count_nonzero(R.diagonal()):
        return R
    size = np.sqrt(np.where(R.diagonal() > 0, R.diagonal(), 1.0))
    variances, directions = np.linalg.eigh(R / np.outer(size, size))
    rows = directions.T / size @ model.D
    shares = np.einsum("da,iab,db->di", rows, model.BR, rows)
    own = np.nan_to_num(values.covariance[: len(model.BR), : len(model.BR)])
    errors = np.sqrt(np.abs((shares @ own * shares).sum(axis=1)))
    lift = np.maximum(np.maximum(errors / 4, _LEAST_SHARE) - variances, 0)
    added = directions * size[:, None] * np.sqrt(lift) * (R.diagonal() > 0)[:, None]
    return np.asarray(R + added @ added.T)


def assemble(values: Floats, matrices: Floats) -> Floats:
    """Σ α_i B_i, with NaN in the entries that an unknown α_i reaches."""
    unknown = np.isnan(values)
    total = weighted_total(np.where(unknown, 0.0, values), matrices)
    if unknown.any():
        total[matrices[unknown].any(axis=0)] = np.nan
    return (total + total.T) / 2 + 0.0


def process_noise(model: Model, values: Floats, dt: float | None) -> Floats:
    """Q of the declared states, which leaves out the extra ones."""
    if not model.continuous:
        n_w = model.E.shape[1] - model.correlated_states
        return assemble(values, model.BQ[:, :n_w, :n_w])
    if dt is None:
        return np.full((len(model.states),) * 2, np.nan)
    Q = assemble(values, _noise_over(model, dt))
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
    return np.where(BS != 0, values[:, None, None] * BS, 0.0).sum(axis=0)


@lru_cache(maxsize=16)
def _noise_over(model: Model, dt: float) -> Floats:
    """What a unit of each parameter adds to the declared states' covariance in this time."""
    n = len(model.states)
    intensities = congruence(model.E[:n], model.BQ)[None]
    return discretise(model.F[:n, :n], intensities, np.empty((1, n, 0)), np.array([dt])).Q[0]
