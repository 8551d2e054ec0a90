"""What every format is written from: a spec, its estimate, and the model of its white noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._errors import ExportError
from mdm_core._estimate.matrices import filter_values
from mdm_core._inputs.build import build_model
from mdm_core._inputs.catalogue import MEANS
from mdm_core._inputs.model import Model
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_automatic, named_terms
from mdm_core._results import Estimate, Parameter
from mdm_core._terms.results import ChannelNoise

# Presets whose axes are chains of integrators driven at the end: their states per axis.
ORDERS = {"static": 1, "level": 1, "imu": 1, "constant_velocity": 2, "constant_acceleration": 3}
COLOURS = ("correlated", "flicker", "quantization")
DEGREE = np.pi / 180


@dataclass(frozen=True)
class Source:
    spec: Spec
    estimate: Estimate
    preset: str  # the one that "auto" chose; empty for a model given by matrices
    model: Model  # with the states of means and cycles, and none for coloured noise
    parameters: dict[str, Parameter]

    @classmethod
    def of(cls, spec: Spec, estimate: Estimate) -> Self:
        preset = (spec.model.preset == "auto" and estimate.preset) or spec.model.preset
        means = [term for term in named_terms(spec) if term in MEANS]
        if is_automatic(spec) and not any(mean.value for mean in estimate.means):
            means = []
        model = build_model(amended(spec, preset=preset, terms=means, correlation_time=None))
        parameters = {parameter.name: parameter for parameter in estimate.parameters}
        own = {one.name for one in model.parameters}
        coloured = {*named_terms(spec), *(["correlated"] if spec.correlation_time else [])}
        own |= {n for term in coloured & set(COLOURS) for n in labelled(term, list(model.channels))}
        stems = ["correlation_time", *(COLOURS if is_automatic(spec) else ())]
        optional = {name for stem in stems for name in labelled(stem, list(model.channels))}
        if own - optional != parameters.keys() - optional:
            raise ExportError("The estimate has other parameters than the spec. Give its own spec.")
        return cls(spec, estimate, preset or "", model, parameters)

    @property
    def readings(self) -> Any:
        """Each channel's raw statistics, which an estimate that was read from JSON lacks."""
        evidence = self.estimate._evidence
        return evidence.readings if evidence else None

    @cached_property
    def fits(self) -> list[ChannelNoise | None]:
        """Each channel's terms: those that the spec names, or else those that the data shows."""
        evidence = self.estimate._evidence
        if evidence is None or (fits := evidence.noise()) is None:
            return [None] * len(self.model.channels)
        return [fit if isinstance(fit, ChannelNoise) else None for fit in fits]

    def better_fit(self, channel: int) -> ChannelNoise | None:
        """A channel's terms, unless it is white: then the estimate's own figures are exact."""
        fit = self.fits[channel]
        return fit if fit and (fit.terms or fit.cycles or fit.slack) else None

    def period(self) -> float:
        """The interval between samples, whatever interval Q was asked for."""
        evidence = self.estimate._evidence
        return self.model.dt or (evidence and evidence.period) or self.estimate.dt or 1.0

    def step(self) -> float | None:
        """A filter's step: the one asked for, else the samples' own."""
        evidence = self.estimate._evidence
        if not self.model.continuous:
            return self.model.dt
        return self.period() if evidence and evidence.dt is None else self.estimate.dt

    def noise(self, alpha: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the covariance of w (an intensity in continuous time) and that of D v."""
        if alpha is None:
            alpha = self.values()
        D = self.model.D
        return weighted_total(alpha, self.model.BQ), D @ weighted_total(alpha, self.model.BR) @ D.T

    def filter_noise(self) -> tuple[Floats, Floats]:
        """The same for a filter, as in the estimate's `filter`: no free variance is zero."""
        return self.noise(
            np.fmax(self.values(), filter_values(self.model, self.estimate.parameters))
        )

    def values(self) -> Floats:
        """The model's α."""
        if self.estimate.status == "warming_up":
            raise ExportError("The estimate is still warming up. Export it after more samples.")
        # A ready estimate may still lack terms that uneven stamps hide. They count as absent.
        needed = [one.name for one in self.model.parameters]
        if self.estimate.status != "ready":
            needed = list(self.parameters)
        if unknown := [name for name in needed if self.parameters[name].value is None]:
            remedy = next(
                (w.message for w in self.estimate.warnings if w.code == "terms_unavailable"),
                "Declare enough parameters known for the rest to be identifiable.",
            )
            raise ExportError(f"The data gives no value for {', '.join(unknown)}. {remedy}")
        return np.array([self.parameters[one.name].value for one in self.model.parameters])

    def per_channel(self, stem: str, figure: str = "value") -> Floats:
        """A figure of each channel's parameter of this name; 0 where there is none."""
        white = {one.name for one in self.model.parameters}  # which a spec may call what it likes
        names = labelled(stem, list(self.model.channels))
        found = [None if name in white else self.parameters.get(name) for name in names]
        return np.array([getattr(parameter, figure, None) or 0.0 for parameter in found])

    def colours(self) -> list[str]:
        """The coloured terms that some channel has."""
        given = self.spec.correlation_time is not None and not is_automatic(self.spec)
        return [t for t in COLOURS if self.per_channel(t).any() or (given and t == "correlated")]

    def require(self, format: str, *presets: str) -> None:
        if self.preset == "auto":
            self.values()  # which says why nothing has been chosen yet
        if self.preset not in presets:
            kind = f"the preset {self.preset}" if self.preset else "a model given by matrices"
            if self.spec.model.preset == "auto":
                kind += ", which the data chose"
            raise ExportError(
                f"format: {format} does not suit {kind}; it needs the preset "
                f"{' or '.join(presets)}. The format filterpy takes any model."
            )


def is_diagonal(matrix: Floats) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()
