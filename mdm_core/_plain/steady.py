"""What a plain filter does once it has settled, frequency by frequency.

Any error of such a filter is a sum over frequencies of its response times the power there. So one
calculation chooses the best filter, makes its covariance honest, and judges the user's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, symmetric, transposed

_PER_OCTAVE = 3  # frequencies; sums over them are right to about 10⁻⁴
_SLOWEST, _FASTEST = -26, 10  # octaves of tan(πf)
_DOUBLINGS = 24  # so a filter counts as settled after 2²⁴ samples


class Grid(NamedTuple):
    """Frequencies in cycles per sample. The widths of their bands add up to 1."""

    f: Floats
    width: Floats


def _even_in_log() -> Grid:
    tangent = np.exp2(np.arange(_SLOWEST * _PER_OCTAVE, _FASTEST * _PER_OCTAVE) / _PER_OCTAVE)
    width = tangent / (1 + tangent**2)
    return Grid(np.arctan(tangent) / np.pi, width / width.sum())


GRID = _even_in_log()


def grid_for(F: Floats) -> Grid:
    """A model that swings by itself needs as fine a grid around that frequency as around zero."""
    poles = np.linalg.eigvals(F)
    swings = np.unique(np.abs(np.angle(poles[np.abs(poles) > 0.8])).round(9)) / (2 * np.pi)
    if not len(swings := swings[swings > 0]):
        return GRID
    near = swings[:, None] + np.outer([-1, 1], GRID.f[10:]).ravel()
    f = np.unique(np.append(GRID.f, near[(near > 0) & (near < 0.5)]))
    return Grid(f, 2 * np.diff(np.concatenate([[0], (f[1:] + f[:-1]) / 2, [0.5]])))


class Power(NamedTuple):
    """The readings' covariance in each band, (f, m, m), by whose it is."""

    signal: Any  # to be followed
    sensor: Any  # to be ignored


@dataclass(frozen=True, eq=False)
class Motion:
    """x ← F x + w and z = H x + v, over one sample."""

    F: Floats
    H: Floats
    grid: Grid

    @cached_property
    def delay(self) -> Any:
        return np.exp(-2j * np.pi * self.grid.f)[:, None, None]

    @cached_property
    def response(self) -> Any:
        """(f, m, n): of the readings to w."""
        return self.H @ np.linalg.inv(np.eye(len(self.F)) - self.F * self.delay)

    def power(self, Q: Floats, R: Floats) -> Power:
        """That of white noises."""
        width = self.grid.width[:, None, None]
        return Power(_through(self.response, Q) * width, R * width)


class Filters:
    """Several plain filters for one motion. Each array's first axis runs over them."""

    def __init__(self, motion: Motion, Q: Floats, R: Floats) -> None:
        self.motion, self.Q, self.R = motion, Q, R
        F, H = motion.F, motion.H
        self.predicted = _riccati(F, H, Q, R)
        self.S = H @ self.predicted @ H.T + R
        self.K = self.predicted @ H.T @ np.linalg.inv(self.S)
        self.left = R @ np.linalg.inv(self.S)  # I − HK, without the cancellation
        self.claimed = _diagonal(H @ self.K @ R)  # as the error variance of each H x
        loop = (motion.response @ F * motion.delay) @ self.K[:, None]
        self._innovation = np.linalg.inv(np.eye(len(H)) + loop)  # its response to the readings

    def prediction_error(self, power: Power) -> Floats:
        """The variance of each channel's innovation."""
        return _variance(self._innovation, power.signal + power.sensor)

    def error(self, power: Power) -> Floats:
        """The variance of the error in each H x."""
        missed, passed = self._shares
        return _variance(missed, power.signal) + _variance(passed, power.sensor)

    @cached_property
    def _shares(self) -> tuple[Any, Any]:
        missed = self.left[:, None] @ self._innovation
        return missed, np.eye(missed.shape[-1]) - missed

    def state_excess(self, which: int, Q: Floats, power: Power) -> float:
        """One filter's squared error over the variance that it claims, averaged over the states.

        Args:
            Q: the real one, which stands in for the signal's power.
        """
        motion, K, identity = self.motion, self.K[which], np.eye(len(Q))
        T = identity - K @ motion.H
        memory = np.linalg.inv(identity - T @ motion.F * motion.delay)
        width = motion.grid.width[:, None, None]
        real = _variance(memory @ T, Q * width) + _variance(memory @ K, power.sensor)
        claimed = _variance(memory @ T, self.Q[which] * width)
        claimed += _variance(memory @ K, self.R[which] * width)
        return float(np.mean(real[claimed > 0] / claimed[claimed > 0]))


def _riccati(F: Floats, H: Floats, Q: Floats, R: Floats) -> Floats:
    """The predicted covariance, by doubling the number of steps.

    Unlike SciPy's solver, this takes many problems at once, and states that no reading shows.
    """
    A, G, P, identity = F.T, H.T @ np.linalg.solve(R, H[None]), Q, np.eye(len(F))
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(identity + G @ P)
        gained, moved = transposed(A) @ P @ inverse @ A, A @ inverse
        A, G, P = moved @ A, G + moved @ G @ transposed(A), P + gained
        if (_diagonal(gained) <= 1e-10 * _diagonal(P)).all():
            break
    return symmetric(P)


def _diagonal(matrices: Any) -> Any:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _through(response: Any, covariance: Any) -> Any:
    return response @ covariance @ transposed(response).conj()


def _variance(response: Any, power: Any) -> Floats:
    """Of each output, summed over the frequencies."""
    weighted = response * power if power.shape[-1] == 1 else response @ power
    return np.asarray((weighted * response.conj()).real.sum(axis=(-3, -1)))
