"""Advice for a preset, from the terms that fit its octave sums."""

from collections.abc import Sequence

from mdm_core._checks.mismatch import Advice, rounded
from mdm_core._estimate.evidence import Evidence
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import MEANS, amended, is_automatic, is_linear, named_terms
from mdm_core._terms.results import ChannelNoise, NoFit

_LOOKS = {
    "low_pass": "a filter in the sensor",
    "correlated": "correlated noise",
    "flicker": "flicker noise",
    "quantization": "quantization noise",
    "drift": "a steady drift",
}


def fitted(noise: Sequence[ChannelNoise | NoFit] | None) -> list[ChannelNoise]:
    return [one for one in noise or () if isinstance(one, ChannelNoise)]


def pin(spec: Spec, noise: list[ChannelNoise]) -> Spec:
    """Return the spec that names the preset and the terms of these channels."""
    terms = {term for one in noise for term in one.terms}
    terms |= set() if is_automatic(spec) else set(named_terms(spec)) & set(MEANS)
    time, exact = spec.correlation_time, not any(one.slack for one in noise)
    if "correlated" in terms and len(noise) == 1 and exact:
        time = time or rounded(noise[0].correlation_time)
    return amended(spec, preset=noise[0].preset, terms=sorted(terms), correlation_time=time)


def advise_terms(evidence: Evidence, unit: str) -> Advice | None:
    """Return the terms that fit, or None if no choice of them does."""
    spec = evidence.spec
    noise = fitted(
        evidence.noise() if is_linear(spec) or is_automatic(spec) else evidence.fit("auto")
    )
    cycles = [rounded(one.cycle) for one in noise if one.cycle][:1]
    if cycles:
        noise = fitted(evidence.fit("auto", cycles))
    if not noise or any(one.quality == "fails" for one in noise):
        return None
    looks = [f"a cycle of about {period:g} {unit}" for period in cycles]
    looks += [_look(term, noise, unit) for term in _LOOKS if any(term in n.terms for n in noise)]
    better = amended(pin(spec, noise), periods=[*(spec.periods or ()), *cycles])
    # The recursion allows a model no slack, and needs a cycle's exact length.
    if is_linear(better) and (cycles or any(one.slack for one in noise)):
        better = amended(better, terms="auto")
    if better.to_dict() == spec.to_dict() or (is_automatic(spec) and not cycles):
        return None
    remedy = "Give the cycle's length in periods, exactly if you know it. " * len(cycles)
    remedy += 'Set terms to "auto", or name these terms.' if looks[len(cycles) :] else ""
    return Advice(
        " and ".join(looks) or "small departures from white noise",
        remedy.strip() or 'Set terms to "auto".',
        better,
    )


def _look(term: str, noise: list[ChannelNoise], unit: str) -> str:
    if term != "correlated":
        return _LOOKS[term]
    time = next(one.correlation_time for one in noise if term in one.terms)
    return f"{_LOOKS[term]} with a time constant near {rounded(time):g} {unit}"
