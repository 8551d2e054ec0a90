"""The JSON that routes take and give, for OpenAPI. Tests hold the replies to these shapes."""

from typing import Annotated, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from mdm_core import Analysis, Notice, Spec
from mdm_core._estimate.results import Status, Window
from service.api.mapping import Template

Interval = Annotated[list[float], Field(min_length=2, max_length=2, description="At 95%.")]
Matrix = list[list[float | None]]
PerSample = Annotated[list[list[list[float]]], Field(description="One matrix per sample.")]
UnixTime = Annotated[float, Field(description="Unix seconds on the service's clock.")]
Notes = Annotated[list[str], Field(description="What had to be assumed to read a table.")]


class Batch(TypedDict):
    """A sample's F, G, E and u lead into that sample, as in a filter's predict-then-update."""

    z: Annotated[
        list[list[float | None]] | list[float | None] | float,
        Field(description="One row per sample; null is a missing channel."),
    ]
    t: NotRequired[
        Annotated[list[float | str] | float | str, Field(description="Numbers, or RFC 3339 text.")]
    ]
    time_unit: NotRequired[Literal["s", "ms", "us", "ns"]]
    u: NotRequired[Annotated[list[list[float]], Field(description="One row per sample.")]]
    seq: NotRequired[Annotated[int, Field(ge=0, description="The first sample's running number.")]]
    F: NotRequired[PerSample]
    G: NotRequired[PerSample]
    E: NotRequired[PerSample]
    H: NotRequired[PerSample]
    D: NotRequired[PerSample]


class Receipt(TypedDict):
    accepted: int
    duplicates: Annotated[int, Field(description="Applied before, and so passed over.")]
    rejected: Annotated[int, Field(description="Came after later samples had been applied.")]
    samples: Annotated[int, Field(description="The stream's total.")]
    notes: NotRequired[Notes]


class Parameter(TypedDict):
    name: str
    unit: str | None
    value: Annotated[float | None, Field(description="Keeps Q and R positive semidefinite.")]
    raw: Annotated[float | None, Field(description="Unconstrained least squares.")]
    std_error: float | None
    interval: Interval | None
    identifiable: bool


class Estimate(TypedDict):
    """What is not known is null."""

    status: Status
    samples: int
    method: str
    window: Window
    dt: Annotated[float | None, Field(description="The interval in seconds that Q is for.")]
    states: list[str]
    channels: list[str]
    Q: Matrix | None
    R: Matrix | None
    parameters: list[Parameter]
    covariance: Annotated[Matrix | None, Field(description="Of the parameters.")]
    warnings: list[Notice]


class Fit(Estimate):
    """An estimate. That of a table also has the spec which its columns led to."""

    spec: NotRequired[Spec]
    notes: NotRequired[Notes]


class Counters(TypedDict):
    samples: int
    duplicates: int
    late: int
    missed: Annotated[int, Field(description="Numbers or periods jumped over.")]
    outliers: Annotated[int, Field(description="Readings that the estimate leaves out.")]
    time_jumps: int
    next_seq: Annotated[int, Field(description="The number that the next new sample should carry.")]
    last_time_ns: int | None
    skipped: Annotated[int, Field(description="Bad rows sent to /v1/write.")]
    last_skip_reason: str | None


class Stream(TypedDict):
    id: str
    status: Status
    created: UnixTime
    updated: UnixTime
    spec: Spec
    analysis: Analysis
    counters: Counters


class ListedStream(TypedDict):
    id: str
    status: Status | Literal["damaged"]
    samples: int | None
    updated: UnixTime | None


class StreamPage(TypedDict):
    streams: list[ListedStream]
    next_cursor: Annotated[str | None, Field(description="Only null means that there are no more.")]
    total: Annotated[int, Field(description="All streams, whatever the search.")]


class PastParameter(TypedDict):
    name: str
    value: float | None
    std_error: float | None
    interval: Interval | None


class PastEstimate(TypedDict):
    samples: int
    time: UnixTime
    parameters: list[PastParameter]


class History(TypedDict):
    history: list[PastEstimate]


class Problem(TypedDict):
    """RFC 9457. `detail` names the field, the cause and the remedy."""

    type: str
    title: str
    status: int
    detail: str


class Batches(TypedDict):
    streams: dict[str, Batch]


class StreamReceipt(Receipt):
    status: Literal[200]


class Receipts(TypedDict):
    failed: Annotated[int, Field(description="Streams whose result is a problem.")]
    streams: dict[str, StreamReceipt | Problem]


class FitRequest(TypedDict):
    spec: Spec
    batch: Batch


class Skipped(TypedDict):
    stream: str | None
    rows: int
    reason: Annotated[str, Field(description="That of the last row.")]


class WriteReceipt(TypedDict):
    """Rows that share a stream and a stamp are one sample. `skipped` counts rows."""

    accepted: int
    duplicates: int
    rejected: int
    skipped: int
    errors: Annotated[list[Skipped], Field(description="For the first few streams.")]


class Templates(TypedDict):
    templates: dict[str, Template]


class Health(TypedDict):
    status: Literal["ok"]
