"""The sums behind `moments`. A stream that does not ask for them has none.

The samples are cut into blocks, and the state is annihilated from each. Every draw of noise in a
block then has a residue that best recovers it, r = Σ a·draw. Cumulants add, so the k-th of r is
Σ aᵏ κₖ, and the sums of rᵏ and aᵏ give a small linear system for the sources' κₖ.
"""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from mdm_core._arrays import Bools, Fields, Floats, Ints, fill_from, transposed
from mdm_core._cancel import checkpoint
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._steps.parts import Part
from mdm_core._steps.steps import Steps
from mdm_core._sums.monitor.sources import Draws, source_parameters
from mdm_core._sums.windowed.stacking import (
    annihilators,
    present_rows,
    stack_readings,
    window_kinds,
)

MAX_SOURCES = 24  # of one coupled part, whose sums then take 0.8 MB
GROUPS = 32  # to which the blocks are dealt in turn. Blocks share no noise, so nor do groups.
# Where the residues' characteristic function is kept. The first gives their scale, and the second
# their tails. Unlike powers, it has a finite variance whatever the tails are.
FREQUENCIES = np.array([0.5, 1.5])
SHARE_BINS, _BINS, _BIN_WIDTH = 32, 25, 0.5
# A block costs its size cubed. 64 samples show a level's w down to q/r of about 0.001.
_MOST_SAMPLES, _MOST_READINGS, _MOST_DRAWS = 64, 128, 384
_MOST_GROWTH = 1e4  # of an unstable state over a block, all of which must cancel
_CHUNK_ENTRIES = 500_000


