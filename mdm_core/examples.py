"""Models with known noise, and a seeded simulator for them: the demo's and the benchmarks' data.

The paper's three examples are given as its tables were made, which differs from its text twice:
the clocks' large weights belong to white FM, and the unknown input's G holds a cosine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints, weighted_total

PAPER_SAMPLES = 1000  # the paper's τ

Noise = Literal["gaussian", "laplace"]


class Stretch(NamedTuple):
    """The model over N consecutive samples."""

    F: Floats  # (n, n) or (N, n, n), leading into the sample
    H: Floats  # (m, n) or (N, m, n)
    drive: Floats | float  # (N, n), the input's effect
    told: dict[str, Floats]  # the batch keywords that go with z


@dataclass(frozen=True, eq=False)
class Example:
    """A spec with the true α, and what it takes to simulate it."""

    name: str
    spec: dict[str, Any]
    truth: Floats  # (p,)
    Q: Floats  # (p, n, n), process noise per step and unit of each parameter
    R: Floats  # (p, m, m)
    stretch: Callable[[Ints], Stretch]  # from sample numbers, counted from 0
    samples: int = PAPER_SAMPLES  # the usual length of a record
    window: int | None = None  # the L of the paper's table
    start: float = 1.0  # mean and standard deviation of each state before the first sample


class Simulator:
    """One endless record. How it is cut into batches changes nothing but round-off."""

    def __init__(self, example: Example, seed: int, noise: Noise = "gaussian") -> None:
        self._example, self._noise = example, noise
        self._rng = np.random.default_rng(seed)
        self._state: Floats = example.start * (1 + self._rng.normal(size=example.Q.shape[1:2]))
        self.samples = 0

    def take(self, count: int, truth: Floats | None = None) -> dict[str, Any]:
        """Return the next samples as batch keywords; `truth` replaces the example's α for them."""
        example, n = self._example, len(self._state)
        alpha = example.truth if truth is None else np.asarray(truth, dtype=float)
        F, H, drive, told = example.stretch(np.arange(self.samples, self.samples + count))
        shape = (count, n + example.R.shape[1])
        if self._noise == "laplace":
            white = self._rng.laplace(scale=np.sqrt(0.5), size=shape)
        else:
            white = self._rng.normal(size=shape)
        process = white[:, :n] @ _root(weighted_total(alpha, example.Q))
        states = _run(F, process + drive, self._state)
        z = np.einsum("...mn,...n->...m", H, states)
        z += white[:, n:] @ _root(weighted_total(alpha, example.R))
        self._state, self.samples = states[-1], self.samples + count
        return {"z": z, **told}


def simulate(
    example: Example, seed: int, noise: Noise = "gaussian", samples: int | None = None
) -> dict[str, Any]:
    """Return one whole record as batch keywords."""
    return Simulator(example, seed, noise).take(samples or example.samples)


def scalar_ltv() -> Example:
    """The paper's observable time-varying model (Table III)."""

    def stretch(index: Ints) -> Stretch:
        phase = _transition_phase(index)[:, None, None]
        F, u = 0.8 - 0.1 * np.sin(7 * np.pi * phase), np.sin(phase[:, 0])
        H = 1 + 0.99 * np.sin(100 * np.pi * (index[:, None, None] + 1) / PAPER_SAMPLES)
        return Stretch(F, H, u, {"F": F, "H": H, "u": u})

    one, first = np.ones((1, 1)), stretch(np.arange(1))
    model = {"F": first.F[0].tolist(), "G": [[1.0]], "H": first.H[0].tolist()}
    spec = {"model": model, "noise": _structures({"q": one}, {"r": one})}
    return Example("scalar_ltv", spec, np.array([2.0, 1]), *_bases([one], [one]), stretch, window=2)


def unknown_input() -> Example:
    """The paper's unobservable time-varying model with an unknown input (Table II)."""
    F = np.array([[1, 2, 1], [0, -1.01, 2], [0, 0, 1]])
    E = np.array([[-3.0, 2, 0], [2, 2, 2], [5, 0, 1]])
    H = np.array([[0.0, 1, 0], [0, 0, 2], [0, 1, 1]])
    D = np.array([[1.0, 1, 0], [0, 2, 1], [1, 0, -1]])
    Q = [np.eye(3), np.diag([0.0, 1, 1]), np.array([[0.0, -1, 0], [-1, 0, -1], [0, -1, 0]])]
    R = [np.diag([1.0, 0, 1]), np.diag([0.0, 2, 0]), np.array([[0.0, 0, 1], [0, 0, 1], [1, 1, 0]])]
    growing = np.array([0, 1, -2 / 2.01])  # the left eigenvector of −1.01

    def stretch(index: Ints) -> Stretch:
        phase = _transition_phase(index)
        G = np.stack([0 * phase, np.cos(10 * phase), 1 + 0 * phase], axis=1)
        # Past the paper's record the input also damps the growing mode, which would otherwise
        # drown the noise in round-off. No estimate depends on what an unknown input does.
        gain = 0.1 * (G @ growing) * (index >= PAPER_SAMPLES)
        damped = F + (gain[:, None] * G)[:, :, None] * growing
        return Stretch(damped, H, G * np.sin(phase)[:, None], {"G": G[:, :, None]})

    matrices = {"F": F, "G": stretch(np.arange(1)).told["G"][0], "E": E, "H": H, "D": D}
    spec = {
        "model": {**{key: value.tolist() for key, value in matrices.items()}, "input": "unknown"},
        "noise": _structures(
            {f"q_{i + 1}": q for i, q in enumerate(Q)}, {f"r_{i + 1}": r for i, r in enumerate(R)}
        ),
    }
    bases = _bases([E @ q @ E.T for q in Q], [D @ r @ D.T for r in R])
    truth = np.array([1.0, 1, -1, 2, 2, 1])
    return Example("unknown_input", spec, truth, *bases, stretch, window=2)


