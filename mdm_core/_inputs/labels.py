"""Tracks' labels, as callers give them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core._errors import BatchError

MAX_LABEL = 128  # characters; a stream stores the label of each live track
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
