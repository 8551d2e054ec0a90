"""A model's octave sums, with the terms that fit them and their Allan curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mdm_core._arrays import Floats, rounded
from mdm_core._errors import ExportError
from mdm_core._inputs.presets import of_label
from mdm_core._inputs.spec import Spec, preset_of
from mdm_core._inputs.terms import (
    amended,
    correlation_times,
    is_automatic,
    is_linear,
    named_means,
    named_terms,
    wander_of,
)
from mdm_core._results import Parameter
from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms.allan import allan_curve, bias_instability, model_curve
from mdm_core._terms.channels import fit_terms
from mdm_core._terms.results import ChannelNoise, NoFit, Terms, parameter_names


@dataclass(frozen=True, eq=False)
class OctaveEvidence:
    spec: Spec
    channels: tuple[str, ...]
    period: float | None  # seconds between samples
    octaves: list[Octaves] | None  # None without a preset, or with sigma or per-sample matrices
    presets: Sequence[str]  # that may describe them
    jumps: Floats  # (2, channels), the steps and the kicks per sample that were kept out of them

    def noise(self) -> list[ChannelNoise | NoFit] | None:
        """Each channel's terms: those that the spec names, or else those that fit."""
        return self._noise if self.octaves else None

    @cached_property
    def _noise(self) -> list[ChannelNoise | NoFit]:
        chosen = is_linear(self.spec) or is_automatic(self.spec)
        return self.fit("auto" if chosen else named_terms(self.spec))

    def fit(self, terms: Terms, more_periods: Sequence[float] = ()) -> list[ChannelNoise | NoFit]:
        spec, periods = self.spec, [*(self.spec.periods or ()), *more_periods]
        asked = str(spec.model.preset), terms, spec.correlation_time, periods
        return fit_terms(self.octaves or [], *asked, self.presets, self.jumps)

    def allan(self, parameters: Sequence[Parameter]) -> dict[str, Any]:
        if self.spec.model.preset is None or self.spec.coordinates == "polar":
            raise ExportError(
                "Allan curves are kept for the presets alone, and not in polar coordinates. "
                'To see one, send the channel to a stream with the preset "auto".'
            )
        octaves = self.octaves or [Octaves("level")] * len(self.channels)
        noise: Sequence[ChannelNoise | NoFit | None] = self.noise() or [None] * len(octaves)
        curves = list(map(allan_curve, self.channels, octaves, noise))
        for curve, one in zip(curves, octaves, strict=True):
            curve["bias_instability"] = list(bias_instability(one)) if curve["tau"] else None
        if is_linear(self.spec):
            for c, curve in enumerate(curves):
                curve["declared"] = self._declared(parameters, c, octaves[c].period, curve["tau"])
        return {"channels": curves}

    def _declared(
        self, parameters: Sequence[Parameter], channel: int, period: float, tau: Any
    ) -> list[float] | None:
        """The curve of the spec's own model, where its parameters belong to single channels."""
        preset = str(self.spec.model.preset)
        time = correlation_times(self.spec, len(self.channels))[channel]
        known = of_label({p.name: p.value for p in parameters}, self.channels, channel)
        values: Any = {name: known.get(name) for name in parameter_names(preset, (), time)}
        if not tau or preset_of(self.spec).differences or None in values.values():
            return None
        return model_curve(preset, values | {"correlation_time": time or 0.0}, period, tau)["model"]


def pin(spec: Spec, noise: list[ChannelNoise]) -> Spec:
    """Return the spec that names the preset and the terms of these channels."""
    terms = {*named_means(spec), *(term for one in noise for term in one.terms)}
    time, exact = spec.correlation_time, not any(one.slack for one in noise)
    if "correlated" in terms and len(noise) == 1 and exact:
        time = time or rounded(noise[0].correlation_time)
    found = {"terms": sorted(terms), "correlation_time": time, "wander": wander_of(spec)}
    return amended(spec, preset=noise[0].preset, **found)
