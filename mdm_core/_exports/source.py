"""What every format is written from: a spec, its model and its estimate."""

from dataclasses import dataclass

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._errors import ExportError
from mdm_core._estimate.results import Estimate
from mdm_core._inputs.model import Model
from mdm_core._inputs.spec import Spec

# Presets whose axes are chains of integrators driven at the end: their states per axis.
ORDERS = {"level": 1, "imu": 1, "constant_velocity": 2, "constant_acceleration": 3}
DEGREE = np.pi / 180


@dataclass(frozen=True)
class Source:
    spec: Spec
    model: Model
    estimate: Estimate

    @property
    def preset(self) -> str:
        return self.spec.model.preset or ""

    def noise(self, alpha: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the covariance of w (an intensity in continuous time) and that of D v."""
        if alpha is None:
            alpha = self._values()
        D = self.model.D
        return weighted_total(alpha, self.model.BQ), D @ weighted_total(alpha, self.model.BR) @ D.T

    def _values(self) -> Floats:
        if self.estimate.status == "warming_up":
            raise ExportError("The estimate is still warming up. Export it after more samples.")
        if unknown := [p.name for p in self.estimate.parameters if p.value is None]:
            raise ExportError(
                f"The data gives no value for {', '.join(unknown)}. Declare enough parameters "
                "known for the rest to be identifiable."
            )
        return np.array([p.value for p in self.estimate.parameters])

    def period(self) -> float:
        """The interval between samples, whatever interval Q was asked for."""
        return self.model.dt or self.estimate.dt or 1.0

    def require(self, format: str, *presets: str, white: bool = True) -> None:
        if self.preset not in presets:
            kind = f"the preset {self.preset}" if self.preset else "a model given by matrices"
            raise ExportError(
                f"format: {format} does not suit {kind}; it needs the preset "
                f"{' or '.join(presets)}. The format filterpy takes any model."
            )
        if white and self.model.correlated_states:
            raise ExportError(
                f"format: {format} has no place for the Gauss-Markov noise of correlation_time. "
                "Use the format filterpy, or a spec without it."
            )


def is_diagonal(matrix: Floats) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()