class ShapeSums:
    """For s sources. The first axis of length s is the source that the residues recover."""

    def __init__(self, part: Part, decay: float) -> None:
        self._part, self._decay = part, decay
        self.sources, m = source_parameters(part.model), len(part.channels)
        s = len(self.sources) * (len(self.sources) <= MAX_SOURCES)
        self.powers = np.zeros((GROUPS, s, 5))  # Σ r⁰ to Σ r⁴
        self.waves = np.zeros((GROUPS, s, len(FREQUENCIES)), complex)  # Σ exp(iθr)
        self.shares = np.zeros((GROUPS, s, s, 3))  # Σ a², Σ a³ and Σ a⁴ of each source
        self.sizes = np.zeros((s, s, SHARE_BINS))  # each source's part of the variance, by |a|σ
        self.histogram = np.zeros((s, _BINS))  # of r
        self.left_out = np.zeros((m, 2), np.int64)  # readings that the gate took, and the latest
        self._blocks, self._alpha = np.zeros((), np.int64), np.zeros(len(part.known))
        self._open: Samples | None = None  # the block that is being filled

    def add(self, samples: Samples, rejected: Bools, first: int, alpha: Floats) -> None:
        """Take in samples as the gate left them. A block goes by the `alpha` at its end."""
        for c, column in enumerate(rejected.T[: len(self.left_out)]):
            if len(rows := np.flatnonzero(column)):
                self.left_out[c] = self.left_out[c, 0] + len(rows), first + rows[-1]
        if not self.histogram.size or not len(samples):
            return
        model, fresh = self._part.model, len(samples)
        samples = join_samples(self._open, samples, model) if self._open else samples
        restarts = np.isnan(samples.interval)
        restarts[0] = True
        # Sample k opens a block if it is a whole number of blocks past the latest restart.
        k = np.arange(len(samples))
        age = k - np.maximum.accumulate(k * restarts)
        starts = np.flatnonzero(age % _block_length(model) == 0)
        for sums in self._fading().values():
            sums *= self._decay**fresh
        self._alpha[:] = alpha
        self._sum_up(samples, starts)
        self._open = samples[k[starts[-1] :]]  # a copy: the caller reuses its arrays

    def closed(self) -> Self:
        """Return a copy that holds the open block too."""
        twin = self.copy()
        if self._open:
            twin._sum_up(self._open, np.array([0, len(self._open)]))
        return twin

    def _sum_up(self, samples: Samples, edges: Ints) -> None:
        if len(edges) < 2:
            return
        total, samples = len(samples), samples[: edges[-1]]
        # No state keeps its prior, or the noise of one block would show in the next.
        steps = self._part.steps(samples)._replace(diffuse=len(self._part.model.F))
        draws = Draws(self._part.model, samples, steps, self._alpha)
        group = (self._blocks + np.arange(len(edges) - 1)) % GROUPS
        fade = self._decay ** (total - edges[1:])
        self._blocks += len(group)
        cuts = np.flatnonzero(draws.misfit | steps.restart)
        pieces = np.union1d(edges, cuts)
        for length, starts in _by_length(pieces, self._part.model):
            block = np.searchsorted(edges, starts, side="right") - 1
            self._add_blocks(steps, draws, starts, length, group[block], fade[block])

    def _add_blocks(
        self, steps: Steps, draws: Draws, starts: Ints, length: int, group: Ints, fade: Floats
    ) -> None:
        examples, kind = window_kinds(steps, starts, length)
        effect, repeats, owner, variance = draws.in_blocks(examples, length)
        rows = _whitened(steps, examples, length, effect, repeats * variance)
        seen = np.nan_to_num(rows @ effect, posinf=0, neginf=0)
        size = np.linalg.norm(seen, axis=1)  # a draw's share in its own residue
        real = size > 1e-9 * np.linalg.norm(np.abs(rows) @ np.abs(effect), axis=1)
        recover = transposed(seen) * np.where(real, 1 / size, 0.0)[:, :, None]  # unit variance
        a = recover @ seen
        r = (recover[kind] @ (rows[kind] @ stack_readings(steps, starts, length)[..., None]))[
            ..., 0
        ]
        member = owner[:, None] == self.sources
        # A residue's weight is its own share of the fourth cumulant, beside the block's best.
        own = np.where(real, size, 0.0)[:, :, None] * member
        weight = transposed(np.nan_to_num(own / own.max(axis=1, keepdims=True)) ** 4)
        counted, squares = repeats[:, :, None] * member, a * a
        shares = [weight @ power @ counted for power in (squares, squares * a, squares * squares)]
        np.add.at(self.shares, group, np.stack(shares, -1)[kind] * fade[:, None, None, None])
        faded = weight[kind] * fade[:, None, None]
        np.add.at(self.powers, group, faded @ np.polynomial.polynomial.polyvander(r, 4))
        np.add.at(self.waves, group, faded @ np.exp(1j * r[:, :, None] * FREQUENCIES))
        source = member.argmax(axis=1)
        bins = np.clip(np.rint(r / _BIN_WIDTH) + _BINS // 2, 0, _BINS - 1).astype(np.int64)
        _tally(self.histogram, source * _BINS + bins, faded.sum(axis=1))
        mass = weight.sum(axis=1) * np.bincount(kind, fade)[:, None]
        bins = np.minimum(np.abs(a) * (SHARE_BINS * np.sqrt(variance)), SHARE_BINS - 1)
        pair = (source[:, None] * len(self.sources) + source) * SHARE_BINS
        squares *= mass[:, :, None] * (repeats * variance)[:, None]
        _tally(self.sizes, pair + bins.astype(np.int64), squares)

    def _fading(self) -> Fields:
        return {n: getattr(self, n) for n in ("powers", "waves", "shares", "sizes", "histogram")}

    def _arrays(self) -> Fields:
        lasting = {"left_out": self.left_out, "blocks": self._blocks, "alpha": self._alpha}
        return self._fading() | lasting

    def fields(self) -> Fields:
        return self._arrays() | ({"open": self._open.fields()} if self._open else {})

    def restore(self, stored: Fields) -> None:
        fill_from(stored, self._arrays())
        self._open = Samples.from_fields(stored["open"]) if "open" in stored else None

    def copy(self) -> Self:
        twin = copy.copy(self)
        vars(twin).update({n: a.copy() for n, a in vars(self).items() if type(a) is np.ndarray})
        return twin


def _block_length(model: Model) -> int:
    w, v = (np.count_nonzero(B.any(axis=(0, 1))) for B in (model.BQ, model.BR))
    poles = np.linalg.eigvals(model.F)
    rate = poles.real.max() * (model.dt or 0.0) if model.continuous else np.log(abs(poles).max())
    stable = np.log(_MOST_GROWTH) / max(rate, 1e-9)
    limits = _MOST_SAMPLES, _MOST_READINGS / len(model.H), _MOST_DRAWS / (2 * w + v), stable
    return max(int(min(limits)), 4)


def _by_length(edges: Ints, model: Model) -> Iterator[tuple[int, Ints]]:
    """Yield the pieces between the edges, as many of one length at once as memory allows."""
    lengths, width = np.diff(edges), 2 * model.joint.any(axis=(0, 1)).sum() + len(model.H)
    for length in np.unique(lengths).tolist():
        starts, size = edges[:-1][lengths == length], _CHUNK_ENTRIES // (length * width) ** 2 + 1
        for at in range(0, len(starts), size):
            checkpoint()
            yield length, starts[at : at + size]


def _whitened(steps: Steps, starts: Ints, length: int, effect: Floats, variance: Floats) -> Floats:
    """(W, d, d), rows that turn readings into uncorrelated residues of unit variance, or zero."""
    root = np.nan_to_num(effect * np.sqrt(variance)[:, None], posinf=0, neginf=0)
    # Each channel in its own deviations, whatever its unit.
    size = np.linalg.norm(root, axis=2).reshape(len(starts), length, -1).max(axis=1)
    unit = np.tile(1 / np.where(size > 0, size, 1.0), length)[:, :, None]
    rows = annihilators(steps, starts, length, present_rows(steps, starts, length), unit)
    noise = rows @ root
    variances, axes = np.linalg.eigh(noise @ transposed(noise))
    # Round-off is left of the decomposition, and of noise that the annihilator has cancelled.
    real = variances > np.maximum(1e-13 * variances[:, -1:], 1e-22)
    return transposed(axes) * np.where(real, np.abs(variances) ** -0.5, 0.0)[:, :, None] @ rows


def _tally(counts: Floats, index: Ints, weights: Floats) -> None:
    counts += np.bincount(index.ravel(), weights.ravel(), counts.size).reshape(counts.shape)
