"""What a terminal or a subscriber writes before each line: a stamp, a topic, or both."""

import re

from service.readers.cells.kinds import is_value

_FILLER = re.compile(r"->|[\[\]|,;>]|:(?=\s|$)|(?<=\s)-(?=\s)")
_LOGGED_MILLIS = re.compile(r"(?<=:\d\d),(?=\d{3} )")  # as Python's logging writes them
# Syslog's day, which has no year, and its number of a process.
_SYSLOG = re.compile(r"^[A-Z][a-z]{2} [ \d]\d (?=[\d:]{8} [^\d])|(?<=\w)\[\d+\]:")
_LONGEST_STAMP = 6  # words, as in "Wed Jan 31 13:45:10 UTC 2024"


def prefix_fields(text: str) -> dict[str, str] | None:
    """Return None if there are further numbers, for the line is then a row of a table."""
    words = _FILLER.sub(" ", _SYSLOG.sub("", _LOGGED_MILLIS.sub(".", text))).split()
    lengths = range(min(len(words), _LONGEST_STAMP), 0, -1)
    stamp = next((n for n in lengths if is_value(" ".join(words[:n]))), 0)
    if any(map(is_value, words[stamp:])):
        return None
    fields = {"time": " ".join(words[:stamp]), "topic": " ".join(words[stamp:])}
    return {name: value for name, value in fields.items() if value}
