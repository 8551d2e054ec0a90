"""Callers' ids, specs and arrays as the service takes them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypedDict
from urllib.parse import quote

import numpy as np
import orjson

from mdm_client._errors import InvalidError
from mdm_core import Batch, MdmError, Receipt, Spec

_MAX_CHANNELS = 64


class Fields(TypedDict, total=False):
    """The keywords that go with `z`, as in a batch."""

    t: Any
    time_unit: str | None
    u: Any
    F: Any
    G: Any
    E: Any
    H: Any
    D: Any
    sigma: Any
    track: Any
    scale: Any
    source: Any


def stream_path(stream: str, tail: str = "") -> str:
    # These three would name another route, however they were quoted.
    if not isinstance(stream, str) or stream in ("", ".", ".."):
        raise InvalidError(f"stream: {stream!r:.40} is not an id. Give a name such as 'gyro-1'.")
    return "/v1/streams/" + quote(stream, safe="", errors="surrogatepass") + tail


def spec_document(spec: Spec | dict[str, Any]) -> dict[str, Any]:
    with _as_invalid():
        return Spec.parse(spec).to_dict()


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or polars object, whose names may be those of channels."""
    return any(kind.__module__.startswith(("pandas", "polars")) for kind in type(value).__mro__)


def needs_channels(z: Any) -> bool:
    """Whether only the channels tell how to read `z`: a frame, or what may be a list of records."""
    if type(z) not in (list, tuple) or not z:
        return is_frame(z)
    # Arrays of one length that a model's channels could have are taken for rows without asking.
    if type(z[0]) is np.ndarray and z[0].ndim == 1:
        return len(z[0]) > _MAX_CHANNELS or any(np.shape(each) != z[0].shape for each in z)
    return is_frame(z[0])


def batch_columns(z: Any, fields: Fields, channels: Sequence[str] | None = None) -> dict[str, Any]:
    """Return checked copies as plain lists, with `t` in whole nanoseconds.

    The check cannot be left to the service: JSON would turn an infinity into a missing value.
    """
    if unknown := fields.keys() - Fields.__optional_keys__:
        known = ", ".join(Fields.__annotations__)
        raise InvalidError(f"{min(unknown)}: unknown field. Remove it, or use one of {known}.")
    with _as_invalid():
        columns = Batch(z, **fields).to_dict(channels)
    columns.pop("time_unit", None)
    return columns


def batch_document(
    columns: dict[str, Any], seq: int | None = None, sender: str | None = None
) -> dict[str, Any]:
    document = dict(columns)
    if "t" in columns:
        document["time_unit"] = "ns"
    if seq is not None:
        document["seq"] = whole_number(seq, "seq", least=0)
    if sender is not None:
        document["sender"] = checked_sender(sender)
    return document


def checked_sender(name: Any) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= 200 and name.isprintable()):
        raise InvalidError(f"sender: got {name!r:.40}. Give a name of 1 to 200 characters.")
    return name


def whole_number(value: Any, name: str, *, least: int) -> int:
    integral = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not integral or not least <= value < 2**63:
        raise InvalidError(f"{name}: got {value!r:.40}. Give a whole number of {least} or more.")
    return int(value)


def encode(document: dict[str, Any]) -> bytes:
    """NaN becomes null, the missing value."""
    try:
        return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        raise InvalidError(f"{error}. Give numbers, text, lists and dicts only.") from None


def read_receipt(reply: dict[str, int]) -> Receipt:
    return Receipt(reply["accepted"], reply["duplicates"], reply["rejected"], reply["samples"])


@contextmanager
def _as_invalid() -> Iterator[None]:
    try:
        yield
    except MdmError as error:
        raise InvalidError(str(error)) from None
