"""The JSON that routes give."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer

from mdm_core import Analysis, Notice, Spec
from service.api.plumbing.problems import ProblemDocument
from service.api.schemas.requests import Template

T = TypeVar("T")

# Written by the object's own `to_dict`, so that the service and the library give the same JSON.
AsDict = Annotated[T, PlainSerializer(lambda value: value.to_dict())]
Status = Literal["warming_up", "ready", "unidentifiable"]
StreamStatus = Literal[Status, "damaged"]
Interval = Annotated[list[float], Field(min_length=2, max_length=2, description="At 95%.")]
Matrix = list[list[float | None]]
UnixTime = Annotated[float, Field(description="Unix seconds on the service's clock.")]
ChangedAt = Annotated[
    int | None, Field(description='With `"half_life": "auto"`, the sample of its last change.')
]
Reason = Annotated[str | None, Field(description="Why the stream cannot be read or estimated.")]
Notes = Annotated[list[str], Field(description="What had to be assumed to read a file.")]


class Receipt(BaseModel):
    accepted: int
    duplicates: int = Field(description="Applied before, and so passed over.")
    rejected: int = Field(description="Neither used nor a resend: too late, for one.")
    samples: int = Field(description="The stream's total.")
    notes: Notes = []


class StreamReceipt(Receipt):
    status: Literal[200]


class Receipts(BaseModel):
    failed: int = Field(description="Streams whose result is a problem.")
    streams: dict[str, StreamReceipt | ProblemDocument]


class Parameter(BaseModel):
    name: str
    unit: str | None
    value: float | None = Field(description="Keeps Q and R positive semidefinite.")
    raw: float | None = Field(description="Unconstrained least squares.")
    std_error: float | None
    interval: Interval | None
    identifiable: bool
    changed_at: ChangedAt


class Mean(BaseModel):
    """A constant that the noise is not centred on. Null where only a sum of means can be told."""

    name: str
    value: float | None
    std_error: float | None
    interval: Interval | None


class FilterNoise(BaseModel):
    """Q and R for a Kalman filter with the declared states. No free variance is zero."""

    Q: list[list[float]]
    R: list[list[float]]


class Comparison(BaseModel):
    """The spec's `current` values beside `filter`, both under the estimated noise."""

    error_ratio: float = Field(description="The RMS error under `current`, over `filter`'s.")
    claimed_over_real: float = Field(
        description="The error variance that `current` claims, over its real one. 1 is honest."
    )


class Shape(BaseModel):
    """How far one noise source is from Gaussian. Null where the data cannot tell."""

    name: str = Field(description="That of its parameter.")
    skewness: float | None
    skewness_interval: Interval | None
    excess_kurtosis: float | None
    excess_kurtosis_interval: Interval | None
    degrees_of_freedom: float | None = Field(description="Student's, where the tails are heavy.")
    histogram: list[float] | None = Field(
        description="The share of its residues in 25 bins, centred on -6, -5.5, ..., 6 deviations."
    )


class Estimate(BaseModel):
    """What is not known is null."""

    status: Status
    samples: int
    method: str
    window: int | Literal["unbounded"]
    dt: float | None = Field(description="The interval in seconds that Q is for.")
    states: list[str]
    channels: list[str]
    Q: Matrix | None
    R: Matrix | None
    parameters: list[Parameter]
    covariance: Matrix | None = Field(description="Of the parameters.")
    warnings: list[Notice]
    filter: FilterNoise | None
    means: list[Mean]
    preset: str | None = Field(description="The spec's, or the one that `auto` chose.")
    findings: list[str] = Field(description="What was found, in plain words.")
    pinned: Spec | None = Field(description="The spec with each `auto` replaced by its choice.")
    suggestion: Spec | None = Field(description="A spec that fits better, with `model_mismatch`.")
    gate: float | None = Field(
        description="The normalised innovation, under `filter`, that 99.9% of good readings "
        "stay below."
    )
    comparison: Comparison | None = Field(description="With the spec's `current`.")
    shapes: list[Shape] = Field(description="With the spec's `moments`.")
    S: Matrix | None = Field(description="The covariance of w with v, where the spec has one.")
    sensor: dict[str, Any] | None = Field(
        None, description="What `export` needs beyond the parameters."
    )


