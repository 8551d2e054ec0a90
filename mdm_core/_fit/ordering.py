"""Put a record in order, without shuffling together what a clock has stamped twice."""

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._delivery.arrivals import LATE, NUMBER, Arrivals, joined
from mdm_core._inputs.model import Model

_FEW = 16  # rows, fewer than which may be a logger's glitch
# Rows of one signal differ by about its usual step, and by clearly less than unrelated rows do.
_LIKE_USUAL, _UNLIKE_UNRELATED = 1.2, 0.7


class Order:
    """Watches whether batches come in order, in constant memory."""

    def __init__(self, lateness: float) -> None:
        self._lateness_ns, self._newest, self._next = lateness * 1e9, -(2**63), (0, 0)

    def allows(self, batch: Arrivals) -> bool:
        if batch.track is not None:  # any of them may go on at the record's end
            return False
        if batch.stamped:
            newest = np.maximum(np.maximum.accumulate(batch.t), self._newest)
            self._newest = newest[-1]
            return bool((newest - batch.t).view(np.uint64).max() <= self._lateness_ns)
        (sender, seq), expected = _numbering(batch), self._next
        self._next = sender, seq + len(batch)
        return seq < 0 or sender != expected[0] or seq >= expected[1]

    def lost_some(self, placed: Arrivals) -> bool:
        """Whether the timeline found samples late all the same."""
        return bool((placed.verdicts == LATE).any())


def _numbering(batch: Arrivals) -> tuple[int, int]:
    return int(batch.labels["sender"][0]), batch.seq


def by_number(batches: list[Arrivals]) -> list[Arrivals]:
    """Sort each sender's batches, unless a number has two readings, which shows a restart."""
    if len(batches) == 1 or any(_numbering(batch)[1] < 0 for batch in batches):
        return batches
    rows = np.concatenate(
        [
            np.c_[one.labels["sender"], one.labels["key"][:, NUMBER], one.labels["fingerprint"]]
            for one in batches
        ]
    )
    distinct = np.unique(rows, axis=0)
    if (distinct[1:, :2] == distinct[:-1, :2]).all(axis=1).any():
        return batches
    rank = {sender: k for k, sender in enumerate(dict.fromkeys(_numbering(b)[0] for b in batches))}
    return sorted(batches, key=lambda batch: (rank[_numbering(batch)[0]], _numbering(batch)[1]))


def recordings(batches: list[Arrivals], model: Model) -> list[Arrivals]:
    """Cut stamped rows wherever the clock starts over, as it does in logs that were appended."""
    whole = joined(batches, model)
    falls = _falls(whole.t)
    anew = np.zeros(len(falls) + 1, dtype=bool)
    if len(falls):
        piece = np.searchsorted(falls, np.arange(len(whole)), side="right")
        for z in whole.samples.z.T:
            read = ~np.isnan(z)
            anew |= _repeats_time(whole.t[read], z[read], piece[read], len(anew))
    cuts = falls[anew[1:]].tolist()
    return [whole[start:stop] for start, stop in zip([0, *cuts], [*cuts, None], strict=True)]


def _falls(t: Ints) -> Ints:
    """Return where the stamps go back for good, and not just for a row or two."""
    falls = np.flatnonzero(t[1:] < t[:-1]) + 1
    for k in range(1, _FEW):
        falls = falls[t[np.minimum(falls + k, len(t) - 1)] < t[np.maximum(falls - 1 - k, 0)]]
    return falls


def _repeats_time(t: Ints, z: Floats, piece: Ints, pieces: int) -> Bools:
    """Return which pieces of one channel are another recording of the time of earlier pieces.

    Once sorted, their rows alternate with those others. So do the rows of two gateways that share
    a sensor, but these follow one signal, and never have the same stamp.
    """
    if len(z) < 2 * _FEW:
        return np.zeros(pieces, dtype=bool)
    usual_step = np.abs(np.diff(z))[piece[1:] == piece[:-1]].sum() / len(z)
    unrelated_step = np.sqrt(2) * np.abs(z - z.mean()).mean()
    order = np.argsort(t, kind="stable")
    order = order[np.r_[True, (np.diff(t[order]) != 0) | (np.diff(z[order]) != 0)]]
    t, z, piece = t[order], z[order], piece[order]
    alone = np.flatnonzero((piece[1:-1] != piece[:-2]) & (piece[1:-1] != piece[2:])) + 1
    latest = np.maximum(piece[alone], piece[alone - 1])
    count = np.bincount(latest, minlength=pieces)
    clashes = np.bincount(latest, t[alone] == t[alone - 1], pieces)
    step = np.bincount(latest, np.abs(z[alone] - z[alone - 1]), pieces) / np.maximum(count, 1)
    close = step <= min(_LIKE_USUAL * usual_step, _UNLIKE_UNRELATED * unrelated_step)
    one_signal = close & (clashes < _FEW)
    return (count >= _FEW) & ~one_signal
