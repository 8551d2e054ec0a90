"""Find the delimiter, the header and the first row of data in the top of a table."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NoReturn

from service.readers.cells import dates
from service.readers.cells.kinds import is_text, is_value
from service.readers.cells.names import GPS_WEEK, bare, is_unit, names_a_time, unit_in
from service.readers.cells.numbers import is_number
from service.readers.formats.text.lines import Block
from service.readers.formats.text.splitting import COMMENT, split, without_comment
from service.readers.options import DELIMITERS, TableError, TableOptions

TOP_LINES = 1000  # a preamble ends within these
TYPICAL_LINES = 50  # the last of those show what data looks like
_COMMA_NUMBER = re.compile(r"[+-]?\d+(?:,(\d+))?(?:[eE][+-]?\d+)?")
_DAMAGED = re.compile(r"#[A-Z/0]+[!?]|(?i:[+-]?inf(?:inity)?)|(?:[a-z]+ |[<>~])[+-]?\d+[.,]\d+")
_HEADER_COMMENT = re.compile(r"\s(?:#|//) [a-z]\w{0,40} [^,;|\t]{1,200}$")
# A cell may be a piece of some other syntax, such as a bracket that it does not close. Or it may
# hide a reading behind a name or before letters. A label such as "pump-7" or "10.0.0.1" does not.
_SYNTAX = re.compile(r"""["']:|[{}]|^<.*>|^[(\[][^)\]]*$|^[^(\[]*[)\]],?$""")
_HIDDEN_READING = re.compile(
    r"(?:^[^\W\d][^:]*|[^\W\d]{3}):\s*[+-]?[\d.]+$|=\s*[+-]?\d|^[^\w.]*[+-]?\d+\.\d+[^\d.\]]"
)
_RTKLIB_TIMES = ("GPST", "UTC", "JST")

Line = tuple[int, str]
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]  # one per cell of a row; blank where the header gives none
    header: str | None  # its line, which comes again where files were joined
    start: int  # the number of the first line of data
    labelled: bool  # rows begin with a word, so that "total" there is no summary
    typical: list[list[str]]  # the cells of some rows of data
    last_value: int  # the position after which a row holds only words
    doubt: str | None  # why the cells may be no columns at all


def find_layout(head: Block, options: TableOptions, channel_count: int | None) -> Layout:
    numbered = enumerate(head.lines, head.first)
    filled = (pair for pair in numbered if pair[1].strip(" \t,;|") and not COMMENT.match(pair[1]))
    lines = [(number, without_comment(line)) for number, line in islice(filled, TOP_LINES)]
    if any("\0" in line for _, line in lines):
        raise TableError("This is not a text table: it holds zero bytes. Save it as CSV.")
    delimiter = _delimiter(lines, options, channel_count)
    if lines:  # the header may end in a comment too
        lines[0] = (lines[0][0], _HEADER_COMMENT.sub("", lines[0][1]))
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    rows = [row for row in rows if any(row[1])]
    typical = [cells for _, cells in rows if any(map(is_value, cells))][-TYPICAL_LINES:]
    if not typical:
        raise TableError(
            "The file has no rows of numbers, so it is no table. Give one line per sample, "
            "with a comma, a semicolon, a tab or blanks between the numbers."
        )
    width = Counter(len(cells) for cells in reversed(typical)).most_common(1)[0][0]
    valued = _value_columns([cells for cells in typical if len(cells) == width])
    above = _above_data(rows, width, valued, options)
    if delimiter == " ":
        above = [(n, _realign(head.lines[n - head.first], typical[-1])) for n, _ in above]
    start = rows[len(above)][0]
    above = [(n, cells) for n, cells in above if cells and not cells[0].endswith(":")]  # details
    labelled = sum(is_text(cells[0]) for cells in typical) > len(typical) / 2
    header, line, doubt = _header(above, width, valued, options), None, None
    if header is not None:
        number, names = header
        units = next((cells for n, cells in above if n > number), [])
        names = _with_time_units(_joined(header, above), units)
        line = head.lines[number - head.first]
    elif above and delimiter != " " and sum(map(bool, above[-1][1])) > 1:
        _refuse_header(above[-1], width, options)
    else:
        names = _commented_header(head.lines[: start - head.first], delimiter, typical[-1], width)
    if not options.delimiter and (delimiter == " " or not any(names)):
        doubt = _doubt([row for row in rows if row[0] >= start][-TYPICAL_LINES:])
    return Layout(delimiter, names, line, start, labelled, typical, valued[-1], doubt)


