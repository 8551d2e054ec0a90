"""JSON: orjson for the usual body, and the standard library for what orjson refuses."""

import json
import re
from collections import Counter
from typing import Any

import orjson

from mdm_core import Batch
from service.readers.wire.errors import BodyError, TooLargeError

MAX_NESTING = 254  # where orjson stops writing

_BARE_NUMBER = re.compile(
    rb'(?:\xef\xbb\xbf)?\s*+("?)\s*+'
    rb"([+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?))\s*+\1\s*+",
    re.IGNORECASE,
)


def read_json(body: bytes) -> Any:
    """Decode a body. NaN, byte-order marks and UTF-16 pass; a repeated key does not."""
    try:
        document = orjson.loads(body)
    except orjson.JSONDecodeError:
        pass
    else:
        # A repeated key would drop a batch in silence. It shows as a colon lost on the way back.
        if _written(document).count(b":") == body.count(b":"):
            return document
    document = _read_slowly(body)
    _written(document)
    return document


def read_json_batch(body: bytes) -> Batch:
    """Read a batch, or its z alone: a list, or a number with or without quotes."""
    if number := _BARE_NUMBER.fullmatch(body):
        return Batch(float(number[2]))
    document = read_json(body)
    return Batch(document) if type(document) in (list, int, float) else Batch.parse(document)


def _read_slowly(body: bytes) -> Any:
    try:
        return json.loads(body, object_pairs_hook=_without_repeats, parse_int=_integer)
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at line {error.lineno}, column {error.colno}"
        raise BodyError(
            f"body: is {f'not JSON ({cause})' if body.strip() else 'empty'}. "
            "Send JSON, or a table with Content-Type: text/csv where the route takes one."
        ) from None
    except UnicodeDecodeError as error:
        raise BodyError(
            f"body: byte {error.start} is not valid {error.encoding}. Send JSON in UTF-8."
        ) from None
    except RecursionError:
        raise _too_deep() from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise BodyError(f"body: the key {key!r:.60} is in one object twice. Give it once.")
    return members


def _integer(digits: str) -> int | float:
    """Past 64 bits it becomes a float, as in orjson."""
    return int(digits) if len(digits) <= 20 and abs(int(digits)) < 2**63 else float(digits)


def _written(document: Any) -> bytes:
    """Writing a document back is the quickest walk over it, and finds what no later step takes."""
    try:
        return orjson.dumps(document)
    except orjson.JSONEncodeError as error:
        if "recursion" in str(error).lower():
            raise _too_deep() from None
        raise BodyError("body: a string holds half a surrogate pair. Send valid Unicode.") from None


def _too_deep() -> TooLargeError:
    return TooLargeError(
        f"body: its nesting is past the limit of {MAX_NESTING} levels. Send one row per sample."
    )
