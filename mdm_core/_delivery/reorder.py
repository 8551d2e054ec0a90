"""The buffer in which stamped samples wait for late ones, in order of time."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._delivery.arrivals import (
    CLASH,
    DUPLICATE,
    JOINS,
    NEW,
    NUMBER,
    OWN_H,
    STAMP,
    Arrivals,
)
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._jit import compiled, kernel

_MOST_AT_ONE_STAMP = 1024  # each is compared with all the others


def sort_in(both: Arrivals, batch: Arrivals) -> Arrivals:
    """Sort the buffer, which ends with the batch, and judge the samples that share a stamp."""
    held = len(both) - len(batch)
    order = np.flatnonzero(both.verdicts == NEW)
    order = order[np.argsort(both.t[order], kind="stable")]
    kept = _screen(both.labels, both.samples.z, order, held)
    batch.verdicts[:] = both.verdicts[held:]
    return both[order[:kept]]


@kernel
def _screen(labels: Any, z: Floats, order: Ints, held: int) -> int:
    """Move the samples to keep to the front of `order`, and return how many they are."""
    kept = first = 0  # `first` is where those of the present stamp begin
    for k in order:
        label = labels[k]
        if label.key[STAMP] != labels[order[first]].key[STAMP]:
            first = kept
        if k >= held and kept > first:
            label.verdict[STAMP] = _share_stamp(labels, z, order[first:kept], k)
        if label.verdict[STAMP] != NEW:
            continue
        place = kept
        while place > first and _precedes(label, labels[order[place - 1]]):
            order[place], place = order[place - 1], place - 1
        order[place], kept = k, kept + 1
    return kept


@compiled
def _precedes(label: Any, other: Any) -> bool:
    """An order within one stamp that does not depend on the order of arrival."""
    mine = label.sender, label.key[NUMBER], label.channels, label.fingerprint
    return bool(mine < (other.sender, other.key[NUMBER], other.channels, other.fingerprint))


@compiled
def _share_stamp(labels: Any, z: Floats, others: Ints, k: int) -> int:
    label, read, equal = labels[k], 0, 0
    apart = label.key[NUMBER] >= 0 or label.own & OWN_H  # may be a sample in its own right
    for j in others:
        if labels[j].fingerprint == label.fingerprint:
            return DUPLICATE
        read |= labels[j].channels
        for c in range(z.shape[1]):
            equal |= (z[j, c] == z[k, c]) << c
    if apart:
        return NEW if len(others) < _MOST_AT_ONE_STAMP else CLASH
    if not label.channels & ~read:
        return DUPLICATE if equal == label.channels else CLASH
    for c in range(z.shape[1]):
        z[k, c] = np.nan if read >> c & 1 else z[k, c]
    label.channels &= ~read
    return NEW


def merge_channels(released: Arrivals) -> Samples:
    """Return one sample for each stamp whose channels came apart.

    What leads into the sample, its u, F, G and E, is that of its first part.
    """
    parts, verdicts = released.samples, released.verdicts
    own = verdicts == NEW
    merged, joining = parts[own], np.flatnonzero(verdicts == JOINS)
    into = np.cumsum(own)[joining] - 1
    rows, channels = np.nonzero(~np.isnan(parts.z[joining]))
    source, target = (joining[rows], channels), (into[rows], channels)
    merged.z[target] = parts.z[source]
    if merged.sigma is not None and parts.sigma is not None:
        merged.sigma[target] = parts.sigma[source]
    for name in merged.matrices.keys() & {"H", "D"}:
        merged.matrices[name][target] = parts.matrices[name][source]
    return merged


def without_spare_matrices(waiting: Arrivals, model: Model) -> Arrivals:
    """Once the last sample with matrices of its own has left, the rest are plain again."""
    if not waiting.samples.matrices or waiting.labels["own"].any():
        return waiting
    plain, m = waiting.samples, len(model.H)
    z, sigma = plain.z[:, :m].copy(), None if plain.sigma is None else plain.sigma[:, :m]
    samples = replace(plain, z=z, u=plain.u[:, : model.known_inputs], matrices={}, sigma=sigma)
    return replace(waiting, samples=samples)
