"""Plain dense references, written from the paper's equations. They share no code with the core.

They are slow on purpose: Kronecker powers are formed, and whole records are single matrices.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular
from scipy.optimize import minimize


@dataclass
class Record:
    """A discrete model and its data, with one entry per sample in every list."""

    z: list
    u: list  # empty where the input is unknown
    F: list  # F, G, E and u lead into their sample
    G: list
    E: list
    H: list
    D: list
    Q: np.ndarray  # (p, n_w, n_w), structure matrices
    R: np.ndarray  # (p, n_v, n_v)

    def __len__(self):
        return len(self.z)


def read(spec, batch):
    """Lay out a discrete spec whose noise is a list, and a batch; missing rows are taken out."""
    model, count = spec["model"], len(batch["z"])
    states = len(model["F"])
    usual = {"G": np.zeros((states, 0)), "E": np.eye(states), "D": np.eye(len(model["H"]))} | model
    F, G, E, H, D = (
        [np.array(matrix, float) for matrix in batch.get(key, [usual[key]] * count)]
        for key in "FGEHD"
    )
    z = [np.atleast_1d(np.array(row, float)) for row in batch["z"]]
    seen = [~np.isnan(row) for row in z]
    z, H, D = ([a[rows] for a, rows in zip(part, seen, strict=True)] for part in (z, H, D))
    u = batch.get("u", [np.zeros(g.shape[1]) for g in G])
    u = [] if model.get("input") == "unknown" else [np.array(row, float) for row in u]
    Q, R = (
        np.array([entry.get(key, np.zeros((size, size))) for entry in spec["noise"]], float)
        for key, size in (("Q", E[0].shape[1]), ("R", D[0].shape[1]))
    )
    return Record(z, u, F, G, E, H, D, Q, R)


def residue(record, start, length):
    """Return a window's residue, and its map 𝒜𝒞 from the noises [W, V]."""
    samples, states = range(start, start + length), len(record.F[0])
    # Each state of the window in terms of the first, and of what is added at each later step.
    reach, rows = np.eye(states, states * length), []
    for lag, k in enumerate(samples):
        if lag:
            reach = record.F[k] @ reach + np.eye(states, states * length, states * lag)
        rows.append(record.H[k] @ reach)
    observability, gamma = np.hsplit(np.vstack(rows), [states])
    G, E = (
        block_diag(np.zeros((0, 0)), *part[start + 1 : start + length])
        for part in (record.G, record.E)
    )
    Z = np.concatenate(record.z[start : start + length])
    if record.u:
        Z = Z - gamma @ G @ np.concatenate([[], *record.u[start + 1 : start + length]])
        nuisance = observability
    else:
        nuisance = np.hstack([observability, gamma @ G])
    annihilator = null_space(nuisance.T, rcond=1e-11).T if len(Z) else np.zeros((0, 0))
    noises = np.hstack([gamma @ E, block_diag(*record.D[start : start + length])])
    return annihilator @ Z, annihilator @ noises


def residue_covariances(record, start, length):
    """Return a window's residue, and its covariance per unit of each parameter."""
    value, noises = residue(record, start, length)
    return value, np.array([noises @ unit @ noises.T for unit in _noise_units(record, length)])


def equations(record, window):
    """Return the paper's 𝒜 and products, with off-diagonal products weighted by √2."""
    upsilon = np.column_stack([unit.ravel() for unit in _noise_units(record, window)])
    design, products = [], []
    for start in range(len(record) - window + 1):
        value, noises = residue(record, start, window)
        unify = _unification(len(value))
        design.append(unify @ np.kron(noises, noises) @ upsilon)
        products.append(unify @ np.kron(value, value))
    return np.vstack(design), np.concatenate(products)


def ordinary(record, window, known=None):
    """The ordinary MDM. `known` maps a parameter's position to its value."""
    design, products = equations(record, window)
    return solve(design.T @ design, design.T @ products, known)


def weighted(record, window, first, known=None):
    """The weighted MDM by the pseudo-inverse formula, and its covariance."""
    design, products = equations(record, window)
    free = [i for i in range(len(first)) if i not in (known or {})]
    alpha = np.array([(known or {}).get(i, 0.0) for i in range(len(first))])
    design, products = design[:, free], products - design @ alpha
    total = _product_covariance(record, window, first) + design @ design.T
    weights = np.linalg.pinv(total, rcond=1e-12, hermitian=True)
    inverse = np.linalg.inv(design.T @ weights @ design)
    alpha[free] = inverse @ design.T @ weights @ products
    return alpha, inverse - np.eye(len(free))


