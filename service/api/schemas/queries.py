"""Query parameters. One that is not known is refused: a misspelt `seq` would count twice."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model, model_validator

from mdm_core import EXPORT_FORMATS
from service.api.schemas.choices import MAX_WINDOW, PRESETS
from service.readers.options import DATE_ORDERS, DECIMALS, DELIMITERS, NANOSECONDS
from service.readers.specs import SPEC_OPTIONS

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
    idle: float | None = Field(
        None, ge=0, le=1e12, description="Keeps the streams with no push for this many seconds."
    )
    warning: str | None = Field(
        None, pattern="^[a-z_]{1,40}$", description="Keeps those with this warning, or with `any`."
    )
    severity: Literal["serious"] | None = Field(
        None, description="Keeps those with a serious warning, or no estimate."
    )


class IntervalQuery(StrictQuery):
    dt: Seconds | None = Field(None, description="The interval in seconds to give Q for.")


class FleetQuery(ListQuery, IntervalQuery):
    format: Literal["json", "prometheus"] | None = Field(
        None, description="Default: JSON, unless `Accept` asks only for Prometheus's text."
    )


class ExportQuery(IntervalQuery):
    format: ExportFormat


def _choice(choices: Iterable[str], description: str) -> Any:
    """The reader checks these itself, and words its refusal for the option."""
    return Field(None, description=description, json_schema_extra={"enum": [*choices, None]})


class FileQuery(StrictQuery):
    """How to read a file. What is left out is worked out from the file."""

    topic: str | None = Field(None, description="A log's topic, a workbook's sheet, or a variable.")
    columns: str | None = Field(None, description="The channels' columns, comma-separated.")
    inputs: str | None = Field(None, description="The columns of u, comma-separated.")
    sigma: str | None = Field(None, description="The column of the sensor's accuracy figure.")
    track: str | None = Field(None, description="The column of the tracks' labels.")
    scale: str | None = Field(None, description="The column of a size that scales Q and R.")
    time: str | None = Field(None, description="The column of time stamps.")
    even: bool | None = Field(None, description="Use no time column unless `time` names it.")
    time_unit: str | None = _choice(NANOSECONDS, "The unit of numeric stamps.")
    missing: str | None = Field(None, description="Codes for no reading, comma-separated.")
    skip: int | None = Field(None, ge=0, le=10**6, description="Lines to pass over first.")
    delimiter: str | None = _choice(DELIMITERS, "What stands between the cells.")
    decimal: str | None = _choice(DECIMALS, "The decimal mark.")
    date_order: str | None = _choice(DATE_ORDERS, "The order of day, month and year.")
    encoding: str | None = Field(None, description="The text encoding, such as cp1252.")
    salvage: bool | None = Field(None, description="Read what is whole of a log that is cut short.")


class PushQuery(FileQuery):
    seq: int | None = Field(None, ge=0, description="The first sample's running number.")
    sender: str | None = Field(None, description="One run of one sender. `seq` counts within it.")


class _RecordQuery(FileQuery):
    dt: Seconds | None = Field(
        None, description="For a file, the period of its rows. For JSON, the interval of Q."
    )
    preset: PresetName | None = Field(None, description="A file's model. Default: auto.")
    spec: str | None = Field(None, description="A spec as JSON, in place of `preset`.")
    group_by: str | None = Field(None, description="Fit each value of this column by itself.")
    method: Literal["efficient", "ordinary", "weighted"] | None = Field(
        None, description=SPEC_OPTIONS["method"].help
    )
    window: Literal["auto", "unbounded"] | Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = (
        Field(None, description=SPEC_OPTIONS["window"].help)
    )
    outliers: Literal["reject", "keep"] | None = Field(
        None, description=SPEC_OPTIONS["outliers"].help
    )


# The spec's other fields come from the list that gives `mdm fit` its flags, as text.
_SPEC_FIELDS: dict[str, Any] = {
    name: (str | None, Field(None, description=option.help))
    for name, option in SPEC_OPTIONS.items()
    if name not in _RecordQuery.model_fields
}
if TYPE_CHECKING:
    RecordQuery = _RecordQuery
else:
    RecordQuery = create_model(
        "RecordQuery", __base__=_RecordQuery, __module__=__name__, **_SPEC_FIELDS
    )


class FitQuery(RecordQuery):
    format: ExportFormat | None = Field(None, description="Reply with this export instead.")
    overview: bool = Field(False, description="Add a file's readings and smoothed signal, to draw.")


class FilterQuery(RecordQuery):
    format: Literal["json", "csv"] = Field("json", description="CSV is as `mdm filter` writes it.")
    truth: str | None = Field(
        None, description="Columns of true values to score against: one per channel, or per state."
    )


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
