"""What the core reports. Unknown is None in JSON and in parameters, and NaN in arrays."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NotRequired, Self, TypedDict

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import ExportError

if TYPE_CHECKING:
    from mdm_core._terms.evidence import OctaveEvidence

Status = Literal["warming_up", "ready", "unidentifiable"]
Window = int | Literal["unbounded"]
EXPORT_FORMATS = ("filterpy", "stonesoup", "kalibr", "robot_localization", "allan", "opencv")


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float | None  # constrained, so that Q and R are positive semidefinite
    raw: float | None  # unconstrained least squares
    std_error: float | None
    interval: tuple[float, float] | None  # at 95%
    identifiable: bool
    unit: str | None  # in terms of the readings' own unit
    # With "half_life": "auto", the sample at which the parameter last changed.
    changed_at: int | None = None


@dataclass(frozen=True)
class Mean:
    """A constant that the noise is not centred on. None where only a sum of means can be told."""

    name: str
    value: float | None
    std_error: float | None
    interval: tuple[float, float] | None  # at 95%


class FilterNoise(TypedDict):
    """Q and R for a Kalman filter with the declared states. No free variance is zero."""

    Q: Floats
    R: Floats


class Comparison(TypedDict):
    """The spec's `current` values beside `filter`, both under the estimated noise."""

    error_ratio: float  # RMS error of the measured quantities under `current`, over `filter`'s
    claimed_over_real: float  # the error variance that `current` claims, over its real one


class ChannelTerms(TypedDict):
    """The terms that fit one channel, whether or not the spec names any."""

    found: list[str]
    white: bool  # white noise and the preset's walks explain it all
    values: dict[str, float]  # by parameter, where not zero
    density: float  # of the noise that is white over long times, in unit·√s
    walk: float  # of the reading, in unit/√s
    density_bound: float  # the tops of their 95% intervals
    walk_bound: float


class Sensor(TypedDict):
    """What the exports need beyond the parameters."""

    period: float | None  # the mean interval between samples
    step: float | None  # a filter's: the interval that was asked for, or else that one
    terms: list[ChannelTerms | None]  # empty where they were not fitted
    jumps: NotRequired[list[list[float]]]  # what they add to the states' covariance in a sample
    relative: NotRequired[bool]  # samples have brought a sigma, a scale or matrices
    gyro: NotRequired[list[int]]  # an IMU's three channels
    unit_fault: NotRequired[str | None]  # why an IMU's readings cannot be in SI units


@dataclass(frozen=True)
class Shape:
    """How far one noise source is from Gaussian. None where the data cannot tell."""

    name: str  # of its parameter
    skewness: float | None
    skewness_interval: tuple[float, float] | None  # at 95%
    excess_kurtosis: float | None
    excess_kurtosis_interval: tuple[float, float] | None
    degrees_of_freedom: float | None  # Student's, where the tails are heavy
    # The share of its residues in each of 25 bins, centred on −6, −5.5, …, 6 standard deviations.
    histogram: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Notice:
    """A warning. Its message gives the cause and the remedy."""

    code: str
    message: str
    # Serious: the filter is likely to suffer by over about 10%, or a figure is likely wrong.
    severity: Literal["note", "serious"] = "serious"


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
    filter: FilterNoise | None = None
    means: tuple[Mean, ...] = ()
    suggestion: dict[str, Any] | None = None  # a spec that fits better
    preset: str | None = None  # the spec's, or the one that "auto" chose
    findings: tuple[str, ...] = ()  # what the terms are, in plain words
    pinned: dict[str, Any] | None = None  # the spec with each "auto" replaced by what it chose
    gate: float | None = None  # 99.9% of good readings' normalised innovations stay below it
    comparison: Comparison | None = None  # with the spec's `current`
    shapes: tuple[Shape, ...] = ()  # with the spec's `moments`
    S: Floats | None = None  # the covariance of w (Q's rows) with v, where the spec has one
    sensor: Sensor | None = field(default=None, repr=False)
    _evidence: "OctaveEvidence | None" = field(default=None, repr=False)

    def allan(self) -> dict[str, Any]:
        """Return each channel's measured Allan deviation and the model's, ready for JSON."""
        if self._evidence is None:
            raise ExportError(
                "An estimate that was read from JSON has no Allan curves. "
                "Get them from the stream's /allan route."
            )
        return self._evidence.allan(self.parameters)

    @property
    def alpha(self) -> Floats:
        """The raw α. Each parameter's `value` is the constrained one behind Q and R."""
        return np.array([parameter.raw for parameter in self.parameters], dtype=np.float64)

    def to_dict(self) -> dict[str, Any]:
        document = _to_entry(self)
        del document["_evidence"]
        for name in ("Q", "R", "covariance", "S"):
            document[name] = _to_rows(document[name])
        for name in _LISTED:
            document[name] = list(map(_to_entry, document[name]))
        document["filter"] = self.filter and {k: M.tolist() for k, M in document["filter"].items()}
        return document | {"comparison": self.comparison and dict(self.comparison)}

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """Read `to_dict`'s JSON. A null matrix comes back as NaN, one row per state or channel."""
        read: dict[str, Any] = {"_evidence": None}
        for name, rows in (("Q", "states"), ("R", "channels"), ("covariance", "parameters")):
            unknown = np.full((len(document[rows]),) * 2, np.nan)
            read[name] = unknown if document[name] is None else np.array(document[name], np.float64)
        for name, kind in _LISTED.items():
            read[name] = [_from_entry(kind, entry) for entry in document.get(name, ())]
        if noise := document.get("filter"):
            read["filter"] = FilterNoise(Q=np.array(noise["Q"]), R=np.array(noise["R"]))
        if document.get("S"):
            read["S"] = np.array(document["S"], np.float64)
        return _from_entry(cls, document | read)


_LISTED = {"parameters": Parameter, "warnings": Notice, "means": Mean, "shapes": Shape}


def _to_entry(item: object) -> dict[str, Any]:
    return {name: list(v) if isinstance(v, tuple) else v for name, v in vars(item).items()}


def _from_entry(kind: Any, entry: dict[str, Any]) -> Any:
    """Members that a later release has added are passed over."""
    members = {name: entry[name] for name in kind.__dataclass_fields__ if name in entry}
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in members.items()})


def _to_rows(matrix: Floats | None) -> list[list[float | None]] | None:
    """A matrix that has only unknowns and structural zeros is null as a whole."""
    if matrix is None or not (unknown := np.isnan(matrix)).any():
        return None if matrix is None else matrix.tolist()
    if not matrix[~unknown].any():
        return None
    return [[None if entry != entry else entry for entry in row] for row in matrix.tolist()]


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