def _doubt(rows: list[Row]) -> str | None:
    """Any text can be cut at its blanks or commas, and some pieces will then be numbers."""
    labels = set.intersection(*(set(cells) for _, cells in rows))  # such as "fw=1.2"

    def is_piece(cell: str) -> bool:
        hides = cell not in labels and _HIDDEN_READING.search(cell[:200])
        return bool(hides or _SYNTAX.search(cell[:200])) and is_text(cell)

    pieces = [(number, next(filter(is_piece, cells), None)) for number, cells in rows]
    found = [(number, piece) for number, piece in pieces if piece]
    if len(found) <= len(rows) / 2:
        return None
    return f"line {found[0][0]}: {found[0][1][:40]!r} is neither a number nor a label"


def _cells(line: str, delimiter: str) -> list[str]:
    """A line whose quoted cell goes on in the next still shows what kind of row it begins."""
    return split(line, delimiter) or split(line + '"', delimiter) or []


def _delimiter(lines: list[Line], options: TableOptions, channel_count: int | None) -> str:
    """Each line votes for the delimiter that leaves most of its digits in numbers and dates."""
    if options.delimiter:
        return DELIMITERS[options.delimiter]
    votes: Counter[str] = Counter()
    for _, line in lines[-TYPICAL_LINES:]:
        scores = {delimiter: _score(line, delimiter) for delimiter in DELIMITERS.values()}
        best = max(scores, key=scores.__getitem__)
        digits, divides = scores[best]
        votes[best if divides else "\t"] += digits  # a tab leaves "31 Jan 2024" and "12,5" whole
    delimiter = votes.most_common(1)[0][0] if votes else ","
    if delimiter == "," and _is_one_column(lines, options, channel_count):
        return "\t"
    return delimiter


def _score(line: str, delimiter: str) -> tuple[int, bool]:
    cells = _cells(line, delimiter)
    digits = sum(sum(map(str.isdigit, cell)) for cell in cells[:200] if is_value(cell))
    return digits, len(cells) > 1


def _is_one_column(lines: list[Line], options: TableOptions, channel_count: int | None) -> bool:
    """Lines such as 12,5 are two whole numbers, or one with a decimal comma."""
    matches = [_COMMA_NUMBER.fullmatch(line.strip()) for _, line in lines]
    first = next((k for k, match in enumerate(matches) if match), None)
    if first is None or not all(matches[first:]) or (first and "," in lines[first - 1][1]):
        return False
    if options.decimal:
        return options.decimal == "comma"
    named = [*(options.columns or ()), *options.inputs, options.time or "1"]
    if channel_count == 2 or "2" in named:
        return False
    fractions = [match[1] for match in matches if match]
    if any(digits is None or re.match(r"0\d", digits) for digits in fractions):
        return True
    number, line = lines[first]
    raise TableError(
        f"line {number}: {line.strip()[:40]!r} may be one number or two. Give "
        f"{options.spell('decimal', 'comma')} or {options.spell('delimiter', 'comma')}."
    )


def _value_columns(rows: list[list[str]]) -> list[int]:
    """The positions that mostly hold numbers or dates."""
    counts = [(sum(map(is_value, c)), sum(map(is_text, c))) for c in zip(*rows, strict=True)]
    mostly = [k for k, (values, texts) in enumerate(counts) if values and values >= texts]
    return mostly or [k for k, (values, _) in enumerate(counts) if values]


def _above_data(rows: list[Row], width: int, valued: list[int], options: TableOptions) -> list[Row]:
    """Return the title and header rows. One that may be damaged data is left to be refused."""
    codes = {code.lower() for code in options.missing}
    end = 0
    for k, (_, cells) in enumerate(rows):
        in_value_columns = [cells[i] for i in valued if i < len(cells)]
        has_text = any(is_text(cell) and cell.lower() not in codes for cell in in_value_columns)
        is_title = 0 not in valued and is_text(cells[0]) and not any(cells[1:])
        if is_title or (end and set(cells) <= {"", "-"}):  # or a row of units that has none
            end = k + 1
            continue
        if len(cells) >= width and (not has_text or any(map(_DAMAGED.fullmatch, in_value_columns))):
            break
        # A header may number its channels, as in "time,1,2".
        heading = has_text and (not any(map(is_value, in_value_columns)) or names_a_time(cells[0]))
        if heading or (is_text(cells[0]) and len(cells) != width):
            end = k + 1
    if end == len(rows):
        raise TableError("The table has no rows of numbers below its header. Add the samples.")
    return rows[:end]


