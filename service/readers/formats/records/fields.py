"""Records to columns. Each field is a column, and a record need not have them all."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from service.readers.cells.kinds import is_value
from service.readers.cells.names import printable
from service.readers.options import TableError
from service.readers.source import Needed, Request, Rows, Source, Topic, block_rows

HEAD_RECORDS = 10_000  # show which fields and topics there are

_HEAD_CELLS = 1 << 19
_MOST_FIELDS = 4096
_TOPIC_FIELDS = ("measurement", "topic")
# MQTT tools, Telegraf and LoRaWAN servers put the readings under one of these, and facts about
# the delivery, such as its length or signal strength, beside it.
_PAYLOAD = re.compile(r"(?:^|\.)(?:payload|decoded_payload|fields|object)(?:$|[.\[])")
_POSITION = re.compile(r"\[\d+\]")
_FILLER = re.compile(r"->|[\[\]|,;>]|:(?=\s|$)|(?<=\s)-(?=\s)")
_LOGGED_MILLIS = re.compile(r"(?<=:\d\d),(?=\d{3} )")  # as Python's logging writes them
# Syslog's day, which has no year, and its number of a process.
_SYSLOG = re.compile(r"^[A-Z][a-z]{2} [ \d]\d (?=[\d:]{8} [^\d])|(?<=\w)\[\d+\]:")
_LONGEST_STAMP = 6  # words, as in "Wed Jan 31 13:45:10 UTC 2024"


class Record(NamedTuple):
    number: int  # of its line, or its place in an array
    fields: dict[str, str]  # as they were written, so that a stamp keeps every digit
    tags: tuple[str, ...] = ()  # the fields that say whose readings these are


def record_topics(records: Iterator[Record], request: Request, row_word: str) -> list[Topic]:
    """Topics with the same fields are devices of one kind, and stay in one table."""
    head, cells = [], 0
    for record in islice(records, HEAD_RECORDS):
        head.append(record)
        if (cells := cells + len(record.fields)) > _HEAD_CELLS:
            break
    if not head:
        raise TableError("The file holds no records. Give one for each sample.")
    options, source = request.options, partial(_source, request, row_word)
    key = next((name for name in _TOPIC_FIELDS if name in head[0].fields), None)
    by_topic = defaultdict(list)
    for record in head if key else ():
        by_topic[record.fields.get(str(key), "")].append(record)
    kinds = {frozenset(_names(own)) for own in by_topic.values()}
    pooled = options.topic is None and (len(kinds) == 1 or key in (options.group_by, options.track))
    if key is None or pooled:
        return [Topic("", "", partial(source, head, records))]

    def further(topic: str) -> Iterator[Record]:
        return (record for record in records if record.fields.get(key, "") == topic)

    if options.topic and not {options.topic, f"/{options.topic}"} & by_topic.keys():
        late = list(islice(further(options.topic), HEAD_RECORDS))
        by_topic |= {options.topic: late} if late else {}
    return [
        Topic(topic, key, partial(source, own, further(topic))) for topic, own in by_topic.items()
    ]


def _names(records: list[Record]) -> list[str]:
    """A name that comes just once or twice in a long log is that of a garbled line."""
    counts = Counter(chain.from_iterable(record.fields for record in records))
    return [name for name, count in counts.items() if count > min(len(records) // 20, 2)]


def _source(request: Request, row_word: str, head: list[Record], rest: Iterator[Record]) -> Source:
    names = _names(head)
    if not 0 < len(names) <= _MOST_FIELDS:
        raise TableError(
            f"The records share {len(names):,} fields, where 1 to {_MOST_FIELDS:,} can be read. "
            "Give a reading the same name in every record."
        )

    def read(needed: Needed) -> Iterator[Rows]:
        known, records = {name for record in head for name in record.fields}, chain(head, rest)
        while block := list(islice(records, min(HEAD_RECORDS, block_rows(len(names))))):
            if known and (late := next((r for r in block if not r.fields.keys() <= known), None)):
                request.notes.append(
                    f"Fields that the top of the file lacks are not read, such as "
                    f"{printable(min(late.fields.keys() - known))} in {row_word} {late.number}."
                )
                known = set()
            columns = {k: [r.fields.get(names[k], "") for r in block] for k in needed.positions}
            yield Rows([record.number for record in block], columns)

    tags = {name for record in head for name in record.tags}
    untagged = [k for k, name in enumerate(names) if name not in tags]
    return Source(
        ["" if _POSITION.fullmatch(name) else name for name in names],
        read,
        row_word,
        measured=[k for k in untagged if _PAYLOAD.search(names[k])] or untagged,
        tags=[k for k, name in enumerate(names) if name in tags],
        is_sparse=True,
    )


def merged(records: Iterable[Record]) -> Iterator[Record]:
    """Join neighbours that give other fields of the same moment and the same device."""
    held: Record | None = None
    for record in records:
        own = {"time", *_TOPIC_FIELDS, *record.tags}
        if (
            held
            and held.fields.keys() & record.fields.keys() <= own
            and all(held.fields.get(name) == record.fields.get(name) for name in own)
            and len(held.fields) < _MOST_FIELDS
        ):
            held.fields.update(record.fields)
            continue
        if held:
            yield held
        held = record
    if held:
        yield held


def prefix_fields(text: str) -> dict[str, str] | None:
    """Read the stamp and the topic that a terminal or a subscriber writes before a record.

    Return None if there are further numbers, for the line is then a row of a table.
    """
    words = _FILLER.sub(" ", _SYSLOG.sub("", _LOGGED_MILLIS.sub(".", text))).split()
    lengths = range(min(len(words), _LONGEST_STAMP), 0, -1)
    stamp = next((n for n in lengths if is_value(" ".join(words[:n]))), 0)
    if any(map(is_value, words[stamp:])):
        return None
    fields = {"time": " ".join(words[:stamp]), "topic": " ".join(words[stamp:])}
    return {name: value for name, value in fields.items() if value}


def by_line(
    lines: Iterable[tuple[int, str]],
    parse: Callable[[int, str], list[Record] | None],
    request: Request,
) -> Iterator[Record]:
    """A log holds other lines too, such as a device's greeting. Those are counted.

    `parse` returns None for such a line, and raises ValueError for a damaged record.
    """
    taken, left, first, damaged = 0, 0, 0, False
    for number, line in lines:
        if not line.strip() or line.startswith("#"):
            continue
        try:
            records = parse(number, line)
        except ValueError as error:
            records = None
            if taken and not damaged:  # a recording may well begin within a line
                request.accept_damage(f"line {number}: {str(error).rstrip('.')}")
                damaged = True
        if records is None:
            left, first = left + 1, first or number
        else:
            taken += 1
            yield from records
    if left:
        request.notes.append(
            f"Lines that hold no record are left out: {left:,}, from line {first} on."
        )
