"""Tell from the top of a text whether it holds records or a table."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, pairwise

from service.readers.formats.records import json_records, line_protocol, plotter
from service.readers.formats.records.fields import Record, by_line, merged, record_topics
from service.readers.formats.text.layout import TOP_LINES, TYPICAL_LINES
from service.readers.formats.text.lines import Block, blocks_of
from service.readers.formats.text.mot import with_boxes
from service.readers.formats.text.rows import text_source
from service.readers.formats.text.splitting import COMMENT
from service.readers.formats.unread import refuse_known_text
from service.readers.options import TableOptions
from service.readers.source import Request, Source, Topic

_Parser = Callable[[int, str], list[Record] | None]


def text_topics(chunks: Iterator[str], request: Request) -> list[Topic]:
    top = next(chunks, "")
    chunks = chain([top] if top else [], chunks)
    refuse_known_text(top)
    lines = top.split("\n", TOP_LINES)[:TOP_LINES]
    typical = [line for line in lines if any(map(str.isdigit, line)) and not COMMENT.match(line)]
    typical = typical[-TYPICAL_LINES:]
    parse = next((p for p in _parsers(typical, request.options) if _suits(p, typical)), None)
    # An array may well have a record on each line, and an object may be the file's only line.
    is_lines = parse and len(typical) > 1 and top.lstrip().startswith('{"')
    if json_records.DOCUMENT.match(top) and not is_lines:
        return record_topics(json_records.document_records(top, chunks, request), request, "record")
    blocks = blocks_of(chunks, request)
    if parse is None:
        return [Topic("", "", partial(_table, blocks, typical, request))]
    numbered = chain.from_iterable(enumerate(block.lines, block.first) for block in blocks)
    records = by_line(numbered, parse, request)
    return record_topics(
        records if parse is json_records.parse_line else merged(records), request, "line"
    )


def _table(blocks: Iterator[Block], typical: list[str], request: Request) -> Source:
    return with_boxes(text_source(blocks, request), typical, request)


def _parsers(typical: list[str], options: TableOptions) -> list[_Parser]:
    """Lines such as `x: 1 y: 2` are also a table, and are one to a user who counts its cells."""
    named = (*(options.columns or ()), options.time or "")
    counts_cells = any(map(str.isdecimal, named)) and any(
        ": " in line or "= " in line for line in typical
    )
    if options.delimiter or counts_cells:
        return [json_records.parse_line]
    return [json_records.parse_line, line_protocol.parse_line, plotter.parse_line]


def _suits(parse: _Parser, lines: list[str]) -> bool:
    """Most lines are records, and so is one of the last two, where a table would have rows."""
    suited, stamps = [False] * len(lines), []
    for k, line in enumerate(lines):
        with suppress(ValueError):
            suited[k] = bool(records := parse(k, line))
            if records and parse is plotter.parse_line and line.lstrip()[0] in "+-0123456789":
                stamps.append(float(records[0].fields.get("time", "")))
    # A number before a plotter's pairs is a stamp only if it rises. Otherwise it is a reading.
    falls = sum(later < earlier for earlier, later in pairwise(stamps))
    return sum(suited) > len(lines) / 2 and any(suited[-2:]) and falls <= len(stamps) // 20
