"""JSON lines, and JSON documents that hold a list of samples. A field is named by its path."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from service.readers.cells.names import TIME_PARTS
from service.readers.formats.records.fields import Record, prefix_fields
from service.readers.options import TableError
from service.readers.source import LONGEST_LIST, Request

_SCALAR = r'(?:-?\d[\d.eE+-]*+|null|NaN|"[^"\n]*+")'
_DOCUMENT = re.compile(rf'\s*+(?:\{{\s*+["}}]|\[\s*+(?:[\[{{\]]|{_SCALAR}\s*+,))')

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_LINE = re.compile(r'([^{"]{0,300}+)(\{\s*+".*)')
_LIST_ON_EACH_LINE = re.compile(r"\s*+\[[^\[\]{}\n]*+\],?\s*+\[")
_FURTHER_LINES = re.compile(r"\s*+(?:[^\n{\[]*+\n){3}")
_BETWEEN = re.compile(r"[\s,]*+")
_DEEPEST = 12
_LONGEST_VALUE = 1 << 26  # characters of one record, or of an object that holds them all
_LOOKAHEAD = 64  # characters: a value that ends or fails this near a chunk's end may go on
_WORDS = {None: "null", True: "true", False: "false"}


def parse_line(number: int, line: str) -> list[Record] | None:
    """Read an object, which may stand behind a stamp and a topic, as `mosquitto_sub -v` puts it."""
    match = _LINE.match(line)
    if match is None or (before := prefix_fields(match[1])) is None:
        return None
    try:
        value = _DECODER.decode(match[2].rstrip().removesuffix(","))
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{line[:60]!r} is not whole JSON") from None
    return [_record(number, entry, before) for entry in _unbatched(value)]


def is_document(top: str) -> bool:
    """Not so a table under an object that describes it."""
    if not _DOCUMENT.match(top):
        return False
    try:
        end = _DECODER.raw_decode(top, len(top) - len(top.lstrip()))[1]
    except (json.JSONDecodeError, RecursionError):
        return True  # it goes on past the top, or its fault is named when it is read
    return not _FURTHER_LINES.match(top, end)


def document_records(top: str, chunks: Iterator[str], request: Request) -> Iterator[Record]:
    """An array is read entry by entry. An object that holds the samples is read at once."""
    in_array = top.lstrip().startswith("[") and not _LIST_ON_EACH_LINE.match(top)
    values = _values(chunks, in_array, request)
    if not in_array:
        start = list(islice(values, 2))
        values = iter(_samples_in(start[0])) if len(start) == 1 else chain(start, values)
    entries = (entry for value in values for entry in _unbatched(value))
    return (_record(number, entry, {}) for number, entry in enumerate(entries, 1))


def _values(chunks: Iterator[str], in_array: bool, request: Request) -> Iterator[Any]:
    text, at, line, is_open, ended = "", 0, request.options.skip + 1, False, False
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        if in_array and text[at : at + 1] == "[]"[is_open]:
            at, is_open = at + 1, not is_open
            continue
        if ended and at == len(text) and not is_open:
            return
        try:
            value, end = _DECODER.raw_decode(text, at)
            if ended or end < len(text) - _LOOKAHEAD:
                at = end
                yield value
                continue
        except json.JSONDecodeError as error:
            may_go_on = error.pos >= len(text) - _LOOKAHEAD or error.msg.startswith("Unterminated")
            if ended or not may_go_on:
                line += text.count("\n", 0, error.pos)
                request.accept_damage(f"line {line}: the JSON is cut short or damaged")
                return
        except RecursionError:
            raise TableError("The JSON is nested too deeply. Give one record a sample.") from None
        line, text, at = line + text.count("\n", 0, at), text[at:], 0
        if len(text) > _LONGEST_VALUE:
            raise TableError(
                f"line {line}: begins a JSON value of more than {_LONGEST_VALUE:,} characters. "
                "Save the records as one array, or one to a line."
            )
        wanted = 2 * len(text)  # doubling keeps the work on a long value linear
        while not ended and len(text) <= wanted:
            chunk = next(chunks, "")
            text, ended = text + chunk, not chunk


def _unbatched(value: Any) -> list[Any]:
    """Telegraf writes batches of metrics, and Home Assistant a list for each sensor."""
    if isinstance(value, dict) and value.keys() == {"metrics"}:
        value = value["metrics"]
    return value if isinstance(value, list) and value and isinstance(value[0], dict) else [value]


def _samples_in(document: Any) -> list[Any]:
    """The longest list in an object. Lists of values that are as long make rows side by side."""
    lists = dict(_lists(document, "", 0))
    length = max(map(len, lists.values()), default=0)
    longest = {path: entries for path, entries in lists.items() if len(entries) == length}
    if length < 2:
        raise TableError(
            "The file is one JSON object with no list of samples. Save an array of records, or "
            'one record to a line; in pandas, with orient="records".'
        )
    if len(longest) == 1 and isinstance((only := next(iter(longest.values())))[0], dict | list):
        return only
    return [dict(zip(longest, row, strict=True)) for row in zip(*longest.values(), strict=True)]


def _lists(value: Any, path: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list) and len(value) == 1:
        yield from _lists(value[0], path, depth + 1) if depth < _DEEPEST else ()
    elif isinstance(value, list):
        yield path, value
    elif isinstance(value, dict) and depth < _DEEPEST:
        for name, member in value.items():
            yield from _lists(member, f"{path}.{name}" if path else name, depth + 1)


def _record(number: int, value: Any, before: dict[str, str]) -> Record:
    fields = dict(before)
    _flatten(value, "", fields, 0)
    if isinstance(value, dict) and {"name", "fields"} <= value.keys():  # Telegraf's metric
        fields["measurement"] = fields.pop("name", "")
        return Record(number, fields, tuple(name for name in fields if name.startswith("tags.")))
    return Record(number, fields)


def _flatten(value: Any, path: str, fields: dict[str, str], depth: int) -> None:
    if isinstance(value, str) and value.startswith("{"):
        with suppress(ValueError, RecursionError):  # a payload is often JSON within a string
            value = _DECODER.decode(value)
    if isinstance(value, str):
        fields[path] = _valid(value[:1000]) or "null"
    elif not isinstance(value, dict | list):
        fields[path] = _WORDS[value]
    elif depth > _DEEPEST:
        return
    elif isinstance(value, list):
        for k, entry in enumerate(value if len(value) <= LONGEST_LIST else ()):
            _flatten(entry, f"{path}[{k}]", fields, depth + 1)
    elif path and len(value) == 2 and set(value) in TIME_PARTS:
        whole, fraction = (value[name] for name in sorted(value, reverse=True))
        fields[path] = _valid(f"{whole}.{fraction!s:0>9}")
    else:
        for name, member in value.items():
            _flatten(member, _valid(f"{path}.{name}" if path else name), fields, depth + 1)


def _valid(text: str) -> str:
    """JSON can spell half a surrogate pair, which no reply could hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
