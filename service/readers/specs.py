"""A spec's fields as options: the commands' flags, and the query of /v1/fit and /v1/filter."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mdm_core import Spec, SpecError


def split_list(text: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in text.split(","))


def _number(text: str) -> int | float | str:
    """A word such as "auto", or a slip, is left for the spec to take or to explain."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _numbers(text: str) -> list[int | float | str]:
    return [_number(part) for part in split_list(text)]


def _terms(text: str) -> str | tuple[str, ...]:
    return text if text == "auto" else split_list(text)


def _json(field: str, example: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise SpecError(f"{field}: is not JSON. Write it like {example}.") from None

    return parse


def _current(text: str) -> Any:
    """A filter of one state has two plain numbers, which need no brackets."""
    numbers = _numbers(text)
    if len(numbers) == 2 and not any(isinstance(number, str) for number in numbers):
        return {"Q": [numbers[:1]], "R": [numbers[1:]]}
    return _json("current", '{"Q": [[0.01]], "R": [[4]]}, or 0.01,4')(text)


def _switch(text: str) -> bool | str:
    return {"true": True, "1": True, "false": False, "0": False}.get(text.lower(), text)


class SpecOption(NamedTuple):
    metavar: str | None  # None for a flag that takes no value
    help: str
    parse: Callable[[str], Any] = _number


SPEC_OPTIONS = {
    "dt": SpecOption("S", "seconds a row; stamps are then ignored, unless their column is named"),
    "terms": SpecOption(
        "A,B",
        "auto, or some of correlated, flicker, quantization, low_pass, drift, offset, input_bias",
        _terms,
    ),
    "correlation_time": SpecOption("S", "add Gauss-Markov noise with this time constant"),
    "periods": SpecOption("S,S", "lengths of cycles in the readings, in seconds", _numbers),
    "coordinates": SpecOption("KIND", "geodetic (latitude, longitude) or polar (range, bearing)"),
    "angles": SpecOption("A,B", "channels that wrap round", split_list),
    "angle_unit": SpecOption(
        "rad|deg",
        "of angles, a bearing and a gyro (default: rad); if given, of a file's latitude too",
    ),
    "channels": SpecOption("A,B", "the channels' names, and by default their columns", split_list),
    "states": SpecOption("A,B", "the states' names", split_list),
    "noise": SpecOption("JSON", "the structure of Q, R and S", _json("noise", '{"R": "full"}')),
    "wander": SpecOption("signal|sensor", "whose the slow variation is; it shapes the filter", str),
    "current": SpecOption(
        "JSON|Q,R", "your filter's values now, to compare: Q,R or JSON", _current
    ),
    "thinning": SpecOption("K", "estimate from every K-th reading; 1 turns the search for K off"),
    "moments": SpecOption(None, "report each noise's skewness and kurtosis", _switch),
    "G": SpecOption("JSON", "how the inputs act: a row for each state", _json("G", "[[0], [1]]")),
    "input_acts": SpecOption("before|after", "a row's input leads into it (default), or on", str),
    "method": SpecOption("M", "efficient (default), ordinary or weighted"),
    "window": SpecOption("L", "auto (default), unbounded or a number"),
    "outliers": SpecOption("keep|reject", "default: reject for efficient, else keep"),
    "half_life": SpecOption("N", "forget half of the past every N samples, or auto"),
    "lateness": SpecOption("S", "seconds by which a stream's sample may trail the newest"),
    "expire_after": SpecOption("S", "seconds without a push after which a stream is deleted"),
}
_OF_THE_MODEL = ("dt", "G", "input_acts")


def spec_with(spec: Spec | dict[str, Any], options: Mapping[str, Any]) -> Spec:
    """Lay options, as text or already parsed, over a spec. None stands for an option not given."""
    document = spec.model_dump(exclude_none=True) if isinstance(spec, Spec) else spec
    if not isinstance(document, dict) or not isinstance(document.get("model"), dict):
        return Spec.parse(document)  # says what is wrong with it
    given = {
        name: option.parse(value) if isinstance(value, str) else value
        for name, option in SPEC_OPTIONS.items()
        if (value := options.get(name)) is not None
    }
    model = document["model"] | {name: given.pop(name) for name in _OF_THE_MODEL if name in given}
    return Spec.parse(document | given | {"model": model})


def preset_fact(spec: Spec, fact: str) -> Any:
    """What the core's table of presets says of the spec's. None for a model given by matrices."""
    extra: Any = type(spec.model).model_fields["preset"].json_schema_extra
    return extra["x-facts"].get(spec.model.preset, {}).get(fact)


def channel_count(spec: Spec) -> int | None:
    """None where the spec leaves the number to the file."""
    model = spec.model
    if model.H is not None:
        return len(model.H)
    if channels := preset_fact(spec, "channels"):
        return len(channels)
    if model.clocks is not None:
        return model.clocks - 1
    return model.axes or (len(spec.channels) if spec.channels else None)
