"""Which columns are fitted when the user names none: never a clock, a counter or a constant."""

import re

from mdm_core import Spec
from service.readers.cells import names as naming
from service.readers.options import TableError
from service.readers.source import Request, Source
from service.readers.table.header import Header
from service.readers.table.sensors import recorder_of
from service.readers.table.survey import Survey

_BOOKKEEPING = re.compile(r"(?:^|[._])header\.|covariance|^log_time$|timestamp|(?:^|\.)stamp$")
_UNNAMED = re.compile(r"(?:.*\[\d+\])?")
_STILL_PRESETS = ("auto", "static", "level", "imu")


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
    may_move = spec is not None and spec.model.preset not in _STILL_PRESETS
    possible = _possible(source, survey, free)
    numeric = [k for k in possible if survey.is_numeric(k)]
    clocks = [k for k in numeric if survey.is_clock(k, may_move)]
    empty = [k for k in possible if not survey.samples[k]]
    if len(numeric) + len(empty) == count and (count == 1 or not clocks):
        return sorted(numeric + empty)
    unlabelled = [k for k in numeric if not (survey.is_counter(k) or survey.is_label(k))]
    if len(numeric) == 1 and not survey.is_counter(numeric[0]):
        unlabelled = numeric  # a lone column labels nothing
    channels = [k for k in unlabelled if k not in clocks]
    if len(channels) != count:
        channels = [k for k in channels if not survey.is_constant(k)]
    if not timed:
        rising = [
            k
            for k in channels
            if len(channels) != count and _may_be_time(header, survey, k, numeric[0], may_move)
        ]
        for k in rising + [k for k in clocks if k in unlabelled and not options.even]:
            _refuse_rising(k, [other for other in channels if other != k], source, survey, request)
    if numeric and not channels:
        raise TableError(
            "No column holds measurements: there is only a clock, a counter or a constant in "
            f"{header.listed(numeric)}. To fit it all the same, name it with {remedy}."
        )
    left = [k for k in free if k not in channels and (header.names[k] or survey.samples[k])]
    if left and channels:
        request.notes.append(
            f"Left out, as holding no measurements: {header.listed(left)}. "
            f"To choose, give {remedy}."
        )
    return channels


def _possible(source: Source, survey: Survey, free: list[int]) -> list[int]:
    """Those that neither their name nor the format rules out."""
    names = source.names
    measured = set(free if source.measured is None else source.measured)
    possible = [k for k in free if k in measured and not survey.is_named_time(k)]
    possible = [k for k in possible if not naming.names_a_counter(naming.last_part(names[k]))]
    if not recorder_of(source):
        return possible
    possible = [k for k in possible if not _BOOKKEEPING.search(names[k])]
    return [k for k in possible if survey.varies(k)] or possible


def _may_be_time(header: Header, survey: Survey, position: int, first: int, may_move: bool) -> bool:
    """Numbers that only rise may be times under no name, or under one unknown here."""
    if not _UNNAMED.fullmatch(header.names[position]):
        return position == first and survey.rises(position, within=0.001)
    if position == first:
        return survey.rises(position)
    return not may_move and survey.rises(position, within=0.2)


def _refuse_rising(
    position: int, others: list[int], source: Source, survey: Survey, request: Request
) -> None:
    """With no other column there is nothing to ask."""
    if not others:
        return
    spell, own = request.options.spell, position + 1
    rest, every = (",".join(str(k + 1) for k in sorted(ks)) for ks in (others, [position, *others]))
    raise TableError(
        f"{source.row_word} {survey.first_row}: column {own}, from "
        f"{survey.samples[position][0][:40]!r} on, only rises and may be the time. "
        f"Give {spell('time', own)}, or choose the channels "
        f"with {spell('columns', rest)} or {spell('columns', every)}."
    )