def _realign(line: str, sample: list[str]) -> list[str]:
    """With spaces as delimiter, "Time (s)" is one name and "2024-01-31 12:00" is two cells."""
    names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line) if '"' not in line else split(line, " ")
    if names and len(names) == len(sample) - 1:
        for k, (left, right) in enumerate(pairwise(sample)):
            if dates.is_date(left) and ":" in right:
                return [*names[: k + 1], "", *names[k + 1 :]]
    aligned = re.split(r"\s{2,}", line.strip())
    return aligned if len(names or ()) != len(sample) == len(aligned) else names or []


def _header(above: list[Row], width: int, valued: list[int], options: TableOptions) -> Row | None:
    """Choose among a row of groups, one of names and one of units."""
    wanted = {bare(name) for name in (*(options.columns or ()), options.time or "") if name}

    def merit(row: Row) -> tuple[int, ...]:
        number, names = row
        return (
            len(wanted & set(map(bare, names))),
            any(names_a_time(name) and not is_unit(name) for name in names),
            not all(is_unit(name) for name in names if name),
            len(set(names) - {""}),
            number,
        )

    fitting = [
        (number, (cells + [""] * width)[:width])
        for number, cells in above[-4:]
        if len(cells) > valued[-1] and cells[valued[-1]] and not any(cells[width:])
    ]
    return max(fitting, key=merit, default=None)


def _joined(header: Row, above: list[Row]) -> list[str]:
    """Where a header has two rows, "gyro" above "x" makes the name "gyro.x"."""
    number, names = header
    if len(set(names) - {""}) == len(names):
        return names
    width = len(names)
    rows = [
        (cells + [""] * width)[:width]
        for n, cells in above[-3:]
        if n == number or (len(cells) >= width - 2 and not all(is_unit(c) for c in cells if c))
    ]
    if len(rows) < 2 or (len(rows) == 2 and not any(rows[0][1:]) and all(names[1:])):
        return names  # the other row is a title
    upper, lower, *index = rows  # pandas names its index in a third row
    groups = list(upper)
    for k in range(1, width):
        groups[k] = groups[k] or groups[k - 1]  # a merged cell is saved in its first column
    joined = [
        f"{group}.{name}" if group and name and not names_a_time(name) else name or own
        for group, own, name in zip(groups, upper, lower, strict=True)
    ]
    joined = [name or (index[0][k] if index else "") for k, name in enumerate(joined)]
    return joined if len(set(joined) - {""}) > len(set(names) - {""}) else names


def _with_time_units(names: list[str], units: list[str]) -> list[str]:
    """A row of units says what "time" is counted in."""
    return [
        f"{name} [{unit_in(unit)}]" if names_a_time(name) and unit_in(unit) else name
        for name, unit in zip(names, units + [""] * len(names), strict=False)
    ]


def _refuse_header(row: Row, width: int, options: TableOptions) -> NoReturn:
    number, cells = row
    raise TableError(
        f"line {number}: has {sum(map(bool, cells))} names, but the rows below have {width} cells. "
        "Give each column one name, and put numbers with a decimal comma in quotes; "
        f"if the line is no header, give {options.spell('skip', number)}."
    )


def _commented_header(lines: list[str], delimiter: str, sample: list[str], width: int) -> list[str]:
    """NumPy, gnuplot, ROS and RTKLIB write the header as the last comment above the data."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    if (mark := COMMENT.match(last)) and "`" not in mark[0] and ": " not in last:
        for names in (split(last[mark.end() :], delimiter), last[mark.end() :].split()):
            if names and names[0] in _RTKLIB_TIMES:
                names = _rtklib_names(names, sample)
            if names and len(names) == width and not any(map(is_number, names)):
                # One column's last comment is more often a sentence than a name.
                return names if width > 1 or " " not in names[0] else [""]
    return [""] * width


def _rtklib_names(names: list[str], sample: list[str]) -> list[str]:
    """One name heads a date and a time of day, or a GPS week and the seconds into it."""
    if any("(d'" in name for name in names):
        raise TableError(
            "The positions are in degrees, minutes and seconds. "
            "Have RTKLIB write them as decimal degrees (ddd.ddddddd)."
        )
    if len(names) == len(sample):
        return names
    return [*([GPS_WEEK, names[0]] if sample[0].isdecimal() else [names[0], ""]), *names[1:]]
