"""The sums behind `moments`. A stream that does not ask for them has none.

The samples are cut into blocks, and the state is annihilated from each. Every draw of noise in a
block then has a residue that best recovers it, r = Σ a·draw. Cumulants add, so the k-th of r is
Σ aᵏ κₖ, and the sums of rᵏ and aᵏ give a small linear system for the sources' κₖ.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from mdm_core._arrays import Bools, Copyable, Fields, Floats, Ints, fill_from, transposed
from mdm_core._cancel import checkpoint
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.monitor.sources import Draws, Recovery, source_parameters
from mdm_core._sums.windowed.stacking import stack_readings, window_kinds

MAX_SOURCES = 24  # of one coupled part, whose sums then take 0.8 MB
GROUPS = 32  # to which the blocks are dealt in turn. Blocks share no noise, so nor do groups.
# Where the residues' characteristic function is kept. The first gives their scale, and the second
# their tails. Unlike powers, it has a finite variance whatever the tails are.
FREQUENCIES = np.array([0.5, 1.5])
SHARE_BINS, _BINS, _BIN_WIDTH = 32, 25, 0.5
# A block costs its size cubed. 64 readings show a level's w down to q/r of about 0.001.
_MOST_READINGS, _MOST_DRAWS = 64, 384
_MOST_GROWTH = 1e4  # of an unstable state over a block, all of which must cancel
_CHUNK_ENTRIES = 200_000


class ShapeSums(Copyable):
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
        samples = join_samples([self._open, samples], model) if self._open else samples
        restarts = np.isnan(samples.interval)
        restarts[0] = True
        # Sample k opens a block if it is a whole number of blocks past the latest restart.
        k = np.arange(len(samples))
        age = k - np.maximum.accumulate(k * restarts)
        starts = np.flatnonzero(age % _block_length(model) == 0)
        for sums in self._fading().values():
            sums *= self._decay**fresh
        self._alpha[:] = np.nan_to_num(alpha, posinf=0, neginf=0)  # without weights, no residues
        self._sum_up(samples, starts)
        self._open = samples[k[starts[-1] :]]  # a copy: the caller reuses its arrays

    def closed(self) -> Self:
        """Return a copy that holds the open block too."""
        twin = self.copy()
        if self._open:
            twin._sum_up(self._open, np.array([0, len(self._open)]))
        return twin

    def _sum_up(self, samples: Samples, edges: Ints) -> None:
        """Add the blocks between these edges."""
        if len(edges) < 2:
            return
        model, fade = self._part.model, np.float_power(self._decay, len(samples) - edges[1:])
        samples, group = samples[: edges[-1]], (self._blocks + np.arange(len(fade))) % GROUPS
        self._blocks += len(group)
        # No state keeps its prior, or the noise of one block would show in the next.
        steps = self._part.steps(samples)._replace(diffuse=len(model.F))
        draws = Draws(model, samples, steps, self._alpha)
        pieces = np.union1d(edges, np.flatnonzero(draws.misfit | steps.restart))
        for length, examples, kind, starts in _alike(steps, pieces, draws.per_sample):
            recovery = draws.recovery(examples, length)
            if not len(recovery.owner):  # with S, v is drawn in the step that leads into a sample
                continue
            rows = recovery.rows if len(examples) == 1 else recovery.rows[kind]
            residues = (rows @ stack_readings(steps, starts, length)[:, :, None])[:, :, 0]
            block = np.searchsorted(edges, starts, side="right") - 1
            self._add_blocks(recovery, kind, residues, group[block], fade[block])

    def _add_blocks(
        self, found: Recovery, kind: Ints, r: Floats, group: Ints, fade: Floats
    ) -> None:
        a, member = found.shares, found.owner[:, None] == self.sources
        # A residue's weight is its own draw's part of its fourth cumulant, beside the block's best.
        own = a.diagonal(axis1=1, axis2=2)[:, :, None] * member
        weight = transposed(np.nan_to_num(own / own.max(axis=1, keepdims=True)) ** 4)
        counted, squares = found.repeats[:, :, None] * member, a * a
        shares = [weight @ power @ counted for power in (squares, squares * a, squares * squares)]
        np.add.at(self.shares, group, np.stack(shares, -1)[kind] * fade[:, None, None, None])
        faded = weight[kind] * fade[:, None, None]
        np.add.at(self.powers, group, faded @ np.polynomial.polynomial.polyvander(r, 4))
        np.add.at(self.waves, group, faded @ np.exp(1j * r[:, :, None] * FREQUENCIES))
        source = member.argmax(axis=1)
        bins = np.clip(np.rint(r / _BIN_WIDTH) + _BINS // 2, 0, _BINS - 1).astype(np.int64)
        _count_in(self.histogram, source * _BINS + bins, faded.sum(axis=1))
        squares *= found.variance
        bins = np.minimum(np.sqrt(squares) * SHARE_BINS, SHARE_BINS - 1).astype(np.int64)
        bins += (source[:, None] * len(self.sources) + source) * SHARE_BINS
        squares *= (weight.sum(axis=1) * np.bincount(kind, fade)[:, None])[:, :, None]
        _count_in(self.sizes, bins, squares * found.repeats[:, None])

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


def _block_length(model: Model) -> int:
    w, v = (np.count_nonzero(B.any(axis=(0, 1))) for B in (model.BQ, model.BR))
    poles = np.linalg.eigvals(model.F)
    rate = poles.real.max() * (model.dt or 0.0) if model.continuous else np.log(abs(poles).max())
    stable = np.log(_MOST_GROWTH) / max(rate, 1e-9)
    limits = _MOST_READINGS / len(model.H), _MOST_DRAWS / (2 * w + v), stable
    # The first state takes up some samples, and leaves nothing of a block that is no longer.
    return max(int(min(limits)), min(-(-len(model.F) // len(model.H)) + 4, _MOST_READINGS))


def _alike(steps: Steps, edges: Ints, draws: int) -> Iterator[tuple[int, Ints, Ints, Ints]]:
    """Yield the pieces between the edges, as many kinds of one length at once as memory allows.

    Yields:
        The length, the start of one piece of each kind, and each piece's kind and start.
    """
    lengths = np.diff(edges)
    for length in np.unique(lengths).tolist():
        starts = edges[:-1][lengths == length]
        examples, kind = window_kinds(steps, starts, length)
        size = _CHUNK_ENTRIES // (length * max(draws, steps.z.shape[1])) ** 2 + 1
        for first in range(0, len(examples), size):
            checkpoint()
            chosen = (kind >= first) & (kind < first + size)
            yield length, examples[first : first + size], kind[chosen] - first, starts[chosen]


def _count_in(counts: Floats, index: Ints, weights: Floats) -> None:
    counts += np.bincount(index.ravel(), weights.ravel(), counts.size).reshape(counts.shape)
