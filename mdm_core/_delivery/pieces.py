"""Tracks as pieces: the rows of one track, side by side and in order of time.

The state restarts with each piece, and that is all that the rest of the core sees of tracks.
"""

from dataclasses import replace

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._delivery.arrivals import CLASH, DUPLICATE, NEW, NUMBER, OWN_H, Arrivals
from mdm_core._delivery.clock import MOST_PERIODS
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples


def whole_tracks(record: Arrivals, model: Model) -> tuple[Samples, Ints]:
    """Return a record's tracks in the order in which they began, and each sample's row.

    Rows that repeat a track's stamp are left out, and get their verdict.
    """
    assert record.track is not None
    rows = np.flatnonzero(record.verdicts == NEW)
    rows = rows[np.argsort(record.track[rows], kind="stable")]
    begins = starts_of(record.track[rows])
    rows = rows[np.argsort(rows[begins][np.cumsum(begins) - 1], kind="stable")]
    track, t = np.cumsum(starts_of(record.track[rows])) - 1, record.t[rows]
    if record.stamped and ((t[1:] <= t[:-1]) & (track[1:] == track[:-1])).any():
        rows, track = _in_order_of_time(record, rows, track)
    samples = replace(record.samples[rows], track=track)
    samples.interval = intervals(
        samples, record.t[rows] if record.stamped else None, starts_of(track), model
    )
    return samples, rows


def starts_of(labels: Ints) -> Bools:
    """Where each run of equal labels begins."""
    begins = np.ones(len(labels), dtype=bool)
    begins[1:] = labels[1:] != labels[:-1]
    return begins


def intervals(samples: Samples, t: Ints | None, begins: Bools, model: Model) -> Floats:
    """Return each sample's interval, by the rules of `clock`, and NaN where a piece begins."""
    if t is None:
        return np.where(begins, np.nan, (model.dt or 1.0) if model.continuous else 1.0)
    elapsed = np.diff(t, prepend=t[:1]).view(np.uint64)  # two stamps may be over 2⁶³ ns apart
    seconds = np.where(begins, np.nan, elapsed / 1e9)
    if model.continuous:
        return seconds
    periods = np.sign(seconds)
    if model.dt and "F" not in samples.matrices:
        periods = np.clip(np.rint(seconds / model.dt), periods, MOST_PERIODS)
    # A sample that is missed takes its input and its matrices with it.
    driven = model.G.size > 0 or bool(samples.matrices.keys() & {"G", "E"})
    return np.where(driven & (periods > 1), np.nan, periods)


def _in_order_of_time(record: Arrivals, rows: Ints, track: Ints) -> tuple[Ints, Ints]:
    """Sort each track's rows. A label that went over the same time twice stands for two tracks."""
    t, prints = record.t[rows], record.labels["fingerprint"][rows]
    order = np.lexsort((prints, t, track))
    again = order[~(starts_of(track[order]) | starts_of(t[order]) | starts_of(prints[order]))]
    record.verdicts[rows[again]] = DUPLICATE
    rows, track, t = (np.delete(column, again) for column in (rows, track, t))

    channels, falls = record.labels["channels"][rows], np.diff(t, prepend=t[:1]) < 0
    stretch = np.cumsum(falls, dtype=np.int64)
    order, clashes = _clashes(track, t, channels)
    reused = track[order[clashes & starts_of(stretch[order])]]
    if len(reused):
        track = np.cumsum(starts_of(track) | (falls & np.isin(track, reused))) - 1
        order, clashes = _clashes(track, t, channels)
    rows = rows[order]
    # With a number, or its own H, it is a second sample at that instant.
    clashes &= (record.labels["key"][rows, NUMBER] < 0) & (record.labels["own"][rows] & OWN_H == 0)
    record.verdicts[rows[clashes]] = CLASH
    return rows[~clashes], track[order][~clashes]


def _clashes(track: Ints, t: Ints, channels: Ints) -> tuple[Ints, Bools]:
    """Return the order of time, and which rows in it read a channel that their stamp has read."""
    order = np.lexsort((t, track))
    shared = ~(starts_of(track[order]) | starts_of(t[order]))
    return order, shared & (channels[order] & np.roll(channels[order], 1) != 0)
