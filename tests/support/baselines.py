"""What the examples are judged against: the Cramér-Rao bound, and statsmodels' likelihood fit."""

import warnings
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.sparse.linalg import splu
from statsmodels.tsa.statespace.mlemodel import MLEModel

from mdm_core.examples import simulate
from tests.support import dense

_INPUT_VARIANCE = 1e4  # stands in for an unknown input, which statsmodels does not have


def written_out(example):
    """Return an example's spec with matrices in place of a preset."""
    if "preset" not in example.spec["model"]:
        return example.spec
    F, H, *_ = example.stretch(np.arange(1))
    noise = [{"Q": Q.tolist(), "R": R.tolist()} for Q, R in zip(example.Q, example.R, strict=True)]
    return {"model": {"F": F.tolist(), "H": H.tolist()}, "noise": noise}


def variance_bound(example):
    """The least variance that an unbiased estimate of each parameter can have.

    J is minus the curvature of log det Σ(α). Residues of three samples span all residues of
    these models, which makes Σ banded, and so a long record affordable.
    """
    record = dense.read(written_out(example), simulate(example, 0))
    units = [value * unit for value, unit in zip(example.truth, _banded(record, 3), strict=True)]
    total, size, step = sum(units), len(units), 0.01

    def log_determinant(matrix):
        return np.log(np.abs(splu(matrix.tocsc(), permc_spec="NATURAL").U.diagonal())).sum()

    gram = np.zeros((size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        corners = sum(
            a * b * log_determinant(total + step * (a * units[i] + b * units[j]))
            for a, b in product((1, -1), repeat=2)
        )
        gram[i, j] = gram[j, i] = -corners / (4 * step**2)
    return 2 * np.diag(np.linalg.inv(gram)) * example.truth**2


def statsmodels_fit(example, batch, start=None):
    """Return α by exact-diffuse maximum likelihood, searching from the truth by default."""
    model = _StateSpace(example, batch)
    start = np.ones(len(example.truth)) if start is None else start / example.truth
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return example.truth * model.fit(start, disp=False, maxiter=200, return_params=True)


def _banded(record, window):
    """The covariance, per unit of each parameter, of a basis of all the record's residues."""
    count, w, v = len(record), record.Q.shape[1], record.R.shape[1]
    rows, columns, values, done = [], [], [], 0
    for start in range(count - window + 1):
        _, noises = dense.residue(record, start, window)
        if start:  # keep what is new: the residues that need the last sample
            noises = orth(noises[:, -v:], rcond=1e-9).T @ noises
        process = np.arange(start * w, (start + window - 1) * w)
        measurement = count * w + np.arange(start * v, (start + window) * v)
        rows.append(np.repeat(done + np.arange(len(noises)), noises.shape[1]))
        columns.append(np.tile(np.concatenate([process, measurement]), len(noises)))
        values.append(noises.ravel())
        done += len(noises)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    loading, each = sparse.csr_array(entries), sparse.eye_array(count)
    return [
        loading @ sparse.block_diag([sparse.kron(each, Q), sparse.kron(each, R)]) @ loading.T
        for Q, R in zip(record.Q, record.R, strict=True)
    ]


class _StateSpace(MLEModel):
    """An example cut down to its observable states and scaled to unit noise, as statsmodels needs.

    Its parameters are multiples of the truth.
    """

    def __init__(self, example, batch):
        model = written_out(example)["model"]
        F, H = np.array(model["F"]), np.array(model["H"])
        seen = orth(np.vstack([H @ np.linalg.matrix_power(F, k) for k in range(len(F))]).T)
        seen = np.eye(len(F)) if seen.shape[1] == len(F) else seen
        scale, states = np.tensordot(example.truth, example.R, 1).max(), seen.shape[1]
        z = batch["z"] / np.sqrt(scale)
        if example.name == "clock_ensemble":  # its drift, 1e13 times the noise, stalls the search
            z = z - np.linspace(z[0], z[-1], len(z))
        super().__init__(z, k_states=states, k_posdef=states, initialization="diffuse")
        shares = example.truth[:, None, None] / scale
        self._Q, self._R = seen.T @ (shares * example.Q) @ seen, shares * example.R
        lowest = np.minimum(*(np.linalg.eigvalsh(part)[:, 0] for part in (self._Q, self._R)))
        self._variances = lowest > -1e-9
        self["selection"] = np.eye(states)
        self["transition"] = _out_of(seen.T @ batch.get("F", F) @ seen)
        self["design"] = _time_last(batch.get("H", H) @ seen)
        if "u" in batch:
            effect = batch["u"] @ np.array(model["G"]).T @ seen / np.sqrt(scale)
            self["state_intercept"] = np.roll(effect, -1, axis=0).T
        self._input = None
        if model.get("input") == "unknown":
            directions = seen.T @ batch["G"]
            self._input = _INPUT_VARIANCE * _out_of(directions @ directions.swapaxes(1, 2))

    def transform_params(self, unconstrained):
        return np.where(self._variances, unconstrained**2, unconstrained)

    def untransform_params(self, constrained):
        return np.where(self._variances, np.sqrt(np.abs(constrained)), constrained)

    def loglike(self, params, *args, **options):
        try:
            return super().loglike(params, *args, **options)
        except np.linalg.LinAlgError:  # the search has tried an indefinite R
            return -20.0 * self.endog.size

    def update(self, params, **options):
        params = super().update(params, **options)
        Q = np.tensordot(params, self._Q, 1)
        self["state_cov"] = Q if self._input is None else Q[:, :, None] + self._input
        self["obs_cov"] = np.tensordot(params, self._R, 1)


def _time_last(matrices):
    return matrices if matrices.ndim == 2 else np.moveaxis(matrices, 0, -1)


def _out_of(matrices):
    """Our transitions lead into a sample; statsmodels' lead out of it."""
    return matrices if matrices.ndim == 2 else _time_last(np.roll(matrices, -1, axis=0))
