"""What the user may say about a table, and the error that asks for it."""

import io
import shlex
import urllib.parse
from dataclasses import dataclass

from mdm_core import MdmError

NANOSECONDS = {
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
    "yr": 31_556_952 * 10**9,  # the calendar's mean year
}
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")


class TableError(MdmError):
    """The table is damaged or ambiguous. The message names the line, the value and the remedy."""

    def __init__(self, message: str, choices: dict[str, list[str]] | None = None) -> None:
        super().__init__(message)
        self.choices = choices or {}  # the values that would do, by option, for a page to offer


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Everything is optional. A column is given by its name, or by its position counted from 1."""

    topic: str | None = None  # of a log; or a workbook's sheet, or a variable
    columns: tuple[str, ...] | None = None
    inputs: tuple[str, ...] = ()
    sigma: tuple[str, ...] = ()  # one column for each sample, or one for each channel
    scale: str | None = None  # a size for each sample; it may be a channel as well
    truth: tuple[str, ...] = ()  # true values, which are read beside the samples
    track: str | None = None
    group_by: str | None = None
    time: str | None = None
    time_unit: str | None = None
    angle_unit: str | None = None  # of latitude and longitude, which are otherwise in degrees
    even: bool = False  # rows are evenly spaced unless `time` is given
    any_order: bool = False  # a fit sorts its rows, but a stream would reject most of them
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    skip: int = 0  # lines at the top
    salvage: bool = False  # read what is whole of a log that was cut short
    flags: bool = False  # remedies are worded as command-line flags, not as query parameters

    def __post_init__(self) -> None:
        choices = {
            "time_unit": tuple(NANOSECONDS),
            "delimiter": tuple(DELIMITERS),
            "decimal": tuple(DECIMALS),
            "date_order": DATE_ORDERS,
        }
        for name, allowed in choices.items():
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise TableError(
                    f"{self.spell(name, value)} is not known. Use one of {', '.join(allowed)}."
                )
        if self.skip < 0:
            raise TableError(f"{self.spell('skip', self.skip)} is negative. Count lines from 0.")
        if self.encoding is not None:
            self._check_encoding(self.encoding)

    def spell(self, option: str, value: object) -> str:
        """Write an option as this user would type it."""
        text = "true" if value is True else f"{value!s:.200}"
        if not self.flags:
            return f"{option}={text if text.isprintable() else urllib.parse.quote(text)}"
        flag = f"--{option.replace('_', '-')}"
        if value is True:
            return flag
        if text.isprintable():
            return f"{flag} {shlex.quote(text)}"
        # A terminal would obey an escape character, so it is written in the shell's $'…' form.
        escaped = text.encode("unicode_escape").decode().replace("'", "\\'")
        return f"{flag} $'{escaped}'"

    def _check_encoding(self, encoding: str) -> None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding, errors="replace").read()
        except (LookupError, ValueError):
            raise TableError(
                f"{self.spell('encoding', encoding)} is not a text encoding. "
                "Use a name such as utf-8, cp1251 or shift_jis."
            ) from None