def efficient_sums(record, window, weights):
    """J and b of a sliding window: each window's terms, less those of its first L−1 samples."""
    gram, moment = 0.0, 0.0
    for start in range(len(record) - window + 1):
        for length, sign in [(window, 1)] + [(window - 1, -1)] * (start > 0 and window > 1):
            terms = _score_terms(*residue_covariances(record, start, length), weights)
            gram, moment = gram + sign * terms[0], moment + sign * terms[1]
    return gram, moment


def whole_sums(record, weights):
    """J and b of the whole record as one window."""
    return _score_terms(*residue_covariances(record, 0, len(record)), weights)


def bound(record, truth):
    """The Cramér-Rao bound on the covariance of α, for Gaussian noise."""
    return 2 * np.linalg.inv(whole_sums(record, truth)[0])


def deviance(record):
    """Return −2 log of the restricted likelihood, with its gradient, as a function of α."""
    value, covariances = residue_covariances(record, 0, len(record))

    def evaluate(alpha):
        total = np.tensordot(alpha, covariances, 1)
        factor = np.linalg.cholesky(total)
        white = solve_triangular(factor, value, lower=True)
        inverse = np.linalg.inv(total)
        slope = inverse - np.outer(inverse @ value, inverse @ value)
        return 2 * np.log(np.diag(factor)).sum() + white @ white, np.tensordot(covariances, slope)

    return evaluate


def restricted_ml(record, start, known=None):
    """Maximise the restricted likelihood over α ≥ 0 with a general optimiser, not by scoring."""
    evaluate, known = deviance(record), known or {}

    def scaled(ratio):
        try:
            value, slope = evaluate(ratio * start)
        except np.linalg.LinAlgError:
            return 1e12, -np.ones(len(start))
        return value, slope * start

    limits = [(known[i] / start[i],) * 2 if i in known else (0, None) for i in range(len(start))]
    options = {"ftol": 1e-15, "maxiter": 500}
    found = minimize(
        scaled, np.ones(len(start)), jac=True, bounds=limits, method="SLSQP", options=options
    )
    return found.x * start


def solve(gram, moment, known=None):
    """Solve gram @ α = moment for the parameters that are not known."""
    alpha = np.array([(known or {}).get(i, 0.0) for i in range(len(moment))])
    free = [i for i in range(len(moment)) if i not in (known or {})]
    alpha[free] = np.linalg.solve(gram[np.ix_(free, free)], (moment - gram @ alpha)[free])
    return alpha


def _noise_units(record, length):
    """The covariance of [W, V] per unit of each parameter: the columns of Υ, as matrices."""
    return [
        block_diag(np.kron(np.eye(length - 1), Q), np.kron(np.eye(length), R))
        for Q, R in zip(record.Q, record.R, strict=True)
    ]


def _unification(size):
    rows, columns = np.triu_indices(size)
    weights = np.where(rows == columns, 1, np.sqrt(2))
    return np.eye(size * size)[rows * size + columns] * weights[:, None]


def _product_covariance(record, window, alpha):
    """The paper's 𝒫, from the Gaussian fourth moments of the whole record's noises."""
    count, w, v = len(record), record.Q.shape[1], record.R.shape[1]
    noise = np.tensordot(alpha, _noise_units(record, count), 1)
    maps, left, right, weight, done = [], [], [], [], 0
    for start in range(count - window + 1):
        _, local = residue(record, start, window)
        process = np.arange(start * w, (start + window - 1) * w)
        measurement = (count - 1) * w + np.arange(start * v, (start + window) * v)
        maps.append(np.zeros((len(local), len(noise))))
        maps[-1][:, np.concatenate([process, measurement])] = local
        rows, columns = np.triu_indices(len(local))
        left.extend(rows + done)
        right.extend(columns + done)
        weight.extend(np.where(rows == columns, 1, np.sqrt(2)))
        done += len(local)
    C = np.vstack(maps) @ noise @ np.vstack(maps).T
    straight = C[np.ix_(left, left)] * C[np.ix_(right, right)]
    crossed = C[np.ix_(left, right)] * C[np.ix_(right, left)]
    return (straight + crossed) * np.outer(weight, weight)


def _score_terms(value, covariances, weights):
    inverse = np.linalg.inv(np.tensordot(weights, covariances, 1))
    products = inverse @ covariances
    gram = np.einsum("iab,jba->ij", products, products)
    return gram, (inverse @ value) @ covariances @ (inverse @ value)
