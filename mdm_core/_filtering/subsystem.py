"""Split a system into subsystems that are filtered apart, and lay each out sample by sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._filtering.forward import Chunk, History
from mdm_core._filtering.system import System
from mdm_core._inputs.noise import NoiseParameter
from mdm_core._inputs.samples import Samples
from mdm_core._steps.parts import Part, linked_groups

# A cycle starts with this many times the noise's variance. If nothing at all were known of it, its
# first samples, in which it passes for a polynomial, would cost the filter all its digits.
_CYCLE_PRIOR = 1e8


@dataclass(frozen=True)
class Subsystem:
    system: System  # its own
    samples: Samples  # of its own channels
    states: Ints  # which of the whole system's declared ones it has
    channels: Ints
    means: int  # how many states follow the declared ones and last through a restart

    @property
    def z(self) -> Floats:
        return self.samples.z

    @property
    def signal_states(self) -> int:
        return self.system.model.diffuse

    @cached_property
    def chunk_rows(self) -> int:
        """So that a chunk's tables and history stay near 8 MB each."""
        return int(np.clip(1e6 // (self.first_belief().P.size + 1), 64, 32768))

    def calmer(self, Q_by: float, R_by: float = 1.0) -> Self:
        """With its noises divided by these."""
        system, more = self.system, self.system.per_second
        more = None if more is None else more / Q_by
        system = replace(system, W=system.W / Q_by, V=system.V / R_by, per_second=more)
        return replace(self, system=system)

    def louder(self, factors: Floats) -> list[Self]:
        """With each reading's noise so many times larger, and with the process noise too."""
        samples = self.samples
        sigma, scale = (1.0 if own is None else own for own in (samples.sigma, samples.scale))
        ways: Any = {"sigma": sigma * factors}, {"scale": scale * factors.max(axis=1)}
        return [replace(self, samples=replace(samples, **way)) for way in ways]

    def first_belief(self) -> History:
        """Before the first sample, which is a restart and so sees to all but the means."""
        n = self.chunk(0, 1).F.shape[1]
        basis = np.eye(n, k=len(self.states))
        return History(np.zeros(n), np.zeros((n, n)), basis, np.array(self.means, np.int64))

    def chunk(self, start: int, stop: int) -> Chunk:
        system, samples, declared = self.system, self.samples[start:stop], len(self.states)
        steps = self._part.steps(samples)
        restart, R, n = steps.restart | np.isnan(samples.interval), steps.R[:, 0], len(self._prior)
        if system.per_second is not None:
            seconds = np.nan_to_num(samples.interval)
            if samples.scale is not None:
                seconds *= samples.scale**2
            steps = steps.spelled_out()
            steps.Q[:, 0, :declared, :declared] += seconds[:, None, None] * system.per_second
        lasting = np.isin(np.arange(n), declared + np.arange(self.means))
        steps = steps.with_move(restart, np.diag(lasting), self._prior[None])
        tables = steps.move, steps.F, steps.Q[:, 0], steps.G, steps.variant, steps.H
        r = np.einsum("kcc->kc", R)
        chunk = Chunk(steps.z, steps.drive, restart, *tables, r, np.eye(n, declared))
        if system.quantization is not None and system.quantization.any():
            chunk = _with_rounding(chunk, system.quantization)
        if self._noises_are_linked:
            chunk = _with_noise_states(chunk, R[steps.variant])
        if chunk.G.shape[2] > chunk.F.shape[1]:  # more unknown inputs than states to act on
            left, sizes, _ = np.linalg.svd(chunk.G, full_matrices=False)
            chunk = chunk._replace(G=left * (sizes > 1e-12 * sizes[:, :1])[:, None])
        return Chunk._make(map(np.ascontiguousarray, chunk))

    @cached_property
    def _part(self) -> Part:
        system = self.system
        whole = NoiseParameter("noise", None, np.nan, system.W, system.V, system.S)
        model = replace(system.model, parameters=(whole,))
        return Part(model, np.arange(len(model.H)), np.arange(1))

    @cached_property
    def _prior(self) -> Floats:
        """The covariance after a restart, of the cycles and the coloured noise."""
        prior, model = self._part.prior[0].copy(), self.system.model
        for state in range(len(self.states) + self.means, model.diffuse):
            c = np.abs(model.H[:, state - 1 : state + 1][:, ::-1]).T.argmax() % len(model.H)
            changes = np.diff(self.z[~np.isnan(self.z[:, c]), c], prepend=0.0) ** 2
            noise = max(self._part.R[0, c, c], np.median(changes) if len(changes) else 0.0)
            prior[state, state] = _CYCLE_PRIOR * noise
        return prior

    @cached_property
    def _noises_are_linked(self) -> bool:
        D = self.samples.matrices.get("D", self.system.model.D[None]).any(axis=0)
        return bool(np.triu(D @ (self._part.BR[0] != 0) @ D.T, 1).any())


def _with_noise_states(chunk: Chunk, R: Floats) -> Chunk:
    """The filter takes independent noises, so those that are not become further states."""
    (count, m), n = chunk.z.shape, chunk.F.shape[1]
    chunk = _with_more_states(chunk, m)
    F, Q, G = chunk.F[chunk.move], chunk.Q[chunk.move], chunk.G[chunk.move]
    Q[:, n:, n:], chunk.H[:, :, n:] = R, np.eye(m)
    return chunk._replace(move=np.arange(count), F=F, Q=Q, G=G, r=np.zeros_like(chunk.r))


def _with_more_states(chunk: Chunk, more: int) -> Chunk:
    same, longer = (0, 0), (0, more)
    return chunk._replace(
        drive=np.pad(chunk.drive, (same, longer)),
        F=np.pad(chunk.F, (same, longer, longer)),
        Q=np.pad(chunk.Q, (same, longer, longer)),
        G=np.pad(chunk.G, (same, longer, same)),
        H=np.pad(chunk.H, (same, same, longer)),
        declared=np.pad(chunk.declared, (longer, same)),
    )


def _with_rounding(chunk: Chunk, variances: Floats) -> Chunk:
    """A reading holds this sample's rounding error, less that of the sample before."""
    for c in np.flatnonzero(variances):
        chunk = _with_more_states(chunk, 2)
        chunk.F[:-1, -1, -2], chunk.H[:, c, -2:] = 1.0, (1.0, -1.0)
        chunk.Q[:, -2, -2] = chunk.Q[-1, -1, -1] = variances[c]  # the last move is the restart
    return chunk


def split_system(system: System, samples: Samples) -> list[Subsystem]:
    """Return those that share no state, channel or noise, so that a jump stays in its own."""
    model, n = system.model, len(system.model.F)
    declared, means = len(model.states), len(model.means)
    if samples.matrices or system.S is not None:  # either may couple anything
        whole = replace(system, model=replace(model, lost_in_gaps=np.empty((n, 0))))
        return [
            Subsystem(whole, samples, np.arange(declared), np.arange(samples.z.shape[1]), means)
        ]
    E, D, G = model.E != 0, model.D != 0, (model.G != 0) & model.unknown_input
    moves = (model.F != 0) | E @ (system.W != 0) @ E.T | G @ G.T
    if system.per_second is not None:
        moves[:declared, :declared] |= system.per_second != 0
    seen = model.H.T != 0
    links = np.block([[moves, seen], [seen.T, D @ (system.V != 0) @ D.T]])
    return [
        _subsystem(system, samples, np.flatnonzero(group[:n]), np.flatnonzero(group[n:]))
        for group in linked_groups(links)
    ]


def _subsystem(system: System, samples: Samples, states: Ints, channels: Ints) -> Subsystem:
    whole = system.model
    declared = states[states < len(whole.states)]
    means = int(np.sum(states < len(whole.states) + len(whole.means))) - len(declared)
    # Without its means, as the chunks keep them through a restart.
    model = replace(whole.restricted_to(states, channels), means=())
    own = replace(system, model=model)
    if system.per_second is not None:
        own = replace(own, per_second=system.per_second[np.ix_(declared, declared)])
    if system.quantization is not None:
        own = replace(own, quantization=system.quantization[channels])
    return Subsystem(own, samples.of_channels(channels), declared, channels, means)