def clock_ensemble(coordinates: Floats | None = None) -> Example:
    """The paper's three clocks, of which only differences are seen (Table I).

    Args:
        coordinates: (6, 6), an orthogonal matrix by which to turn the state.
    """
    period, turn = 10.0, np.eye(6) if coordinates is None else coordinates
    F = turn @ np.kron(np.eye(3), [[1, period], [0, 1]]) @ turn.T
    H = np.array([[1.0, 0, -1, 0, 0, 0], [1, 0, 0, 0, -1, 0]]) @ turn.T
    kinds = {"white_fm": np.diag([period, 0]), "random_walk_fm": _integrated_noise(period)}
    Q = {
        f"{kind}_{clock + 1}": turn @ np.kron(np.diag(np.eye(3)[clock]), matrix) @ turn.T
        for clock in range(3)
        for kind, matrix in kinds.items()
    }
    Q = {name: (matrix + matrix.T) / 2 for name, matrix in Q.items()}
    R = {"r_1": np.diag([1.0, 0]), "r_2": np.diag([0.0, 1])}
    spec = {"model": {"F": F.tolist(), "H": H.tolist()}, "noise": _structures(Q, R)}
    truth = 1e-19 * np.array([6, 0.05, 20, 0.3, 7, 0.04, 80, 100])
    bases = _bases(list(Q.values()), list(R.values()))
    return Example("clock_ensemble", spec, truth, *bases, _constant(F, H), window=10)


def paper_examples() -> list[Example]:
    """Return the examples of Tables I, II and III."""
    return [clock_ensemble(), unknown_input(), scalar_ltv()]


def level(q: float, r: float, samples: int = PAPER_SAMPLES) -> Example:
    """A random walk in white noise."""
    one, spec = np.ones((1, 1)), {"model": {"preset": "level", "dt": 1.0}}
    bases = _bases([one], [one])
    return Example("level", spec, np.array([q, r], float), *bases, _constant(one, one), samples)


def tracker(dt: float, q: float, r: float, samples: int = PAPER_SAMPLES) -> Example:
    """One axis of nearly constant velocity, of which the position is seen every `dt` seconds."""
    spec = {"model": {"preset": "constant_velocity", "dt": dt}}
    stretch = _constant(np.array([[1, dt], [0, 1]]), np.array([[1.0, 0]]))
    bases = _bases([_integrated_noise(dt)], [np.ones((1, 1))])
    return Example("tracker", spec, np.array([q, r], float), *bases, stretch, samples)


def _transition_phase(index: Ints) -> Floats:
    """The paper's k/τ for the step into each sample; the first sample borrows the second's."""
    return np.maximum(index, 1) / PAPER_SAMPLES


def _integrated_noise(dt: float) -> Floats:
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def _constant(F: Floats, H: Floats) -> Callable[[Ints], Stretch]:
    return lambda index: Stretch(F, H, 0.0, {})


def _structures(Q: dict[str, Floats], R: dict[str, Floats]) -> list[dict[str, Any]]:
    return [
        {"name": name, side: matrix.tolist()}
        for side, matrices in (("Q", Q), ("R", R))
        for name, matrix in matrices.items()
    ]


def _bases(Q: list[Floats], R: list[Floats]) -> tuple[Floats, Floats]:
    """Give every parameter both a Q and an R, the Q parameters first."""
    return np.array(Q + [0 * Q[0]] * len(R)), np.array([0 * R[0]] * len(Q) + R)


def _root(covariance: Floats) -> Floats:
    """The symmetric square root, which a singular covariance has too."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _run(F: Floats, pushes: Floats, state: Floats) -> Floats:
    """Return every x of x ← F x + push, in about 2√N rounds of NumPy calls instead of N.

    The record is cut into blocks that all run from rest at once, and are then joined end to end.
    """
    count, n = pushes.shape
    length = isqrt(count - 1) + 1
    blocks = -(-count // length)
    states = np.resize(pushes, (blocks, length, n, 1))
    moves = np.resize(F, (1 if F.ndim == 2 else blocks, length, n, n))
    for at in range(1, length):
        states[:, at] += moves[:, at] @ states[:, at - 1]
        moves[:, at] = moves[:, at] @ moves[:, at - 1]
    before = state[:, None]
    for block, reach in zip(states, np.broadcast_to(moves, (blocks, length, n, n)), strict=True):
        block += reach @ before
        before = block[-1]
    return states.reshape(-1, n)[:count]
