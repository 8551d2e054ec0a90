"""Query parameters. One that is not known is refused: a misspelt `seq` would count twice."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from mdm_core import EXPORT_FORMATS
from service.api.schemas.choices import MAX_WINDOW, PRESETS
from service.readers.options import DATE_ORDERS, DECIMALS, DELIMITERS

ExportFormat = Literal[EXPORT_FORMATS]  # type: ignore[valid-type]
PresetName = Literal[PRESETS]  # type: ignore[valid-type]
Seconds = Annotated[float, Field(gt=0, le=1e12)]


class StrictQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _only_known_names(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Pydantic's own refusal would not list the names that are known."""
        for name in given:
            if name not in cls.model_fields:
                others = f", or use one of {', '.join(cls.model_fields)}" * bool(cls.model_fields)
                raise ValueError(f"{name:.60}: unknown query parameter. Remove it{others}.")
        return given


class ListQuery(StrictQuery):
    search: str = Field("", max_length=200, description="Keeps the ids that contain this text.")
    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(None, description="The `next_cursor` of the page before.")


class IntervalQuery(StrictQuery):
    dt: Seconds | None = Field(None, description="The interval in seconds to give Q for.")


class ExportQuery(IntervalQuery):
    format: ExportFormat


class TableQuery(StrictQuery):
    """How to read a CSV body. What is left out is worked out from the body."""

    columns: str | None = Field(None, description="CSV: the channels' columns, comma-separated.")
    inputs: str | None = Field(None, description="CSV: the columns of u, comma-separated.")
    time: str | None = Field(None, description="CSV: the column of time stamps.")
    even: bool | None = Field(None, description="CSV: use no time column unless `time` names it.")
    time_unit: str | None = Field(None, description="Of numeric stamps: s, ms, us or ns.")
    missing: str | None = Field(None, description="CSV: codes for no reading, comma-separated.")
    skip: int | None = Field(None, ge=0, le=10**6, description="CSV: lines to pass over first.")
    delimiter: str | None = Field(None, description=f"CSV: {', '.join(DELIMITERS)}.")
    decimal: str | None = Field(None, description=f"CSV: {', '.join(DECIMALS)}.")
    date_order: str | None = Field(None, description=f"CSV: {', '.join(DATE_ORDERS)}.")
    encoding: str | None = Field(None, description="CSV: the text encoding, such as cp1252.")


class PushQuery(TableQuery):
    seq: int | None = Field(None, ge=0, description="The first sample's running number.")
    sender: str | None = Field(None, description="One run of one sender. `seq` counts within it.")


class FitQuery(TableQuery):
    dt: Seconds | None = Field(
        None, description="JSON: the interval to give Q for. CSV: the period of the rows."
    )
    format: ExportFormat | None = Field(None, description="Reply with this export instead.")
    preset: PresetName | None = Field(None, description="CSV: the model, by name.")
    spec: str | None = Field(None, description="CSV: a spec as JSON, in place of `preset`.")
    method: Literal["efficient", "ordinary", "weighted"] | None = Field(None, description="CSV.")
    window: Literal["auto", "unbounded"] | Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = (
        Field(None, description="CSV.")
    )
    outliers: Literal["reject", "keep"] | None = Field(None, description="CSV.")


class WriteQuery(BaseModel):
    """Influx clients add `db`, `org` and the like, which mean nothing here."""

    precision: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="The stamps' unit. Default: ns in line protocol, s in JSON."
    )


class InfluxQuery(BaseModel):
    """`db`, `bucket`, `org` and the like mean nothing here, and are ignored."""

    precision: Literal["ns", "n", "us", "u", "ms", "s", "m", "h", ""] = Field(
        "ns", description="The stamps' unit."
    )

    @property
    def unit(self) -> str:
        return {"": "ns", "n": "ns", "u": "us"}.get(self.precision, self.precision)


def interval_for(query: ExportQuery | FitQuery) -> float | None:
    """Two formats hold no Q, and would take another interval for the sensor's own period."""
    return None if query.format in ("kalibr", "allan") else query.dt
