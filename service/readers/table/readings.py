"""Which columns are fitted when the user names none: the readings, not what keeps count."""

import re
from typing import NoReturn

from mdm_core import Spec
from service.readers.cells.names import mentions_time
from service.readers.options import TableError
from service.readers.source import Request, Source
from service.readers.specs import preset_fact
from service.readers.table.header import Header
from service.readers.table.sensors import recorder_of
from service.readers.table.survey import Survey

_BOOKKEEPING = re.compile(r"(?:^|[._])header\.|covariance|^log_time$|timestamp|(?:^|\.)stamp$")
_UNNAMED = re.compile(r"(?:.*\[\d+\])?")  # an array's column has only the array's name


def default_channels(
    source: Source,
    header: Header,
    survey: Survey,
    free: list[int],
    timed: bool,
    request: Request,
    spec: Spec | None,
) -> list[int]:
    """Choose among the `free` columns. The model's number of channels settles any doubt."""
    options, count = request.options, request.channel_count
    remedy = options.spell("columns", "A,B")
    if source.doubt:
        raise TableError(
            f"{source.doubt}, so the lines are not plainly a table. Save them as CSV or JSON, "
            f"or name the readings' cells with {remedy}, counting from 1."
        )
    may_move = spec is not None and preset_fact(spec, "order") != 1
    possible = _possible(source, survey, free)
    numeric = [k for k in possible if survey.is_numeric(k)]
    empty = [k for k in possible if not survey.samples[k]]
    if len(numeric) + len(empty) == count and (count == 1 or not any(map(survey.is_unix, numeric))):
        return sorted(numeric + empty)
    uncounted = [k for k in numeric if not survey.is_counter(k)]
    channels = [k for k in uncounted if not (survey.is_clock(k) or survey.is_label(k))]
    if len(channels) != count:
        channels = [k for k in channels if not survey.is_constant(k)]
    plain = [k for k in channels if not survey.may_keep_count(k, may_move)]
    if plain and len(channels) != count:
        channels = plain
    channels = channels or _lone(source, survey, free, numeric)
    if channels and not plain and not survey.is_label(channels[0]):
        request.notes.append(
            f"Column {header.listed(channels)} looks like a clock, a counter or a constant, "
            "but is taken because the file has no other readings."
        )
    if not timed:
        for k in uncounted:
            if k in channels:
                in_doubt = len(channels) != count and _may_be_time(
                    header.names[k], survey, k, numeric[0], may_move
                )
            else:
                in_doubt = not options.even and survey.rises(k) and not survey.is_label(k)
            if in_doubt and (others := [other for other in channels if other != k]):
                _refuse_rising(k, others, source, survey, request)
    if numeric and not channels:
        raise TableError(
            "No column holds measurements: the top of the file shows only a clock, a counter or "
            f"a constant in {header.listed(numeric)}. To fit it all the same, give {remedy}."
        )
    left = [k for k in free if k not in channels and (header.names[k] or survey.samples[k])]
    if left and channels:
        request.notes.append(
            f"Left out, as holding no measurements: {header.listed(left)}. "
            f"To choose, give {remedy}."
        )
        for k in list(filter(survey.hides_readings, left))[:1]:
            request.notes.append(
                f"Column {header.labels[k]} has numbers within text, such as "
                f"{survey.samples[k][0][:40]!r}. To fit them, save them as bare numbers."
            )
    return channels


def _possible(source: Source, survey: Survey, free: list[int]) -> list[int]:
    """Those that neither their name nor the format rules out."""
    names = source.names
    measured = set(free if source.measured is None else source.measured)
    possible = [k for k in free if k in measured and not survey.is_named_time(k)]
    possible = [k for k in possible if not survey.is_named_counter(k)]
    if not recorder_of(source):
        return possible
    possible = [k for k in possible if not _BOOKKEEPING.search(names[k])]
    return [k for k in possible if survey.varies(k)] or possible


def _lone(source: Source, survey: Survey, free: list[int], numeric: list[int]) -> list[int]:
    """A table's only numbers are what it was written for, be they a ramp or a stuck sensor's.

    Not so in records, whose one number may be a flag beside a payload that cannot be read.
    """
    if source.is_sparse or len(numeric) != 1 or sum(map(survey.is_numeric, free)) > 1:
        return []
    return [k for k in numeric if not (survey.is_unix(k) or mentions_time(source.names[k]))]


def _may_be_time(name: str, survey: Survey, position: int, first: int, may_move: bool) -> bool:
    """Numbers that only rise may be times under no name, or under one unknown here.

    Times mostly stand first, so the less else speaks for them, the more evenly they must rise.
    """
    if not _UNNAMED.fullmatch(name):
        return position == first and survey.rises(position, within=0.001)
    if position == first:
        return survey.rises(position)
    return not may_move and survey.rises(position, within=0.02)


def _refuse_rising(
    position: int, others: list[int], source: Source, survey: Survey, request: Request
) -> NoReturn:
    spell, own = request.options.spell, position + 1
    rest, every = (",".join(str(k + 1) for k in sorted(ks)) for ks in (others, [position, *others]))
    raise TableError(
        f"{source.row_word} {survey.first_row}: column {own}, from "
        f"{survey.samples[position][0][:40]!r} on, only rises and may be the time. "
        f"Give {spell('time', own)}, or choose the channels "
        f"with {spell('columns', rest)} or {spell('columns', every)}."
    )
