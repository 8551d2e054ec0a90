"""From a body to batches, whatever its format. These functions may run in a helper process."""

import re
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mdm_core import Batch, BatchError, MdmError, Spec
from service.api.limits import STREAMS_PER_REQUEST
from service.api.schemas.queries import FileQuery
from service.readers.specs import split_list
from service.readers.table import Contents, Limits, TableOptions, read_file
from service.readers.wire.errors import BodyError, TooLargeError
from service.readers.wire.json_text import read_json, read_json_batch
from service.settings import Settings

TABLE_TYPES = frozenset(
    ("text/csv", "text/tab-separated-values", "application/csv", "application/vnd.ms-excel")
)

_LONG_BATCH_BYTES = 4096  # from here arrays repay the check that they need
# A bracket or nothing at all, after any byte-order mark; UTF-16 has a zero beside each letter.
_JSON_START = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+(?:[{\[]|$)")
# A list of objects, or an object on a line of its own and then another.
_RECORDS = re.compile(rb"(?:\xef\xbb\xbf)?\s*+(?:\[\s*+\{|\{[^\n]*+\n\s*+\{)")


def is_json(body: bytes, content_type: str) -> bool:
    """For a route that takes JSON or a file, whose sender may well not have said which."""
    if content_type in TABLE_TYPES:
        return False
    return content_type == "application/json" or bool(_JSON_START.match(body))


def is_request(body: bytes, content_type: str, *, names_a_model: bool) -> bool:
    """Whether it is the JSON of a spec and a batch, and not a file that happens to be JSON."""
    is_file = _RECORDS.match(body) or (names_a_model and b'"batch"' not in body)
    return is_json(body, content_type) and not is_file


def limits_of(settings: Settings) -> Limits:
    return Limits(settings.max_body_bytes, settings.max_batch_samples)


def json_batch(body: bytes, max_samples: int) -> Batch:
    batch = within_limit(read_json_batch(body), max_samples)
    return _compact(batch) if len(body) > _LONG_BATCH_BYTES else batch


def json_batches(body: bytes, max_samples: int) -> dict[str, Batch | MdmError]:
    """Read `{"streams": {id: batch}}`. A malformed batch fails its own stream only."""
    (streams,) = members(read_json(body), "streams")
    if not isinstance(streams, dict):
        raise BatchError('streams: must be an object of batches, such as {"a": {"z": [1.2]}}.')
    if len(streams) > STREAMS_PER_REQUEST:
        raise TooLargeError(
            f"streams: {len(streams):,} are past the limit of {STREAMS_PER_REQUEST:,} in a "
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


def file(
    body: bytes, query: FileQuery, spec: Spec, limits: Limits, *, any_order: bool = False
) -> Contents:
    """Read a table, a log or an array, in any format that `mdm fit` takes."""
    given = query.model_dump(include={f.name for f in fields(TableOptions)}, exclude_none=True)
    for name in given.keys() & {"columns", "inputs", "missing", "sigma", "truth"}:
        given[name] = split_list(given[name])
    return read_file(body, TableOptions(**given, any_order=any_order), spec, limits)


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


def refuse_file_options(query: Any, *, but: tuple[str, ...]) -> None:
    """An option that went unheeded would give a wrong number in silence."""
    for name in sorted(query.model_fields_set.difference(but)):
        raise BodyError(
            f"{name}: this query parameter goes with a table. Remove it, or send the body with "
            "Content-Type: text/csv."
        )


def within_limit(batch: Batch, max_samples: int) -> Batch:
    z = batch.z
    if (type(z) is list or (isinstance(z, np.ndarray) and z.ndim)) and len(z) > max_samples:
        raise TooLargeError(
            f"z: {len(z):,} samples are past the limit of {max_samples:,} samples in a batch. "
            "Send several batches, as `mdm push` does."
        )
    return batch


def _compact(batch: Batch) -> Batch:
    """Turn long lists into arrays here, so that the worker need not walk millions of objects.

    Whatever is irregular stays as it is, for the core to take or to explain.
    """
    arrays: dict[str, Any] = {}
    for name in ("z", "t", "u", "sigma", "scale", "F", "G", "E", "H", "D"):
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
