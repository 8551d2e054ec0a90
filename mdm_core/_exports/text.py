"""Documents as JSON and YAML text, with the estimate's warnings in them."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdm_core._errors import ExportError
from mdm_core._exports.source import Source

_RELATIVE = (
    "The samples brought a sigma, a scale or matrices. These figures are for a sigma and a scale "
    "of 1: multiply R by the square of each sample's sigma, and Q and R by that of its scale."
)


@dataclass(frozen=True)
class Export:
    """A document to save or serve."""

    text: str
    media_type: str


def as_json(document: dict[str, Any], source: Source) -> Export:
    """One member a line, so that a matrix does not take a line per entry."""
    document = document | {"warnings": [warning.code for warning in source.estimate.warnings]}
    if source.sensor.get("relative"):
        document["note"] = _RELATIVE
    try:
        members = [
            f'  "{key}": {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}'
            for key, value in document.items()
        ]
    except ValueError:
        raise ExportError("dt: the model overflows over this interval. Shorten it.") from None
    return Export("{\n" + ",\n".join(members) + "\n}\n", "application/json")


def as_yaml(lines: list[str], source: Source) -> Export:
    """No text of the user's goes in, so there is nothing to quote."""
    warnings = [f"# Warning from the estimate: {w.code}" for w in source.estimate.warnings]
    if source.sensor.get("relative"):
        warnings.append(f"# {_RELATIVE}")
    return Export("\n".join([*warnings, *lines, ""]), "application/yaml")


def yaml_float(value: float) -> str:
    """YAML 1.1 takes 1e-05 for text and 0 for an integer, so always write the point."""
    digits, e, exponent = repr(float(value) + 0.0).partition("e")
    return (digits if "." in digits else digits + ".0") + e + exponent
