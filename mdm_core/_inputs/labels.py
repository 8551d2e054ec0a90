"""Tracks' labels, as callers give them."""

import re
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core._arrays import Ints
from mdm_core._errors import BatchError

MAX_LABEL = 128  # characters
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_EXACT = 2**53  # past this, a float no longer tells one integer from the next


def to_labels(track: Any) -> NDArray[Any]:
    """Return one label, or one for each sample, as an array of integers or else of `str` objects.

    A whole float is an integer, as tables of numbers hold it. 7 and "7" are one track, since a
    gateway's tags are always text.
    """
    if isinstance(track, np.ndarray) and track.ndim < 2:
        if track.dtype.kind == "i":
            return track.astype(np.int64, copy=False)
        if track.dtype.kind == "f" and ((abs(track) <= _EXACT) & (track == track.round())).all():
            return track.astype(np.int64)
        track = track.tolist()
    if not isinstance(track, list | tuple | range):
        return to_labels([track]).reshape(())
    labels = list(track) if set(map(type, track)) <= {int} else list(map(_label, track))
    if all(type(label) is int and abs(label) < 2**63 for label in labels):
        return np.array(labels, dtype=np.int64)
    return np.array([_label(str(label)) for label in labels], dtype=object)


def to_keys(track: Any, count: int) -> Ints:
    """Return an integer for each of `count` samples that stands for its label."""
    if isinstance(track, np.ndarray) and track.dtype.kind in "UO" and track.ndim == 1:
        track = track.tolist()
    text = isinstance(track, list) and set(map(type, track)) == {str}
    labels = track if text else to_labels(track)
    if text or labels.dtype == object:
        shape, each = (len(labels),) if text else labels.shape, labels if text else labels.flat[:]
        known = {label: _key(str(_label(label))) for label in set(each)}
        labels = np.array([known[label] for label in each], np.int64).reshape(shape)
    if labels.ndim and len(labels) != count:
        raise BatchError(
            f"track: has {len(labels)} labels for {count} samples. Give one for each, or a "
            "single label, not in a list, for the whole batch."
        )
    return np.full(count, labels)


def _key(text: str) -> int:
    """Keys are stored, so this never changes. At 64 bits, no two labels share one by chance."""
    if _INTEGER.fullmatch(text) and abs(int(text)) < 2**63:
        return int(text)
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _label(label: Any) -> int | str:
    if isinstance(label, str) and 0 < len(label) <= MAX_LABEL:
        return str(label)
    if isinstance(label, int | np.integer) and not isinstance(label, bool):
        return int(label)
    if isinstance(label, float | np.floating) and abs(label) <= _EXACT and label == int(label):
        return int(label)
    raise BatchError(
        f"track: {label!r:.60} is not a label. Give an integer, or text of 1 to {MAX_LABEL} "
        "characters: one for the batch, or one for each sample."
    )
