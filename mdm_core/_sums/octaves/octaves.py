"""One channel's octave sums. They need no weights, so any model can be fitted to them later."""

import math
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Copyable, Fields, Floats, Ints, fill_from
from mdm_core._inputs.catalogue import PRESETS, highest_order
from mdm_core._sums.octaves.blocks import Blocks, add_readings, new_blocks
from mdm_core._sums.octaves.grid import SLOT_GRID, is_uneven, mean_period, to_slots

_FIRST_TIERS = 14  # allocated at once, so that the stored size stays put for 16,384 samples
_MEMORY = 4  # half-lives that a residue may span; a longer one tells of noise that is forgotten
_STORED_AS = ("levels", "means", "ends", "squares", "counts", "readings")  # the fields of Blocks


class Curve(NamedTuple):
    """The mean square residues of one order, at the J octaves that have any."""

    order: int
    octave: Ints  # (J,), rising
    variance: Floats  # (J,)
    residues: Floats  # (J,), behind it; with a half-life, as many as would be as precise
    stride: Floats  # (J,), slots from one residue to the next
    excess: Floats  # (J,), the share that bridged gaps add to the part of white noise

    @property
    def m(self) -> Floats:
        """(J,): the slots in a block."""
        return np.ldexp(1.0, self.octave)

    def shortest(self, count: int) -> "Curve":
        return Curve._make([self.order, *(part[:count] for part in self[1:])])


class Octaves(Copyable):
    def __init__(self, preset: str, decay: float = 1.0, dt: float | None = None) -> None:
        self.clock = PRESETS[preset].clock
        self._decay, self._dt = float(decay), float(dt or math.nan)
        self._memory = _MEMORY * math.log(0.5) / math.log(decay) if decay < 1 else math.inf
        self._grid = np.zeros(1, SLOT_GRID)
        self._blocks = new_blocks(_FIRST_TIERS, highest_order(preset) + 1, self.clock)

    def add(self, z: Floats, interval: Floats) -> None:
        """Take in samples: z is NaN where missing, and the interval before it NaN at a restart."""
        slots, values = np.empty(len(z), np.int64), np.empty(len(z))
        z, interval = np.ascontiguousarray(z), np.ascontiguousarray(interval)  # or compile anew
        count, highest, discard = to_slots(
            self._grid, z, interval, self._dt, self._decay, slots, values
        )
        if discard:
            self._blocks = self._empty_blocks(_FIRST_TIERS)
        tiers = int(min(highest, self._memory)).bit_length()
        if tiers > len(self._blocks.tiers):
            self._fill(self._arrays(), tiers)
        add_readings(self._blocks, slots[:count], values[:count], self._decay)

    @property
    def readings(self) -> int:
        return int(self._grid["readings"][0])

    @property
    def period(self) -> float:
        """The mean time from one slot to the next. NaN before there is one."""
        return mean_period(self._grid[0])

    @property
    def span(self) -> float:
        """The number of samples that the sums stand for."""
        return min(float(self._grid["intervals"][0] + 1), self._memory)

    @property
    def unbroken(self) -> bool:
        """Whether most of those samples came after the latest restart."""
        return bool(2 * self._grid["slot"][0] > self.span)

    @property
    def uneven(self) -> bool:
        """Whether the stamps are so uneven that the sums mean nothing."""
        return is_uneven(self._grid[0])

    def curve(self, order: int) -> Curve:
        """For a clock, order 1 holds second differences of the phase, for its Allan variance."""
        blocks = self._blocks
        length = 2.0 ** np.arange(len(blocks.counts))
        weight = blocks.counts[:, order - 1]
        (octave,) = np.nonzero((weight > 0.5) & ((order + 1) * length <= self._memory))
        stride = np.maximum(length[octave] / (4 if order == 1 and not self.clock else 2), 1)
        weight, fade = weight[octave], self._decay**stride
        # (Σ w)² / Σ w² for weights that fade geometrically and sum to `weight`.
        count = weight * (1 + fade) / np.maximum(2 - weight * (1 - fade), 1)
        excess = np.append(0.0, blocks.tiers["excesses"])[octave]
        excess /= np.maximum(blocks.counts[octave, 1], 1e-300)
        variance = blocks.squares[octave, order - 1] / weight
        return Curve(order, octave, variance, np.maximum(count, 1), stride, excess)

    def kurtosis(self) -> float:
        """The excess kurtosis of white noise that would give that of the second differences."""
        blocks = self._blocks
        fourth, squares = blocks.first["fourth"][0], blocks.squares[0, 1]
        # The weights 1, −2, 1 pass on Σa⁴ / (Σa²)² = 1/2 of the kurtosis.
        return float(2 * (fourth * blocks.counts[0, 1] / squares**2 - 3)) if squares**2 > 0 else 0.0

    def latest_means(self, at_least: int) -> tuple[Floats, Floats]:
        """Return the edges, in slots, and the means of a few blocks that cover the record.

        They reach back to the latest restart or long gap, or as far as the half-life remembers.
        """
        tiers, means = self._blocks.tiers, self._blocks.means
        held = np.minimum(tiers["held"].astype(np.int64), means.shape[1])
        (deep,) = np.nonzero(
            (held >= at_least) & (held * 2.0 ** np.arange(len(held)) <= self._memory)
        )
        if not len(deep):
            return np.zeros(1), np.zeros(0)
        top = int(deep[-1])
        last = int(tiers["next"][top])
        edges = [number << top for number in range(last - held[top], last + 1)]
        values = means[top, : held[top]][::-1].tolist()
        for j in range(top - 1, max(top - 4, -1), -1):  # blocks that still wait for their pair
            if held[j] and int(tiers["next"][j]) << j == edges[-1] + (1 << j):
                edges.append(edges[-1] + (1 << j))
                values.append(means[j, 0])
        return np.array(edges, np.float64), np.array(values)

    def fields(self) -> Fields:
        arrays = {"grid": self._grid, **self._arrays()}
        return {name: array for name, array in arrays.items() if array.size}

    def restore(self, stored: Fields) -> None:
        """Go on from stored sums. Without any, they start here."""
        fill_from(stored, {"grid": self._grid})
        self._fill(stored, max(len(stored.get("levels", ())), _FIRST_TIERS))

    def _arrays(self) -> Fields:
        return dict(zip(_STORED_AS, self._blocks, strict=True))

    def _fill(self, stored: Fields, tiers: int) -> None:
        if tiers != len(self._blocks.tiers):
            self._blocks = self._empty_blocks(tiers)
        fill_from(stored, self._arrays())

    def _empty_blocks(self, tiers: int) -> Blocks:
        return new_blocks(tiers, self._blocks.squares.shape[1], self.clock)
