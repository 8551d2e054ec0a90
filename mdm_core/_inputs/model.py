"""A state-space model as arrays and names."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, congruence, symmetric, transposed
from mdm_core._inputs.noise import NoiseParameter


@dataclass(frozen=True, eq=False)
class Model:
    """x ← F x + G u + E w and z = H x + D v. When continuous, F holds the spec's A.

    The declared states come first, then those of means and cycles, then those that are noise
    and so have a prior: the Gauss-Markov ones, and last the entries of w and v that S ties.
    """

    continuous: bool
    unknown_input: bool
    dt: float | None
    F: Floats  # (n, n)
    G: Floats  # (n, k)
    E: Floats  # (n, n_w)
    H: Floats  # (m, n)
    D: Floats  # (m, n_v)
    parameters: tuple[NoiseParameter, ...]
    states: tuple[str, ...]  # the declared ones
    channels: tuple[str, ...]
    full_turn: Floats  # (m,), a full turn for an angle and 0 otherwise
    coordinates: str | None
    preset: str | None  # the one whose octave sums are kept of each channel, if any
    noise_free: tuple[str, ...]  # the states of means and cycles
    means: tuple[str, ...]
    mean_rows: Floats  # (means, n), each mean in terms of the state; NaN if no reading shows it
    lost_in_gaps: Floats  # (n, any), the directions that a gap leaves unknown: all but the means
    moments: bool = False  # whether the shapes of the noise sources are wanted
    tied: tuple[Ints, Ints] | None = None  # the entries of w and of v that have become states

    @property
    def diffuse(self) -> int:
        """How many leading states have no prior."""
        return len(self.states) + len(self.noise_free)

    @property
    def correlated_states(self) -> int:
        return len(self.F) - self.diffuse

    @property
    def known_inputs(self) -> int:
        return 0 if self.unknown_input else self.G.shape[1]

    def named_as(self, states: Ints) -> Self:
        """Keep only the names of these states."""
        n = len(self.states)
        return replace(
            self,
            states=tuple(self.states[i] for i in states if i < n),
            noise_free=tuple(self.noise_free[i - n] for i in states if n <= i < self.diffuse),
        )

    def restricted_to(self, states: Ints, channels: Ints) -> Self:
        """Cut the five matrices and the states' names down to these states and channels."""
        return replace(
            self.named_as(states),
            F=self.F[np.ix_(states, states)],
            G=self.G[states],
            E=self.E[states],
            H=self.H[np.ix_(channels, states)],
            D=self.D[channels],
        )

    @cached_property
    def BQ(self) -> Floats:
        return np.array([one.BQ for one in self.parameters])

    @cached_property
    def BR(self) -> Floats:
        return np.array([one.BR for one in self.parameters])

    @cached_property
    def BS(self) -> Floats:
        BS = np.zeros((len(self.parameters), self.BQ.shape[1], self.BR.shape[1]))
        for whole, one in zip(BS, self.parameters, strict=True):
            if one.BS is not None:
                whole[: len(one.BS)] = one.BS
        return BS

    @cached_property
    def has_S(self) -> bool:
        return bool(self.BS.any())

    @cached_property
    def joint(self) -> Floats:
        """(p, n_w + n_v, n_w + n_v), the structure matrices of the covariance of [w, v]."""
        return np.block([[self.BQ, self.BS], [transposed(self.BS), self.BR]])

    @cached_property
    def prior(self) -> Floats:
        """(p, n, n), the stationary covariance of the states that are noise; zero elsewhere."""
        noise = slice(self.diffuse, None)
        pole = self.F.diagonal()[noise]  # none of these states drives another
        loss = -np.add.outer(pole, pole) if self.continuous else 1 - np.outer(pole, pole)
        loss[np.outer(pole == 0, pole == 0)] = 1.0  # those that S ties are drawn anew each step
        prior = np.zeros((len(self.parameters), *self.F.shape))
        prior[:, noise, noise] = congruence(self.E[noise], self.BQ) / np.maximum(loss, 1e-16)
        return prior

    @cached_property
    def on_states(self) -> Floats:
        """(p, n, n), each parameter's part of the noise that drives the declared states."""
        return symmetric(congruence(self.E[: len(self.states)], self.BQ))

    @cached_property
    def on_readings(self) -> Floats:
        """(p, m, m), each parameter's part of the readings' noise."""
        return symmetric(congruence(self.D, self.BR))

    @property
    def variances(self) -> Floats:
        """(p, m), what a unit of each parameter adds to the variance of each reading."""
        return self.on_readings.diagonal(axis1=1, axis2=2)

    @cached_property
    def semidefinite(self) -> Bools:
        """Which parameters can only add noise as they grow, unlike a cross term."""
        spectra = np.linalg.eigvalsh(self.joint)
        return spectra.min(axis=1) >= -1e-10 * spectra.max(axis=1)

    @cached_property
    def free_variances(self) -> Bools:
        """Which parameters are semidefinite, and are to be estimated."""
        return self.semidefinite & np.isnan(self.known)

    @cached_property
    def known(self) -> Floats:
        return np.array([one.known for one in self.parameters])
