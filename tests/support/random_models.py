"""Seeded random models with data, as a spec and a batch, for checks against the references."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag


class Problem(NamedTuple):
    spec: dict
    batch: dict
    truth: np.ndarray
    window: int  # long enough to identify every parameter

    def using(self, **fields):
        """Return the spec with more fields. The references reject no outliers."""
        return {**self.spec, "outliers": "keep", **fields}


KINDS = [
    "constant",
    "varying",
    "missing",
    "ragged",
    "hidden",
    "hidden_varying",
    "known_input",
    "unknown_input",
    "singular_transition",
    "shared",
]


def problem(kind, seed, samples, truth=None):
    """Draw a model of two seen states and two channels, with the oddity that `kind` names."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    varying = kind in ("varying", "ragged", "hidden_varying")
    channels = 3 if kind == "unknown_input" else 2

    def draw(make):
        return [make() for _ in range(samples)] if varying else [make()] * samples

    def well_conditioned(rows, columns):
        left, _, right = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
        return left * rng.uniform(0.6, 1, min(rows, columns)) @ right

    shapes = {"F": (2, 2), "E": (2, 2), "H": (channels, 2), "D": (channels, channels)}
    model = {
        key: draw(lambda shape=shape: well_conditioned(*shape)) for key, shape in shapes.items()
    }
    if kind == "singular_transition":
        model["F"] = [model["F"][0] * [1, 0]] * samples
    if kind.startswith("hidden"):
        _hide_states(model, rng)
    if kind == "ragged":
        counts = [2, *rng.integers(1, 4, samples - 1)]
        model["H"], model["D"] = ([rng.normal(size=(m, 2)) for m in counts] for _ in range(2))
        model["G"] = [rng.normal(size=(2, k)) for k in rng.integers(1, 3, samples)]
    if kind.endswith("input"):
        model["G"] = [rng.normal(size=(2, 1))] * samples

    noise = _structures(kind, channels)
    truth = rng.uniform(0.5, 2, len(noise)) if truth is None else np.array(truth, float)
    z, u = _simulate(model, noise, truth, rng)
    spec = {"model": {key: each[0].tolist() for key, each in model.items()}, "noise": noise}
    batch = {key: [m.tolist() for m in each] for key, each in model.items()} if varying else {}
    batch["z"] = z
    if kind == "missing":
        batch["z"] = np.where(rng.random((samples, 2)) < 0.25, np.nan, z).tolist()
    if kind == "unknown_input":
        spec["model"]["input"] = "unknown"
    elif u:
        batch["u"] = u
    return Problem(spec, batch, truth, 4 if kind == "missing" else 3)


def with_known(spec, known):
    """Fix the parameters at the positions that `known` maps to values."""
    fixed = {at: {"known": value} for at, value in known.items()}
    return spec | {"noise": [entry | fixed.get(at, {}) for at, entry in enumerate(spec["noise"])]}


def values(estimate):
    """Return the served, constrained α."""
    return np.array([parameter.value for parameter in estimate.parameters])


def _hide_states(model, rng):
    """Add two drifting states that the others feed and nothing sees; then mix all four."""
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    feed = np.pad(rng.normal(size=(2, 2)), ((2, 0), (0, 2)))
    shake = rng.normal(size=(2, 2))
    model["F"] = [turn @ (block_diag(F, [[1, 0.1], [0, 1]]) + feed) @ turn.T for F in model["F"]]
    model["E"] = [turn @ np.vstack([E, shake]) for E in model["E"]]
    model["H"] = [np.pad(H, ((0, 0), (0, 2))) @ turn.T for H in model["H"]]


def _structures(kind, channels):
    Q = [{"Q": np.diag(row).tolist()} for row in np.eye(2)]
    R = [{"R": np.diag(row).tolist()} for row in np.eye(channels)]
    if kind in ("unknown_input", "singular_transition"):
        Q = [{"Q": np.eye(2).tolist()}]
    if kind == "shared":
        Q, R = [Q[0] | R[0], Q[1]], R[1:]
    return [{"name": f"a{i}", **entry} for i, entry in enumerate(Q + R)]


def _simulate(model, noise, truth, rng):
    def deviations(side):
        pairs = zip(truth, noise, strict=True)
        return np.sqrt(sum(value * np.diag(entry[side]) for value, entry in pairs if side in entry))

    process, measurement = deviations("Q"), deviations("R")
    state, z, u = 10 * rng.normal(size=len(model["F"][0])), [], []
    for k, (F, E, H, D) in enumerate(zip(*(model[key] for key in "FEHD"), strict=True)):
        state = F @ state + E @ rng.normal(scale=process)
        if "G" in model:
            u.append(rng.normal(scale=5, size=model["G"][k].shape[1]).tolist())
            state += model["G"][k] @ u[-1]
        z.append((H @ state + D @ rng.normal(scale=measurement)).tolist())
    return z, u
