"""A batch as the caller sent it, and the reply to it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from mdm_core._errors import BatchError
from mdm_core._inputs.floats import to_lists
from mdm_core._inputs.frames import plain_batch
from mdm_core._inputs.labels import LABELS, to_labels
from mdm_core._inputs.times import to_nanoseconds


@dataclass(eq=False, slots=True)
class Batch:
    """Samples as lists or arrays. Their values are checked when an estimator applies them.

    A sample's F, G, E and u lead into that sample, as in a filter's predict-then-update.
    """

    z: Any
    t: Any = None
    time_unit: str | None = None
    u: Any = None
    seq: int | None = None
    F: Any = None
    G: Any = None
    E: Any = None
    H: Any = None
    D: Any = None
    sigma: Any = None
    sender: str | None = None
    track: Any = None  # a label, text or integer, for the batch or for each sample
    scale: Any = None  # a size, for the batch or for each sample. Q and R grow with its square
    source: Any = None  # a label for what each sample saw, such as a landmark. See `thinning`

    @classmethod
    def parse(cls, document: object) -> Self:
        """Make a batch from decoded JSON."""
        if not isinstance(document, dict):
            raise BatchError('batch: must be a JSON object such as {"z": [[1.2], [1.3]]}.')
        for name in document:
            if name not in _FIELDS:
                raise BatchError(
                    f"{name!s:.60}: unknown field. Remove it, or use one of {', '.join(_FIELDS)}."
                )
        if document.get("z") is None:
            raise BatchError("z: missing. Give the measurements, one row per sample.")
        return cls(**document)

    def to_dict(self, channels: Sequence[str] | None = None) -> dict[str, Any]:
        """Return checked copies of the fields given, as plain lists, with `t` in nanoseconds.

        A data frame's columns go by name where they are named as the `channels`.
        """
        batch = plain_batch(self, channels)
        document = {name: value for name in _FIELDS if (value := getattr(batch, name)) is not None}
        for name in document.keys() - {"t", "time_unit", "seq", "sender", *LABELS} | {"z"}:
            missing = name in ("z", "sigma", "scale")
            document[name] = to_lists(getattr(batch, name), name, missing=missing)
        for name in document.keys() & LABELS:
            document[name] = to_labels(document[name], name).tolist()
        document.pop("time_unit", None)
        if batch.t is not None:
            document |= {"t": to_nanoseconds(batch.t, batch.time_unit).tolist(), "time_unit": "ns"}
        return document


_FIELDS = tuple(field.name for field in fields(Batch))


@dataclass(frozen=True, slots=True)
class Receipt:
    """What became of a batch. The first three add up to its number of samples."""

    accepted: int
    duplicates: int  # were used before
    rejected: int  # are not used; the warning samples_dropped says why
    samples: int  # the stream's total

    def to_dict(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in self.__match_args__}  # asdict is slow


@dataclass(frozen=True, slots=True)
class Counters:
    """What became of all of a stream's samples."""

    samples: int
    duplicates: int
    late: int  # rejected, for any cause
    missed: int  # numbers or periods jumped over
    outliers: int  # readings among `samples` that the estimate leaves out
    time_jumps: int
    next_seq: int
    last_time_ns: int | None

    def to_dict(self) -> dict[str, int | None]:
        return asdict(self)
