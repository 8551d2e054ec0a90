"""The labels of tracks and sources, as callers give them."""

import re
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdm_core._arrays import Ints
from mdm_core._errors import BatchError

LABELS = ("track", "source")  # the fields of a batch that hold them
MAX_LABEL = 128  # characters
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_EXACT = 2**53  # past this, a float no longer tells one integer from the next


def to_labels(track: Any, field: str = "track") -> NDArray[Any]:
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
        return to_labels([track], field).reshape(())
    labels = (
        list(track) if set(map(type, track)) <= {int} else [_label(one, field) for one in track]
    )
    if all(type(label) is int and abs(label) < 2**63 for label in labels):
        return np.array(labels, dtype=np.int64)
    return np.array([_label(str(label), field) for label in labels], dtype=object)


def to_keys(given: Any, count: int, field: str) -> Ints:
    """Return an integer for each of `count` samples that stands for its label."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "UO":
        given = given.tolist()
    if isinstance(given, list) and set(map(type, given)) == {str}:  # each is checked only once
        known = {text: _key(str(_label(text, field))) for text in set(given)}
        labels = np.array([known[text] for text in given], np.int64)
    elif (labels := to_labels(given, field)).dtype == object:
        labels = to_keys(labels.ravel(), labels.size, field).reshape(labels.shape)
    if labels.ndim and len(labels) != count:
        raise BatchError(
            f"{field}: has {len(labels)} labels for {count} samples. Give one for each, or a "
            "single label, not in a list, for the whole batch."
        )
    return np.full(count, labels)


def _key(text: str) -> int:
    """Keys are stored, so this never changes. At 64 bits, no two labels share one by chance."""
    if _INTEGER.fullmatch(text) and abs(int(text)) < 2**63:
        return int(text)
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _label(label: Any, field: str) -> int | str:
    if isinstance(label, str) and 0 < len(label) <= MAX_LABEL:
        return str(label)
    if isinstance(label, int | np.integer) and not isinstance(label, bool):
        return int(label)
    if isinstance(label, float | np.floating) and abs(float(label)) <= _EXACT and label % 1 == 0:
        return int(label)
    raise BatchError(
        f"{field}: {label!r:.60} is not a label. Give an integer, or text of 1 to {MAX_LABEL} "
        "characters: one for the batch, or one for each sample."
    )
