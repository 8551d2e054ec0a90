"""What every format is written from: a spec, its estimate, and the model of its white noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._checks.imu import named_gyro, other_three
from mdm_core._errors import ExportError
from mdm_core._inputs.build import build_model
from mdm_core._inputs.catalogue import VARIANCES
from mdm_core._inputs.model import Model
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, is_automatic, named_means, named_terms
from mdm_core._plain.matrices import filter_values
from mdm_core._results import ChannelTerms, Estimate, Parameter, Sensor

DEGREE = np.pi / 180


@dataclass(frozen=True)
class Source:
    spec: Spec
    estimate: Estimate
    preset: str  # the one that "auto" chose; empty for a model given by matrices
    model: Model  # with the states of means and cycles, and none for coloured noise
    parameters: dict[str, Parameter]
    sensor: Sensor

    @classmethod
    def of(cls, spec: Spec, estimate: Estimate) -> Self:
        preset = (spec.model.preset == "auto" and estimate.preset) or spec.model.preset
        drifts = is_automatic(spec) and any(mean.value for mean in estimate.means)
        means = ["drift"] if drifts else named_means(spec)
        white = amended(spec, preset=preset, terms=means, correlation_time=None)
        if spec.model.preset == "auto" and len(estimate.channels) > 1 and not spec.coordinates:
            # The parameters are labelled by these, and the chosen preset has other default names.
            white = amended(white, channels=spec.channels or list(estimate.channels))
        model = build_model(white)
        parameters = {parameter.name: parameter for parameter in estimate.parameters}
        channels, own = list(model.channels), {one.name for one in model.parameters}
        coloured = {*named_terms(spec), *(["correlated"] if spec.correlation_time else [])}
        own |= {name for term in coloured & set(VARIANCES) for name in labelled(term, channels)}
        stems = ["correlation_time", *(VARIANCES if is_automatic(spec) else ())]
        optional = {name for stem in stems for name in labelled(stem, channels)}
        if own - optional != parameters.keys() - optional:
            raise ExportError("The estimate has other parameters than the spec. Give its own spec.")
        # JSON from an earlier release has no `sensor`.
        sensor = estimate.sensor or Sensor(period=estimate.dt, step=estimate.dt, terms=[])
        return cls(spec, estimate, preset or "", model, parameters, sensor)

    @property
    def period(self) -> float:
        """The interval between samples, whatever interval Q was asked for."""
        return self.model.dt or self.sensor["period"] or 1.0

    @property
    def thinning(self) -> int:
        return (self.estimate.pinned or {}).get("thinning") or self.spec.thinning or 1

    @property
    def fits(self) -> list[ChannelTerms | None]:
        """Each channel's terms: those that the spec names, or else those that the data shows."""
        return self.sensor["terms"] or [None] * len(self.model.channels)

    def better_fit(self, channel: int) -> ChannelTerms | None:
        """A channel's terms, unless it is white: then the estimate's own figures are exact."""
        fit = self.fits[channel]
        return fit if fit and not fit["white"] else None

    def imu_channels(self) -> tuple[list[int], list[int]]:
        """Return the gyro's and the accelerometer's, if they read what the spec says."""
        if fault := self.sensor.get("unit_fault"):
            raise ExportError(f"format: {fault}")
        gyro = self.sensor.get("gyro") or named_gyro(self.spec.channels) or [0, 1, 2]
        return gyro, other_three(gyro)

    def noise(self, alpha: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the covariance of w (an intensity in continuous time) and that of D v."""
        if alpha is None:
            alpha = self.values()
        D = self.model.D
        return weighted_total(alpha, self.model.BQ), D @ weighted_total(alpha, self.model.BR) @ D.T

    def lifted_noise(self) -> tuple[Floats, Floats]:
        """The same for a filter: no free variance is zero, and R allows for the thinning."""
        alpha = np.fmax(self.values(), filter_values(self.model, self.estimate.parameters))
        W, R = self.noise(alpha)
        return W, R * self.thinning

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
        names = labelled(stem, self.model.channels)
        found = [None if name in white else self.parameters.get(name) for name in names]
        return np.array([getattr(parameter, figure, None) or 0.0 for parameter in found])

    def colours(self) -> list[str]:
        """The coloured terms that some channel has."""
        given = self.spec.correlation_time is not None and not is_automatic(self.spec)
        return [t for t in VARIANCES if self.per_channel(t).any() or (given and t == "correlated")]

    def require(self, format: str, presets: list[str]) -> None:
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
