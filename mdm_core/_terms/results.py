"""What is found of one channel, in seconds and the readings' unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

from mdm_core._arrays import Floats
from mdm_core._inputs.catalogue import AUTOMATIC, PRESETS, TERMS, VARIANCES

Terms = Literal["auto"] | Sequence[str]
Quality = Literal["good", "rough", "fails"]

WALKS = ("walk", "integrated walk", "twice integrated walk")  # by the state that is driven


@cache
def base_kinds(preset: str) -> dict[str, str]:
    """The kind of noise behind each variance of the preset itself, by its parameter's name."""
    noises = {} if PRESETS[preset].still else PRESETS[preset].noises
    return {name: WALKS[state] for name, state in noises.items()} | {"r": "white"}


@cache
def kinds_of(preset: str) -> dict[str, str]:
    """Likewise, with every term that has a variance. A clock's flicker is in its frequency."""
    flicker = {"flicker": "integrated flicker"} if PRESETS[preset].clock else {}
    return base_kinds(preset) | {name: name for name in VARIANCES} | flicker


def parameter_names(preset: str, terms: Terms, correlation_time: object = None) -> list[str]:
    """One channel's parameters. They depend on the spec alone, never on what the data shows."""
    named, names = AUTOMATIC if terms == "auto" else terms, list(base_kinds(preset))
    if correlation_time is not None:
        names += ["correlated"]
    elif "correlated" in named:
        names += ["correlated", "correlation_time"]
    return names + [name for name in VARIANCES if name in named and name not in names]


def unit_of(name: str, preset: str | None) -> str:
    """The unit of a term's parameter."""
    if name == "correlation_time":
        return "s"
    of_a_rate = name == "flicker" and preset and PRESETS[preset].clock
    return "unit²/s²" if of_a_rate else TERMS[name].unit


class Value(NamedTuple):
    value: float
    raw: float  # unconstrained
    std_error: float
    interval: tuple[float, float]  # at 95%

    def times(self, factor: float) -> "Value":
        value, raw, error, (low, high) = self
        return Value(factor * value, factor * raw, factor * error, (factor * low, factor * high))


class NoFit(NamedTuple):
    cause: Literal["too_few", "uneven", "constant"]
    message: str


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    preset: str
    period: float
    duration: float  # that the sums stand for
    terms: tuple[str, ...]  # those that the data shows
    parameters: dict[str, Value]
    covariance: Floats  # of the raw values
    correlation_time: float  # fitted or given; 0 without correlated noise
    drift: Value | None
    slack: float  # the relative error in each octave's variance that the fit had to be allowed
    quality: Quality
    misfit: tuple[float, float] | None  # the time scales that the model misses, unless it is good
    cycle: float | None  # the period of a cycle that would explain the misfit
    filtered: int  # octaves that were left to the sensor's own filter
    filter_term: float  # what it adds beyond them, as an amount of quantization of either sign
    cycles: dict[float, float]  # the variance of each of the spec's cycles, by its period
    density: float  # of the noise that is white over long times, in unit·√s
    walk: Value  # of the reading, in unit/√s


def fitted(noise: Sequence[ChannelNoise | NoFit] | None) -> list[ChannelNoise]:
    return [one for one in noise or () if isinstance(one, ChannelNoise)]
