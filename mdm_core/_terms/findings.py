"""What was found of a channel, in plain words."""

import math

from mdm_core._arrays import rounded
from mdm_core._inputs.catalogue import MOTIONS, PRESETS
from mdm_core._inputs.spec import Spec
from mdm_core._terms.results import ChannelNoise, NoFit, Value, base_kinds
from mdm_core._terms.shapes import power_of

_PLAINLY = 3.0  # times the length at which a term first shows, to see it in most records
_VAGUE = 10.0  # the ratio of an interval's ends beyond which its time constant says little
_ENOUGH = 30.0  # time constants in a record that pins one down
_SPANS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
_PER_SECOND = ("", "/s", "/s²", "/s³")  # by the order of a derivative


def findings(noise: ChannelNoise | NoFit, name: str = "", wander: str = "sensor") -> list[str]:
    """Sentences for a newcomer, each led by the channel's name if one is given."""
    if isinstance(noise, NoFit):
        said = [noise.message]
    else:
        said = [*_short_term(noise), *_slow_errors(noise, wander), *_process(noise), *_fit(noise)]
    return [f"{name}: {sentence}" if name else sentence for sentence in said]


def preset_finding(spec: Spec, preset: str) -> list[str]:
    if spec.model.preset != "auto":
        return []
    return [f'The readings behave like {PRESETS[preset].behaviour}: the preset "{preset}".']


def duration(seconds: float) -> str:
    unit, size = next((span for span in _SPANS if seconds >= 2 * span[1]), ("s", 1.0))
    return f"{_figure(seconds / size)} {unit}"


def _figure(number: float, digits: int = 2) -> str:
    return f"{rounded(number, digits):g}"


def _size(variance: float) -> str:
    return _figure(math.sqrt(variance), 3)


def _short_term(noise: ChannelNoise) -> list[str]:
    r = noise.parameters["r"]
    if "low_pass" in noise.terms:
        memory = duration(noise.period * 2 ** max(noise.filtered - 1, 1))
        sentences = [
            f"The sensor smooths its readings over up to {memory}, so they look quieter than they "
            f"are. Over longer times they act as white noise of {_size(r.value)} a reading "
            f"(density {_figure(noise.density, 3)} unit·√s), which is what r holds."
        ]
    elif r.interval[0] > 0:
        sentences = [f"Each reading has white noise with a standard deviation of {_size(r.value)}."]
    else:
        sentences = [
            f"No white noise shows: its standard deviation is below {_size(r.interval[1])}."
        ]
    if "quantization" in noise.terms:
        sentences.append(
            f"There is quantization noise of {_size(noise.parameters['quantization'].value)}: an "
            "error in one reading that the next takes back, as when counts are differenced."
        )
    return sentences


def _is_walk_in_disguise(noise: ChannelNoise) -> bool:
    """Until it comes back, correlated noise is a random walk, and motion can hide the return."""
    time = noise.parameters.get("correlation_time")
    if not (time and "correlated" in noise.terms and PRESETS[noise.preset].is_tracker):
        return False
    return time.interval[1] > _VAGUE * time.interval[0] or noise.duration < _ENOUGH * time.value


def _slow_errors(noise: ChannelNoise, wander: str) -> list[str]:
    sentences = []
    if _is_walk_in_disguise(noise):
        step = _size(2 * noise.parameters["correlated"].value / noise.correlation_time)
        sentences.append(
            f"The position also wanders as a random walk, by about {step} unit in one second. The "
            "term correlated only stands for that: do not rely on its size or its time constant. "
            "A speed that dies away by itself looks like this, and needs a model given by A."
        )
    elif "correlated" in noise.terms:
        size, time = _size(noise.parameters["correlated"].value), noise.correlation_time
        sentences.append(
            f"An error of about {size} wanders, and is forgotten over about {duration(time)} "
            "(correlated noise). Averaging for less than that does not remove it."
            if wander == "sensor"
            else f"The readings stray by about {size}, and come back over about {duration(time)} "
            "(correlated noise)."
        )
        if "correlation_time" in noise.parameters and noise.duration < _ENOUGH * time:
            sentences.append(
                f"The record is too short to pin that time down: {_record_for(noise, 100 * time)}."
            )
    if "flicker" in noise.terms:
        sentences.append(_flicker(noise, noise.parameters["flicker"]))
    if sentences and noise.preset in MOTIONS:
        sentences.append(
            "The data cannot tell a slow error of the sensor from real motion of that size. "
            'To be sure, record the sensor at rest and use the preset "static".'
        )
    if not sentences and PRESETS[noise.preset].still:
        sentences.append(
            f"No slow error shows over times up to {duration(noise.duration / 20)}. To see a "
            "slower one, record for twenty times as long as it lasts."
        )
    return sentences


def _flicker(noise: ChannelNoise, flicker: Value) -> str:
    what = "The frequency" if PRESETS[noise.preset].clock else "The bias"
    if flicker.interval[0] > 0:
        return (
            f"{what} flickers by {_size(flicker.value)} at every time scale (bias instability), "
            "which sets a floor that no averaging gets below."
        )
    longer = _PLAINLY * min(flicker.interval[1] / flicker.value, 10)
    return (
        f"{what} may flicker, by less than {_size(flicker.interval[1])} (bias instability). "
        f"To measure that, {_record_for(noise, longer * noise.duration)}."
    )


def _process(noise: ChannelNoise) -> list[str]:
    sentences, preset = [], PRESETS[noise.preset]
    for name, state in () if preset.still else preset.noises.items():
        q = noise.parameters[name]
        if q.interval[0] > 0:
            sentences.append(
                f"The {preset.states[state]} wanders as a random walk ({name}), by about "
                f"{_size(q.value)} unit{_PER_SECOND[state]} in one second."
            )
        else:
            sentences.append(_unseen(noise, name, q, power_of(base_kinds(noise.preset)[name])))
    if "drift" in noise.terms and noise.drift:
        sentences.append(
            f"The {preset.states[-1]} drifts steadily, by {_figure(noise.drift.value, 3)} ± "
            f"{_figure(2 * noise.drift.std_error)} unit{_PER_SECOND[preset.order]}."
        )
    return sentences


def _unseen(noise: ChannelNoise, name: str, q: Value, power: int) -> str:
    """The least walk that shows is about the bound, which falls as a power of the length."""
    bound = q.interval[1]
    size = max(q.value, bound / 10)
    # It falls more slowly behind flicker than behind white noise.
    longer = _PLAINLY * (bound / size) ** (1 / (power + ("flicker" not in noise.terms)))
    return (
        f"The random walk {name} is too small to see in this record: it is below {_figure(bound)}. "
        f"To measure one of {_figure(size)}, {_record_for(noise, longer * noise.duration)}."
    )


def _record_for(noise: ChannelNoise, seconds: float) -> str:
    times = _figure(seconds / noise.duration, 1)
    return f"record for about {duration(seconds)}, {times} times as long"


def _fit(noise: ChannelNoise) -> list[str]:
    sentences = []
    if noise.misfit:
        shortest, longest = map(duration, noise.misfit)
        where = f"near {shortest}" if shortest == longest else f"from {shortest} to {longest}"
        sentences.append(
            f"These terms fit only roughly {where}, and the intervals are wider for it."
            if noise.quality == "rough"
            else f"These terms do not fit the data {where}. Do not rely on the figures."
        )
    if noise.cycle:
        sentences.append(
            f"The readings seem to have a cycle of about {duration(noise.cycle)}. "
            'If you know its exact length, give it in "periods".'
        )
    return sentences
