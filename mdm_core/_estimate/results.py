"""What the core reports. Unknown is None in JSON and in parameters, and NaN in arrays."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import numpy as np

from mdm_core._arrays import Floats

Status = Literal["warming_up", "ready", "unidentifiable"]
Window = int | Literal["unbounded"]
EXPORT_FORMATS = ("filterpy", "stonesoup", "kalibr", "robot_localization", "allan")


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float | None  # constrained, so that Q and R are positive semidefinite
    raw: float | None  # unconstrained least squares
    std_error: float | None
    interval: tuple[float, float] | None  # at 95%
    identifiable: bool
    unit: str | None  # in terms of the readings' own unit


@dataclass(frozen=True)
class Notice:
    """A warning. Its message gives the cause and the remedy."""

    code: str
    message: str


@dataclass(frozen=True, eq=False)
class Estimate:
    """Q and R are the covariances of w and v. A continuous model's Q is the state's over `dt`."""

    status: Status
    samples: int
    method: str
    window: Window
    dt: float | None
    Q: Floats
    R: Floats
    parameters: tuple[Parameter, ...]
    covariance: Floats  # of the raw α
    warnings: tuple[Notice, ...]
    states: tuple[str, ...]
    channels: tuple[str, ...]

    @property
    def alpha(self) -> Floats:
        """The raw α. Each parameter's `value` is the constrained one behind Q and R."""
        return np.array([parameter.raw for parameter in self.parameters], dtype=np.float64)

    def to_dict(self) -> dict[str, Any]:
        return {
            "status": self.status,
            "samples": self.samples,
            "method": self.method,
            "window": self.window,
            "dt": self.dt,
            "Q": _to_rows(self.Q),
            "R": _to_rows(self.R),
            "parameters": [
                vars(p) | {"interval": p.interval and list(p.interval)} for p in self.parameters
            ],
            "covariance": _to_rows(self.covariance),
            "warnings": [dict(vars(notice)) for notice in self.warnings],
            "states": list(self.states),
            "channels": list(self.channels),
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """Read `to_dict`'s JSON. A null matrix comes back as NaN, one row per state or channel."""
        parameters = tuple(
            Parameter(
                p["name"],
                p["value"],
                p["raw"],
                p["std_error"],
                p["interval"] and tuple(p["interval"]),
                p["identifiable"],
                p["unit"],
            )
            for p in document["parameters"]
        )
        states, channels = tuple(document["states"]), tuple(document["channels"])
        return cls(
            status=document["status"],
            samples=document["samples"],
            method=document["method"],
            window=document["window"],
            dt=document["dt"],
            Q=_from_rows(document["Q"], len(states)),
            R=_from_rows(document["R"], len(channels)),
            parameters=parameters,
            covariance=_from_rows(document["covariance"], len(parameters)),
            warnings=tuple(Notice(w["code"], w["message"]) for w in document["warnings"]),
            states=states,
            channels=channels,
        )


def _to_rows(matrix: Floats) -> list[list[float | None]] | None:
    """A matrix that has only unknowns and structural zeros is null as a whole."""
    unknown = np.isnan(matrix)
    if not unknown.any():
        return matrix.tolist()
    if not matrix[~unknown].any():
        return None
    return [[None if entry != entry else entry for entry in row] for row in matrix.tolist()]


def _from_rows(rows: list[list[float | None]] | None, size: int) -> Floats:
    return np.full((size, size), np.nan) if rows is None else np.array(rows, dtype=np.float64)


@dataclass(frozen=True)
class ParameterInfo:
    name: str
    unit: str | None
    identifiable: bool
    known: float | None


@dataclass(frozen=True)
class Analysis:
    """What the spec's own matrices can identify. Matrices that vary may identify more."""

    min_window: int | None  # the shortest that identifies all it can; None if that is nothing
    window: Window  # the spec's, with "auto" resolved
    states: tuple[str, ...]
    channels: tuple[str, ...]
    parameters: tuple[ParameterInfo, ...]
    identifiable_combinations: tuple[dict[str, float], ...]  # where the terms alone are not
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self).items()
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}
