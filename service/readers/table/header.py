"""Find the column that a user means."""

import re
from collections import Counter
from collections.abc import Callable

from service.readers.cells.names import bare, printable, words_in
from service.readers.options import TableError

_SHOWN = 40


class Header:
    """The columns' names, and for each a printable and distinct label: its name or position."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        clean = list(map(printable, names))
        counts = Counter(clean)
        self.labels = [
            str(k) if not name else name if counts[name] == 1 else f"{name} ({k})"
            for k, name in enumerate(clean, 1)
        ]

    def matches(self, name: str) -> list[int]:
        """Try the exact name, then looser spellings, then the end of a path."""
        forms: tuple[Callable[[str], object], ...] = (str, str.casefold, _without_unit, words_in)
        for form in forms:
            if found := [k for k, own in enumerate(self.names) if own and form(own) == form(name)]:
                return found
        labelled = [k for k, own in enumerate(self.labels) if own == name]
        return labelled or [k for k, own in enumerate(self.names) if own.endswith(f".{name}")]

    def find(self, name: str) -> int:
        name = name.strip()
        found = self.matches(name)
        if len(found) > 1:
            places = " and ".join(str(k + 1) for k in found)
            raise TableError(f"Columns {places} are each named {name!r}. Give a position instead.")
        if found:
            return found[0]
        if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        known = self.listed() if any(self.names) else "not named"
        raise TableError(
            f"There is no column {name[:60]!r}. The columns are {known}; "
            f"give a name, or a position from 1 to {len(self.names)}."
        )

    def members(self, name: str) -> list[int]:
        """The columns under a path: `position` stands for `position.x` and `position.y`."""
        under = re.compile(rf"(?:field\.)?{re.escape(name)}[.\[]", re.IGNORECASE)
        return [] if self.matches(name) else [k for k, n in enumerate(self.names) if under.match(n)]

    def listed(self, positions: list[int] | None = None, joint: str = ", ") -> str:
        labels = self.labels if positions is None else [self.labels[k] for k in positions]
        return joint.join(labels[:_SHOWN]) + ", …" * (len(labels) > _SHOWN)


def _without_unit(name: str) -> str:
    """An index, as in "gyro[0]", is no unit."""
    return name.casefold() if re.search(r"\[\d+\]", name) else bare(name)
