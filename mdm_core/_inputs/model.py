"""A state-space model as arrays and names."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._inputs.noise import NoiseParameter


@dataclass(frozen=True, eq=False)
class Model:
    """x ← F x + G u + E w and z = H x + D v. When continuous, F holds the spec's A.

    The declared states come first, then those of means and cycles, then the Gauss-Markov ones.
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

    @cached_property
    def BQ(self) -> Floats:
        return np.array([one.BQ for one in self.parameters])

    @cached_property
    def BR(self) -> Floats:
        return np.array([one.BR for one in self.parameters])

    @cached_property
    def variances(self) -> Floats:
        """(p, m), what a unit of each parameter adds to the variance of each reading."""
        return np.einsum("ca,iab,cb->ic", self.D, self.BR, self.D)

    @cached_property
    def semidefinite(self) -> Bools:
        """Which parameters can only add noise as they grow, unlike a cross term."""
        spectra = np.hstack([np.linalg.eigvalsh(self.BQ), np.linalg.eigvalsh(self.BR)])
        return spectra.min(axis=1) >= -1e-10 * spectra.max(axis=1)

    @cached_property
    def known(self) -> Floats:
        return np.array([one.known for one in self.parameters])
