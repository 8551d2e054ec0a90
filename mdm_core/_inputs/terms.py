"""What a spec's `terms` ask for, and which estimator gives that."""

from typing import Any, Literal

from mdm_core._errors import SpecError
from mdm_core._inputs.catalogue import AUTOMATIC, NO_PRESET, PRESETS, TERMS
from mdm_core._inputs.spec import Shorthand, Spec, preset_of

Estimation = Literal["recursion", "octaves", "search"]
_DIAGONAL = Shorthand()


def choose_estimator(spec: Spec, *, whole_record: bool, irregular: bool = False) -> Estimation:
    """Say how a spec is estimated, or raise SpecError if it cannot be.

    Means, cycles, and correlated noise of a given time constant are states, and the recursion
    takes them for any model. Other terms, and the choices of "auto", are fitted to octave sums,
    which need a preset. Failing those, a whole record can be searched by likelihood for some.

    Args:
        irregular: whether the samples have proved to be uneven, or to bring sigma or matrices.
    """
    if is_linear(spec):
        return "recursion"
    obstacle = why_no_octaves(spec)
    if not obstacle and not (irregular and whole_record):
        return "octaves"  # a stream has no other way, and says so while its samples are irregular
    obstacle = obstacle or "tracks, scale, uneven stamps, sigma or per-sample matrices"
    if not is_automatic(spec) and (terms := [t for t in named_terms(spec) if not TERMS[t].state]):
        raise SpecError(
            f"terms: {min(terms)} cannot be estimated with {obstacle}. It needs a preset with its "
            'own noise, and evenly spaced samples. Here, fit() and /v1/fit can find "correlated".'
        )
    if not whole_record:
        raise SpecError(
            f"terms: with {obstacle}, one pass can neither make a choice nor find a time constant. "
            "Give a record to fit(), /v1/fit or mdm fit, and use the spec that it pins; or give "
            "correlation_time."
        )
    return "search"


def is_automatic(spec: Spec) -> bool:
    return spec.terms == "auto" or (spec.model.preset == "auto" and spec.terms is None)


def named_terms(spec: Spec) -> tuple[str, ...]:
    """The terms that the estimate reports on."""
    return AUTOMATIC if is_automatic(spec) else tuple(spec.terms or ())


def named_means(spec: Spec) -> list[str]:
    """Those of them that are means, unless "auto" has yet to find them."""
    return [] if is_automatic(spec) else [term for term in named_terms(spec) if TERMS[term].mean]


def is_linear(spec: Spec) -> bool:
    """Whether the spec is one model, linear in its parameters, as the recursion needs."""
    terms = named_terms(spec)
    return not (
        spec.model.preset == "auto"
        or not all(TERMS[term].state for term in terms)
        or ("correlated" in terms and spec.correlation_time is None)
    )


def why_no_octaves(spec: Spec) -> str | None:
    """Return what keeps the terms from being fitted channel by channel to octave sums."""
    obstacles = {
        "a model given by matrices": preset_of(spec) is NO_PRESET,
        str(spec.model.preset): preset_of(spec).differences,
        "a noise structure other than the diagonal one": spec.noise not in (None, _DIAGONAL),
        "a sliding window": spec.method != "efficient" or isinstance(spec.window, int),
        "an input": spec.model.G is not None,
        "thinning": (spec.thinning or 1) > 1,
        "polar coordinates": spec.coordinates == "polar",
    }
    return next((obstacle for obstacle, holds in obstacles.items() if holds), None)


def correlation_times(spec: Spec, channels: int) -> list[float | None]:
    """Each channel's time constant, as the spec gives it."""
    given = spec.correlation_time
    if isinstance(given, list) and len(given) != channels:
        raise SpecError(
            f"correlation_time: {len(given)} times, but the model has {channels} channel(s). "
            "Give one number for all, or one for each."
        )
    return [*given] if isinstance(given, list) else [given] * channels


def wander_of(spec: Spec) -> Literal["signal", "sensor"]:
    """Whose slow variation is taken to be.

    To follow a sensor's error costs the raw error at worst, and to ignore a signal has no limit.
    So it is the signal's unless the spec gives a reason to think otherwise.
    """
    coloured = not is_automatic(spec) and not all(TERMS[term].mean for term in named_terms(spec))
    steered = spec.model.G is not None and spec.model.input == "known"
    sensor = preset_of(spec).at_rest or steered or coloured or spec.correlation_time is not None
    return spec.wander or ("sensor" if sensor else "signal")


def amended(spec: Spec, *, preset: str | None = None, **changes: Any) -> Spec:
    """Return the spec with other fields. None, or an empty list, removes one."""
    document = spec.to_dict() | changes
    if preset is not None:
        document["model"] = document["model"] | {"preset": preset}
        now = document.get("current")
        if now and preset != "auto" and len(now["Q"]) != PRESETS[preset].order * len(now["R"]):
            del document["current"]  # it is a filter with other states
    return Spec.parse({name: value for name, value in document.items() if value not in (None, [])})


def white_spec(spec: Spec, preset: str | None = None) -> Spec:
    """Return the spec without its terms."""
    return amended(spec, preset=preset, terms=None, correlation_time=None)
