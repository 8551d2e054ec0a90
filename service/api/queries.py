"""Query parameters. One that is not known is refused: a misspelt `seq` would count twice."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import parse_qsl

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mdm_core import EXPORT_FORMATS
from mdm_core._inputs.spec import MAX_WINDOW, PresetName
from service.api.problems import Problem
from service.readers.options import DATE_ORDERS, DECIMALS, DELIMITERS

ExportFormat = Literal[EXPORT_FORMATS]  # type: ignore[valid-type]
Seconds = Annotated[float, Field(gt=0, le=1e12)]


class Query(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, query_string: bytes) -> Self:
        values: dict[str, str] = {}
        for name, value in parse_qsl(query_string.decode(errors="replace"), True):
            if name in values:
                raise Problem(400, f"{name:.60}: is in the query twice. Give it once.")
            values[name] = value
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise Problem(400, cls._explain(error.errors()[0])) from None

    @classmethod
    def _explain(cls, error: Any) -> str:
        """The value is left out, since the message is logged and the value might be a token."""
        name = f"{error['loc'][0]:.60}"
        if error["type"] != "extra_forbidden":
            return f"{name}: {error['msg']}. Correct this query parameter."
        others = f", or use one of {', '.join(cls.model_fields)}" if cls.model_fields else ""
        return f"{name}: unknown query parameter. Remove it{others}."


class ListQuery(Query):
    search: str = Field("", max_length=200, description="Keeps the ids that contain this text.")
    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(None, description="The `next_cursor` of the page before.")


class IntervalQuery(Query):
    dt: Seconds | None = Field(None, description="The interval in seconds to give Q for.")


class ExportQuery(IntervalQuery):
    format: ExportFormat


class TableQuery(Query):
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


class WriteQuery(Query):
    """Influx clients add `db`, `org` and the like, which mean nothing here."""

    model_config = ConfigDict(extra="ignore")

    precision: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="The stamps' unit. Default: ns in line protocol, s in JSON."
    )


def interval_for(query: ExportQuery | FitQuery) -> float | None:
    """Two formats hold no Q, and would take another interval for the sensor's own period."""
    return None if query.format in ("kalibr", "allan") else query.dt
