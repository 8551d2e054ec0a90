"""Tell from the top of a text whether it holds records or a table."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

from service.readers.formats.records import json_records, pairs
from service.readers.formats.records.fields import Record, by_line, merged, record_topics
from service.readers.formats.text.layout import TOP_LINES, TYPICAL_LINES
from service.readers.formats.text.lines import blocks_of
from service.readers.formats.text.rows import text_source
from service.readers.formats.text.splitting import COMMENT
from service.readers.formats.unread import refuse_known_text
from service.readers.options import TableOptions
from service.readers.source import Request, Topic

_Parser = Callable[[int, str], list[Record] | None]

_MOST_LINES_EACH = 3  # for a record: a heading and a rule may stand between two


def text_topics(chunks: Iterator[str], request: Request) -> list[Topic]:
    top = next(chunks, "")
    chunks = chain([top] if top else [], chunks)
    refuse_known_text(top)
    lines = top.split("\n", TOP_LINES)[:TOP_LINES]
    typical = [line for line in lines if any(map(str.isdigit, line)) and not COMMENT.match(line)]
    is_prose = len(typical) < sum(map(bool, lines)) / _MOST_LINES_EACH
    typical = typical[-TYPICAL_LINES:]
    parsers = _parsers(typical, request.options) if not is_prose else [json_records.parse_line]
    parse = next((parser for parser in parsers if _suits(parser, typical)), None)
    # An array may well have a record on each line, and an object may be the file's only line.
    is_lines = parse and len(typical) > 1 and top.lstrip().startswith('{"')
    if not is_lines and json_records.is_document(top):
        return record_topics(json_records.document_records(top, chunks, request), request, "record")
    blocks = blocks_of(chunks, request)
    if parse is None:
        return [Topic("", "", partial(text_source, blocks, request))]
    numbered = chain.from_iterable(enumerate(block.lines, block.first) for block in blocks)
    records = by_line(numbered, parse, request)
    return record_topics(
        records if parse is json_records.parse_line else merged(records), request, "line"
    )


def _parsers(typical: list[str], options: TableOptions) -> list[_Parser]:
    """Lines such as `x: 1 y: 2` are also a table, and are one to a user who counts its cells."""
    named = (*(options.columns or ()), options.time or "")
    counts_cells = any(map(str.isdecimal, named)) and any(
        ": " in line or "= " in line for line in typical
    )
    if options.delimiter or counts_cells:
        return [json_records.parse_line]
    return [json_records.parse_line, pairs.parse_point, pairs.parse_plotted]


def _suits(parse: _Parser, lines: list[str]) -> bool:
    """Most lines are records, and so is one of the last two, where a table would have rows."""
    found: list[list[Record] | None] = [None] * len(lines)
    for k, line in enumerate(lines):
        with suppress(ValueError):
            found[k] = parse(k, line)
    if sum(map(bool, found)) <= len(lines) / 2 or not any(found[-2:]):
        return False
    return parse is not pairs.parse_plotted or pairs.are_plotted([own[0] for own in found if own])
