"""From a body to batches, whatever its format. These functions may run in a helper process."""

import io
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdm_core import Batch, BatchError, MdmError, Spec
from service.api import limits
from service.api.schemas.queries import TableQuery
from service.readers.table import Table, TableOptions, spec_for
from service.readers.wire.errors import BodyError, TooLargeError
from service.readers.wire.json_text import read_json, read_json_batch

TABLE_TYPES = frozenset(
    ("text/csv", "text/tab-separated-values", "application/csv", "application/vnd.ms-excel")
)

_LONG_BATCH_BYTES = 4096  # from here arrays repay the check that they need
# Room for blank lines and comments, in the count that refuses a table before it is read.
_LINES_PER_SAMPLE, _SPARE_LINES = 3, 1000


class ReadTable(NamedTuple):
    spec: Spec  # with what the columns add to it
    batch: Batch
    notes: list[str]  # what had to be assumed


def json_batch(body: bytes, max_samples: int) -> Batch:
    batch = within_limit(read_json_batch(body), max_samples)
    return _compact(batch) if len(body) > _LONG_BATCH_BYTES else batch


def json_batches(body: bytes, max_samples: int) -> dict[str, Batch | MdmError]:
    """Read `{"streams": {id: batch}}`. A malformed batch fails its own stream only."""
    (streams,) = members(read_json(body), "streams")
    if not isinstance(streams, dict):
        raise BatchError('streams: must be an object of batches, such as {"a": {"z": [1.2]}}.')
    if len(streams) > limits.STREAMS_PER_REQUEST:
        raise TooLargeError(
            f"streams: {len(streams):,} are past the limit of {limits.STREAMS_PER_REQUEST:,} in a "
            "request. Send several requests."
        )
    batches: dict[str, Batch | MdmError] = {}
    are_long = len(body) > _LONG_BATCH_BYTES * len(streams)
    for stream_id, document in streams.items():
        try:
            batch = within_limit(Batch.parse(document), max_samples)
            batches[stream_id] = _compact(batch) if are_long else batch
        except MdmError as error:
            batches[stream_id] = error
    return batches


def json_spec(body: bytes) -> Spec:
    return Spec.parse(read_json(body))


def table(body: bytes, query: TableQuery, spec: Spec, max_samples: int) -> ReadTable:
    if (lines := body.count(b"\n")) > _LINES_PER_SAMPLE * max_samples + _SPARE_LINES:
        raise _too_many(f"{lines:,} lines", max_samples)
    given = query.model_dump(include=set(TableQuery.model_fields), exclude_none=True)
    for name in given.keys() & {"columns", "inputs", "missing"}:
        given[name] = tuple(part.strip() for part in given[name].split(","))
    reader = Table(io.BytesIO(body), TableOptions(**given), spec, gunzip=False)
    batch = within_limit(reader.read(), max_samples)
    return ReadTable(spec_for(spec, reader), batch, list(reader.notes))


def members(document: Any, *names: str) -> list[Any]:
    """Take exactly these members from a JSON object."""
    form = "{" + ", ".join(f'"{name}": ...' for name in names) + "}"
    if not isinstance(document, dict):
        raise MdmError(f"body: must be a JSON object. Send {form}.")
    for name in document:
        if name not in names:
            raise MdmError(f"{name:.60}: unknown field. Send {form}.")
    for name in names:
        if name not in document:
            raise MdmError(f"{name}: missing. Send {form}.")
    return [document[name] for name in names]


def refuse_table_options(query: Any, *, but: tuple[str, ...]) -> None:
    """An option that went unheeded would give a wrong number in silence."""
    for name in sorted(query.model_fields_set.difference(but)):
        raise BodyError(
            f"{name}: this query parameter goes with a table. Remove it, or send the body with "
            "Content-Type: text/csv."
        )


def within_limit(batch: Batch, max_samples: int) -> Batch:
    z = batch.z
    if (type(z) is list or (isinstance(z, np.ndarray) and z.ndim)) and len(z) > max_samples:
        raise _too_many(f"{len(z):,} samples", max_samples)
    return batch


def _too_many(found: str, max_samples: int) -> TooLargeError:
    return TooLargeError(
        f"z: {found} are past the limit of {max_samples:,} samples in a batch. "
        "Send several batches, as `mdm push` does."
    )


def _compact(batch: Batch) -> Batch:
    """Turn long lists into arrays here, so that the worker need not walk millions of objects.

    Whatever is irregular stays as it is, for the core to take or to explain.
    """
    arrays: dict[str, Any] = {}
    for name in ("z", "t", "u", "sigma", "F", "G", "E", "H", "D"):
        if type(value := getattr(batch, name)) is not list:
            continue
        try:
            leaves = np.array(value, dtype=object)
            kinds = set(map(type, leaves.ravel()))
            if name == "t" and kinds == {int}:
                arrays[name] = leaves.astype(np.int64)
            elif kinds and kinds <= ({float} if name == "t" else {float, int, type(None)}):
                arrays[name] = leaves.astype(np.float64)
        except (ValueError, OverflowError):
            continue
    return replace(batch, **arrays)
