"""What an estimate was made from, for the exports and plots that need more than its numbers."""

from dataclasses import dataclass
from typing import Any

from mdm_core._errors import ExportError


@dataclass(frozen=True, eq=False)
class Evidence:
    period: float | None  # seconds between samples
    readings: Any  # each channel's raw statistics

    def allan(self) -> dict[str, Any]:
        raise ExportError("This model has no Allan curves.")
