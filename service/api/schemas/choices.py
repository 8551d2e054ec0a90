"""The values that a spec's fields may take, read from its own JSON schema."""

from mdm_core import Spec

_SCHEMA = Spec.model_json_schema()
_PRESET = _SCHEMA["$defs"]["ModelSpec"]["properties"]["preset"]
_TERMS = _SCHEMA["properties"]["terms"]["anyOf"]
_WINDOW = _SCHEMA["properties"]["window"]["anyOf"]

PRESETS: tuple[str, ...] = next(tuple(each["enum"]) for each in _PRESET["anyOf"] if "enum" in each)
PRESET_WORDS: dict[str, list[str]] = _PRESET["x-choices"]  # a title and a description
TERMS: tuple[str, ...] = next(tuple(each["items"]["enum"]) for each in _TERMS if "items" in each)
MAX_WINDOW: int = next(each["maximum"] for each in _WINDOW if "maximum" in each)
