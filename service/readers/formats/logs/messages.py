"""A topic's messages as columns. Each field is a column, named by its path: `pose.position.x`."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from service.readers.cells.names import TIME_PARTS
from service.readers.options import TableOptions
from service.readers.source import LONGEST_LIST, Cells, Needed, Rows, Source, block_rows

LOG_TIME = "log_time"  # when the recorder received the message

Message = tuple[int, Any]  # the log time in nanoseconds, and the decoded message
FieldPath = tuple[str | int, ...]

_MOST_FIELDS = 4096
_LONGEST_TEXT = 200


def message_source(messages: Iterator[Message], count: int | None, options: TableOptions) -> Source:
    """The first message shows which fields there are. Entries of a long list must be named."""
    first = next(messages, None)
    if first is None:
        return Source([], lambda _: iter(()))
    paths = list(islice(_paths(first[1], ()), _MOST_FIELDS))
    for name in (*(options.columns or ()), *options.inputs, *options.sigma, *options.truth):
        path = tuple(word or int(index) for word, index in re.findall(r"(\w+)|\[(\d{1,9})\]", name))
        if path not in paths and isinstance(_value(first[1], path), int | float | np.number):
            paths.append(path)
    getters = [_getter(first[1], path) for path in paths]
    is_time = [_time_fields(_value(first[1], path)) is not None for path in paths]
    getters.append(lambda message: message[0])
    is_time.append(True)

    def read(needed: Needed) -> Iterator[Rows]:
        done, rest = 0, chain([first], messages)
        while True:
            positions = needed.positions
            wanted = [getters[k] for k in positions]
            # Only the fields are kept: a block of whole messages, such as images, might be huge.
            block = islice(rest, block_rows(len(getters)) // 4)
            rows = [[get(message) for get in wanted] for message in block]
            if not rows:
                return
            columns = zip(positions, zip(*rows, strict=True), strict=True)
            cells = {k: _cells(values, is_time[k]) for k, values in columns}
            yield Rows(range(done + 1, done + len(rows) + 1), cells)
            done += len(rows)

    return Source([*map(_name, paths), LOG_TIME], read, "message", count, is_log=True)


def _members(value: Any) -> list[str] | None:
    """The field names of a JSON object, a ROS message or a protobuf message."""
    if isinstance(value, dict):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value) if field.name != "__msgtype__"]
    if hasattr(value, "DESCRIPTOR"):
        return [field.name for field in value.DESCRIPTOR.fields]
    return None


def _time_fields(value: Any) -> list[str] | None:
    """The names of the seconds and of the nanoseconds, if this is a time."""
    members = _members(value) or []
    return sorted(members, reverse=True) if set(members) in TIME_PARTS else None


def _paths(value: Any, path: FieldPath) -> Iterator[FieldPath]:
    members = _members(value)
    if value is None or isinstance(value, str | int | float | np.generic) or _time_fields(value):
        yield path
    elif len(path) > 12 or isinstance(value, bytes):
        return  # a protobuf type may contain itself
    elif members is not None:
        for name in members:
            yield from _paths(_value(value, (name,)), (*path, name))
    elif len(value) <= LONGEST_LIST:
        for index, entry in enumerate(value):
            yield from _paths(entry, (*path, index))


def _name(path: FieldPath) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return "".join(steps).lstrip(".") or "value"


def _value(value: Any, path: FieldPath) -> Any:
    """None where this message lacks the field, as when a list is shorter than in the first."""
    try:
        for step in path:
            by_key = type(step) is int or type(value) is dict
            value = value[step] if by_key else getattr(value, step)  # type: ignore[arg-type]
    except (LookupError, AttributeError, TypeError):
        return None
    return value


def _getter(sample: Any, path: FieldPath) -> Callable[[Message], Any]:
    fields = _time_fields(_value(sample, path))
    if fields is None:
        return lambda message: _small(_value(message[1], path))

    def nanoseconds(message: Message) -> int | None:
        whole, fraction = (_value(message[1], (*path, name)) for name in fields)
        return None if whole is None else int(whole) * 10**9 + int(fraction or 0)

    return nanoseconds


def _small(value: Any) -> Any:
    """A long text, or a list where the first message had none, would fill the block's memory."""
    if value is None or isinstance(value, int | float | np.generic):
        return value
    return str(value)[:_LONGEST_TEXT]


def _cells(values: tuple[Any, ...], is_time: bool) -> Cells:
    if is_time:
        return np.array(values, "M8[ns]")
    kinds = set(map(type, values))
    if all(issubclass(kind, int | float | np.number) and kind is not bool for kind in kinds):
        array = np.array(values)
        if array.dtype.kind in "iuf":
            return array
    return ["" if value is None else str(value) for value in values]
