"""Which of three ways estimates a spec's `terms`.

Means, cycles, and correlated noise of a given time constant are states, and the recursion takes
them for any model. Other coloured noise, and the choices of "auto", come from octave sums, which
need a preset. Without one, `fit` can still search by likelihood for some of them.
"""

from typing import Any

from mdm_core._errors import SpecError
from mdm_core._inputs.spec import Shorthand, Spec

MEANS = ("drift", "offset", "input_bias")
OCTAVES_ONLY = ("flicker", "quantization", "low_pass")
AUTOMATIC = ("correlated", *OCTAVES_ONLY, "drift")  # those among which "auto" chooses


def is_automatic(spec: Spec) -> bool:
    return spec.terms == "auto" or (spec.model.preset == "auto" and spec.terms is None)


def named_terms(spec: Spec) -> tuple[str, ...]:
    """The terms that the estimate reports on."""
    return AUTOMATIC if is_automatic(spec) else tuple(spec.terms or ())


def is_linear(spec: Spec) -> bool:
    """Whether the spec is one model, linear in its parameters, as the recursion needs."""
    terms = named_terms(spec)
    return not (
        spec.model.preset == "auto"
        or any(term in OCTAVES_ONLY for term in terms)
        or ("correlated" in terms and spec.correlation_time is None)
    )


def why_no_octaves(spec: Spec) -> str | None:
    """Return what keeps the terms from being fitted channel by channel to octave sums."""
    obstacles = {
        "a model given by matrices": spec.model.preset is None,
        "clock_ensemble": spec.model.preset == "clock_ensemble",
        "a noise structure other than the diagonal one": spec.noise not in (None, Shorthand()),
        "a sliding window": spec.method != "efficient" or isinstance(spec.window, int),
        "polar coordinates": spec.coordinates == "polar",
    }
    return next((obstacle for obstacle, holds in obstacles.items() if holds), None)


def check_searchable(spec: Spec, obstacle: str) -> None:
    """Raise SpecError for a named term that only octave sums can give."""
    if not is_automatic(spec) and (terms := set(named_terms(spec)) & set(OCTAVES_ONLY)):
        raise SpecError(
            f"terms: {min(terms)} cannot be estimated with {obstacle}. It needs a preset with its "
            'own noise, and evenly spaced samples. Here, fit() and /v1/fit can find "correlated".'
        )


def check_streamable(spec: Spec) -> None:
    """Raise SpecError unless one pass can give the spec's terms."""
    if not is_linear(spec) and (obstacle := why_no_octaves(spec)):
        check_searchable(spec, obstacle)
        raise SpecError(
            f"terms: with {obstacle}, one pass can neither make a choice nor find a time constant. "
            "Give a record to fit(), /v1/fit or mdm fit, and use the spec that it pins; or give "
            "correlation_time."
        )


def amended(spec: Spec, *, preset: str | None = None, **changes: Any) -> Spec:
    """Return the spec with other fields. None, or an empty list, removes one."""
    document = spec.to_dict() | changes
    if preset is not None:
        document["model"] = document["model"] | {"preset": preset}
    return Spec.parse({name: value for name, value in document.items() if value not in (None, [])})


def white_spec(spec: Spec, preset: str | None = None) -> Spec:
    """Return the spec without its terms."""
    return amended(spec, preset=preset, terms=None, correlation_time=None)
