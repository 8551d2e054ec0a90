"""A table of measurements, each row judged against its target where it has one."""

from dataclasses import dataclass, field


@dataclass
class Table:
    title: str
    header: list[str]
    note: str = ""
    rows: list[list[str]] = field(default_factory=list)
    misses: int = 0

    def add(self, *cells: object, met: bool | None = None) -> None:
        """Append a row; floats get four digits."""
        texts = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
        self.rows.append([*texts, "" if met is None else "met" if met else "MISSED"])
        self.misses += met is not None and not met

    def __str__(self) -> str:
        """Markdown that also reads well in a terminal."""
        header = [*self.header, ""]
        widths = [max(3, *map(len, column)) for column in zip(header, *self.rows, strict=True)]
        lines = [
            "| " + " | ".join(map(str.ljust, row, widths)) + " |"
            for row in (header, ["-" * width for width in widths], *self.rows)
        ]
        return "\n\n".join(filter(None, [f"### {self.title}", "\n".join(lines), self.note])) + "\n"
