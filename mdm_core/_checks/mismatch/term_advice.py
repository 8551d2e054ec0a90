"""Advice for a preset, from the terms that fit its octave sums."""

from collections.abc import Callable, Sequence

from mdm_core._checks.mismatch.advice import Advice, advise_cycles, rounded
from mdm_core._estimate.evidence import Evidence
from mdm_core._inputs.catalogue import MEANS
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_automatic, is_linear, named_terms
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


def advise_terms(
    evidence: Evidence, unit: str, exact_periods: Callable[[], list[float]]
) -> Advice | None:
    """Return the terms and cycles that fit, or None if no choice of them does better."""
    spec = evidence.spec
    named = not (is_linear(spec) or is_automatic(spec))
    noise, cycles = fitted(evidence.fit("auto") if named else evidence.noise()), None
    if any(one.cycle or one.misfit for one in noise):
        periods = exact_periods() or [rounded(one.cycle) for one in noise if one.cycle][:1]
        if periods:
            noise, cycles = (
                fitted(evidence.fit("auto", periods)),
                advise_cycles(spec, periods, unit),
            )
    if not noise or any(one.quality == "fails" for one in noise):
        return cycles
    looks = [_look(term, noise, unit) for term in _LOOKS if any(term in n.terms for n in noise)]
    remedy = 'Set terms to "auto"' + ", or name these terms" * bool(looks) + "."
    if cycles and cycles.spec:  # the recursion would need their lengths to the last digit
        better = amended(cycles.spec, terms="auto")
        return Advice(
            " and ".join([cycles.looks_like, *looks]), f"{cycles.remedy} {remedy}", better
        )
    better = pin(spec, noise)
    if is_linear(better) and any(one.slack for one in noise):  # the recursion allows no slack
        better = amended(better, terms="auto")
    if is_automatic(spec) or better.to_dict() == spec.to_dict():
        return None
    return Advice(" and ".join(looks) or "small departures from white noise", remedy, better)


def _look(term: str, noise: list[ChannelNoise], unit: str) -> str:
    if term != "correlated":
        return _LOOKS[term]
    time = next(one.correlation_time for one in noise if term in one.terms)
    return f"{_LOOKS[term]} with a time constant near {rounded(time):g} {unit}"
