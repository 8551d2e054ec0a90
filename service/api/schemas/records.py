"""The JSON that /v1/fit and /v1/filter give."""

from typing import Literal

from pydantic import BaseModel, Field

from mdm_core import Spec
from service.api.schemas.replies import Allan, Estimate, Matrix, Notes

Series = list[float | None]


class Points(BaseModel):
    x: list[float]
    readings: Series
    outliers: Series
    signal: Series = Field(description="Smoothed, with its 95% band from `low` to `high`.")
    low: Series
    high: Series
    jumps: list[float] = Field(description="Where they are on x.")


class ChannelOverview(BaseModel):
    name: str
    outliers: int
    jumps: int
    whole: Points = Field(description="At most a few thousand samples, extremes included.")
    close_up: Points


class Overview(BaseModel):
    axis: str = Field(description="What x counts.")
    channels: list[ChannelOverview]


class Fit(Estimate):
    """An estimate. That of a file also has the spec which its columns led to."""

    spec: Spec | None = None
    choices: dict[str, list[str]] = Field({}, description="Options that the notes suggest.")
    allan: Allan | None = Field(None, description="Null where the model has no such curves.")
    notes: Notes = Field([])
    overview: Overview | None = Field(None, description="With `overview=true` and a `filter`.")


class Score(BaseModel):
    filter: Literal["readings", "current", "new", "filtered", "smoothed"] = Field(
        description="`current` and `new` are plain Kalman filters, with the spec's `current` and "
        "the estimate's `filter`. The last two are this reply's."
    )
    column: str
    rms_error: float | None
    nees: float | None = Field(description="The squared error over its variance. 1 is honest.")


class Scores(BaseModel):
    prediction: list[Score] = Field(description="Of each reading, from those before it.")
    truth: list[Score]


class Filtered(BaseModel):
    """One row for each sample. A standard deviation is null where nothing is known of a state."""

    states: list[str]
    channels: list[str]
    filtered: Matrix
    filtered_std: Matrix
    smoothed: Matrix
    smoothed_std: Matrix
    rejected: list[list[bool]] = Field(description="For each channel: the reading was left out.")
    jumps: list[list[bool]] = Field(description="For each channel: the first reading after one.")
    scores: Scores
    estimate: Estimate | None = Field(description="Null where Q and R were given.")
    time: list[float] | None = Field(None, description="A file's stamps, in seconds.")
    spec: Spec | None = None
    notes: Notes = []
