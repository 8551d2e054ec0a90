"""What is found of one channel, in seconds and the readings' unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

from mdm_core._arrays import Floats

Terms = Literal["auto"] | Sequence[str]
Quality = Literal["good", "rough", "fails"]
CHOICES = ("correlated", "flicker", "quantization", "low_pass", "drift")  # open to "auto"

_CLOCK = {"white_fm": "walk", "random_walk_fm": "integrated walk"}
_PROCESS_NOISE = {
    "static": {},
    "level": {"q": "walk"},
    "imu": {"q": "walk"},
    "auto": {"q": "walk"},
    "constant_velocity": {"q": "integrated walk"},
    "constant_acceleration": {"q": "twice integrated walk"},
    "clock": _CLOCK,
    "clock_ensemble": _CLOCK,
}
UNITS = {
    "correlated": "unit²",
    "correlation_time": "s",
    "flicker": "unit²",  # for a clock, whose flicker is in its frequency, unit²/s²
    "quantization": "unit²",
}


@cache
def kinds_of(preset: str) -> dict[str, str]:
    """The kind of noise behind each variance that a preset can have, by its parameter's name."""
    flicker = "integrated flicker" if preset.startswith("clock") else "flicker"
    return _PROCESS_NOISE[preset] | {
        "r": "white",
        "correlated": "correlated",
        "flicker": flicker,
        "quantization": "quantization",
    }


def parameter_names(preset: str, terms: Terms, correlation_time: float | None = None) -> list[str]:
    """One channel's parameters. They depend on the spec alone, never on what the data shows."""
    named = set(CHOICES if terms == "auto" else terms)
    if correlation_time is not None:
        named.add("correlated")
    elif "correlated" in named:
        named.add("correlation_time")
    return [*_PROCESS_NOISE[preset], "r", *(name for name in UNITS if name in named)]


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
    bias_instability: tuple[float, float]  # B from the Allan curve's lowest point, and τ there