class AllanCurve(BaseModel):
    """Each list has an entry for each octave."""

    name: str
    tau: list[float] = Field(description="The averaging time in seconds.")
    deviation: list[float] = Field(description="As measured.")
    interval: list[Interval]
    model: list[float] | None = Field(description="Null while there is no estimate.")
    terms: dict[str, list[float]] = Field(description="The model's deviation, term by term.")
    declared: list[float] | None = Field(
        None, description="The spec's own deviation, if it names no coloured terms."
    )
    bias_instability: list[float] | None = Field(
        None, description="From the curve's lowest point, and the tau there."
    )


class Allan(BaseModel):
    channels: list[AllanCurve]


class Counters(BaseModel):
    model_config = ConfigDict(extra="allow")  # so that no counter of the core's can go missing

    samples: int
    duplicates: int
    late: int = Field(description="The total of the receipts' `rejected`.")
    missed: int = Field(description="Numbers or periods jumped over.")
    outliers: int = Field(description="Readings that the estimate leaves out.")
    time_jumps: int
    next_seq: int = Field(description="The number that the next new sample should carry.")
    last_time_ns: int | None
    skipped: int = Field(description="Bad rows sent by gateways.")
    last_skip_reason: str | None


class Stream(BaseModel):
    id: str
    status: StreamStatus
    reason: Reason
    created: UnixTime
    updated: UnixTime
    spec: AsDict[Spec]
    analysis: AsDict[Analysis]
    counters: Counters


class ListedStream(BaseModel):
    id: str
    status: StreamStatus
    reason: Reason
    samples: int | None
    updated: UnixTime | None
    warnings: list[str] = Field(description="Their codes.")
    serious: list[str] = Field(description="The codes of those that are serious.")
    severity: Literal["note", "serious"] | None = Field(
        description="That of the worst warning. Damage is serious."
    )


class _Page(BaseModel):
    next_cursor: str | None = Field(description="Only null means that there are no more.")
    total: int = Field(description="All streams, whatever the filters.")


class StreamPage(_Page):
    streams: list[ListedStream]


class ListedEstimate(Estimate):
    id: str
    updated: UnixTime


class DamagedStream(BaseModel):
    id: str
    updated: UnixTime | None
    status: Literal["damaged"]
    reason: Reason


class EstimatePage(_Page):
    estimates: list[ListedEstimate | DamagedStream]


class PastParameter(BaseModel):
    name: str
    value: float | None
    std_error: float | None
    interval: Interval | None
    changed_at: ChangedAt = None


class PastEstimate(BaseModel):
    samples: int
    time: UnixTime
    parameters: list[PastParameter]


class History(BaseModel):
    history: list[PastEstimate]


class Skipped(BaseModel):
    stream: str | None
    rows: int
    reason: str = Field(description="That of the last row.")


class WriteReceipt(BaseModel):
    """Rows that share a stream and a stamp are one sample. `skipped` counts rows."""

    accepted: int
    duplicates: int
    rejected: int
    skipped: int
    errors: list[Skipped] = Field(description="For the first few streams.")


class Templates(BaseModel):
    templates: dict[str, Template]


class Preset(BaseModel):
    name: str
    title: str
    description: str


class FitOption(BaseModel):
    name: str
    description: str
    choices: list[str] | None = Field(description="Null where the value is free.")


class Options(BaseModel):
    presets: list[Preset]
    terms: list[str]
    export_formats: list[str]
    file_types: list[str] = Field(description="Usual suffixes. The content decides the format.")
    fit_options: list[FitOption] = Field(description="The query parameters of /v1/fit.")


class Health(BaseModel):
    status: Literal["ok"]
