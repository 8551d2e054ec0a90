"""The spec: a model, the structure of its noise, and how to estimate it."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mdm_core._arrays import MAX_MAGNITUDE
from mdm_core._errors import SpecError
from mdm_core._inputs.catalogue import NO_PRESET, PRESETS, TERMS, Preset, presets_as_json

MAX_DIMENSION = 64
MAX_PARAMETERS = 128
MAX_WINDOW = 256
DEFAULT_CLOCKS = 3


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _moderate(value: float) -> float:
    if abs(value) > MAX_MAGNITUDE:
        raise ValueError(
            f"{value:g} is too large to square safely; rescale to below {MAX_MAGNITUDE:g}"
        )
    return value


def _rows(value: Any) -> Any:
    value = _plain(value)
    if not isinstance(value, list | tuple):
        raise ValueError("a matrix is a list of rows, such as [[1]] or [[1, 0], [0, 1]]")
    rows = [_plain(row) for row in value]
    if not all(isinstance(row, list | tuple) for row in rows):
        raise ValueError("a matrix is a list of rows; write one row as [[1, 0]]")
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its rows differ in length; give every row the same number of entries")
    return rows


def _printable(name: str) -> str:
    if not name.isprintable():
        raise ValueError("a name holds printable characters only; remove line breaks and tabs")
    return name


def _one_message(message: str) -> WrapValidator:
    """Replace a union's error per alternative with one sentence."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(_plain(value))
        except ValidationError:
            raise ValueError(message) from None

    return WrapValidator(validate)


_LIST_OR_SHORTHAND = Discriminator(
    lambda value: "[list]" if isinstance(value, list | tuple) else "[shorthand]"
)
Number = Annotated[
    float,
    Field(strict=True, allow_inf_nan=False),
    BeforeValidator(_plain),
    AfterValidator(_moderate),
]
Seconds = Annotated[float, Field(strict=True, ge=1e-12, le=1e12), BeforeValidator(_plain)]
Times = Annotated[
    Annotated[
        Annotated[list[Seconds], Field(min_length=1, max_length=MAX_DIMENSION)], Tag("[list]")
    ]
    | Annotated[Seconds, Tag("[shorthand]")],
    _LIST_OR_SHORTHAND,
]
Count = Annotated[int, Field(strict=True, ge=1, le=MAX_DIMENSION), BeforeValidator(_plain)]
Thinning = Annotated[int, Field(strict=True, ge=1, le=1_000_000), BeforeValidator(_plain)]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
Names = Annotated[list[Name], Field(max_length=MAX_DIMENSION)]
Row = Annotated[list[Number], Field(min_length=1, max_length=MAX_DIMENSION)]
Matrix = Annotated[list[Row], Field(min_length=1, max_length=MAX_DIMENSION), BeforeValidator(_rows)]
Pattern = Literal["diagonal", "full", "scalar"]
if TYPE_CHECKING:
    PresetName = str
    TermName = str
else:
    PresetName, TermName = Literal[*PRESETS], Literal[*TERMS]
TermsField = Annotated[
    Literal["auto"] | Annotated[list[TermName], Field(max_length=4 * len(TERMS))],
    _one_message(f'use "auto", or a list of some of {", ".join(TERMS)}'),
]
HalfLife = Annotated[
    Literal["auto"] | Annotated[Number, Field(ge=10)],
    _one_message('use "auto", or a number of samples greater than or equal to 10'),
]
WindowField = Annotated[
    Literal["auto", "unbounded"] | Annotated[int, Field(strict=True, ge=1, le=MAX_WINDOW)],
    _one_message(f'use "auto", "unbounded" or a whole number from 1 to the limit of {MAX_WINDOW}'),
]
Channel = Annotated[
    Name | Annotated[int, Field(strict=True, ge=0, lt=MAX_DIMENSION)],
    _one_message("use a channel's name, or its position counted from 0"),
]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ModelSpec(_Strict):
    """x ← F x + G u + E w and z = H x + D v; or A in place of F; or a preset."""

    F: Matrix | None = Field(None, description="Transition of a discrete model.")
    A: Matrix | None = Field(None, description="Dynamics of a continuous model, per second.")
    H: Matrix | None = Field(None, description="One row per channel.")
    G: Matrix | None = Field(None, description="One column per input.")
    E: Matrix | None = Field(None, description="Shapes the process noise. Default: identity.")
    D: Matrix | None = Field(None, description="Shapes the measurement noise. Default: identity.")
    input: Literal["known", "unknown"] = "known"
    input_acts: Literal["before", "after"] = Field(
        "before", description="Whether a row's u leads into that row, or into the next."
    )
    dt: Seconds | None = Field(None, description="Nominal period in seconds.")
    preset: PresetName | None = Field(None, json_schema_extra=presets_as_json())
    axes: Count | None = None
    clocks: Count | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.F, self.A, self.preset)) != 1:
            raise ValueError("give exactly one of F (discrete), A (continuous) and preset")
        if self.preset is None and self.H is None:
            raise ValueError("H is missing; give one row per channel")
        if self.preset is None:
            stray = ["axes", "clocks"]
        else:
            stray = ["H", "E", "D", "axes" if PRESETS[self.preset].differences else "clocks"]
        for name in stray:
            if getattr(self, name) is not None:
                kind = f"the preset {self.preset}" if self.preset else "a model given by matrices"
                raise ValueError(f"{name} does not go with {kind}; remove it")
        if self.input == "unknown" and self.G is None:
            raise ValueError("an unknown input needs G, which says where it acts")
        return self


class Structure(_Strict):
    """One noise parameter: what a unit of it adds to Q and to R."""

    name: Name | None = None
    Q: Matrix | None = None
    R: Matrix | None = None
    S: Matrix | None = Field(None, description="Covariance of w (rows) with v (columns).")
    known: Number | None = Field(None, description="Fixes the parameter at this value.")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.Q is self.R is self.S is None:
            raise ValueError("give Q, R or both, or S")
        return self


class Shorthand(_Strict):
    """The usual structures by name."""

    Q: Pattern = "diagonal"
    R: Pattern = "diagonal"


class Current(_Strict):
    """The values that a filter has now, shaped like an estimate's `filter`."""

    Q: Matrix
    R: Matrix


NoiseField = Annotated[
    Annotated[list[Structure], Field(min_length=1, max_length=MAX_PARAMETERS), Tag("[list]")]
    | Annotated[Shorthand, Tag("[shorthand]")],
    _LIST_OR_SHORTHAND,
]


class Spec(_Strict):
    """Everything that defines a stream. Only `model` is required."""

    model: ModelSpec
    noise: NoiseField | None = None
    channels: Names | None = Field(None, description="Names for the rows of H.")
    states: Names | None = Field(None, description="Names for the columns of H.")
    method: Literal["efficient", "ordinary", "weighted"] = "efficient"
    window: WindowField = "auto"
    half_life: HalfLife | None = Field(None, description='In samples, or "auto".')
    outliers: Literal["reject", "keep"] | None = None
    angles: Annotated[list[Channel], Field(max_length=MAX_DIMENSION)] | None = Field(
        None, description="Channels that wrap round."
    )
    angle_unit: Literal["rad", "deg"] = "rad"
    correlation_time: Times | None = Field(
        None, description="Adds Gauss-Markov noise with this time constant, or one per channel."
    )
    terms: TermsField | None = Field(
        None, description="Coloured noise and means to estimate as well."
    )
    periods: Annotated[list[Seconds], Field(max_length=MAX_DIMENSION // 2)] | None = Field(
        None, description="Lengths of cycles in the readings, in seconds."
    )
    coordinates: Literal["geodetic", "polar"] | None = Field(
        None, description="Readings are latitude and longitude, or range and bearing."
    )
    wander: Literal["signal", "sensor"] | None = Field(
        None, description="Whose the slow variation is. It shapes `filter`, not the parameters."
    )
    current: Current | None = Field(None, description="What your filter has now, to compare.")
    thinning: Thinning | None = Field(
        None, description="Estimate from every K-th reading, and give `filter` K times that R."
    )
    moments: Annotated[bool, Field(strict=True)] = Field(
        False, description="Report each noise's skewness and kurtosis under `shapes`."
    )
    lateness: Annotated[Number, Field(ge=0, le=1e9)] | None = Field(
        None, description="Seconds by which a sample may trail the newest and still be used."
    )
    expire_after: Annotated[Number, Field(gt=0, le=1e9)] | None = Field(
        None, description="Seconds without a push after which the service deletes the stream."
    )

    @model_validator(mode="after")
    def _method_suits(self) -> Self:
        if self.window == "unbounded" and self.method != "efficient":
            raise ValueError(
                f'window: "unbounded" needs the method "efficient"; give "{self.method}" a number'
            )
        if self.method == "weighted" and self.half_life is not None:
            raise ValueError('half_life: "weighted" does not forget; use "efficient" or "ordinary"')
        return self

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.model.preset == "auto" and self.model.G is not None:
            raise ValueError(
                "model.G: its rows are the states, which the preset auto has yet to choose. "
                "Name the preset"
            )
        if (self.thinning or 1) > 1 and (
            self.method != "efficient" or isinstance(self.window, int)
        ):
            raise ValueError(
                "thinning: a sliding window would hold hardly any readings. Remove window and "
                "method, or thinning"
            )
        return self

    @property
    def axes(self) -> int:
        """A preset's number of axes. Coordinates imply more than one."""
        return self.model.axes or (len(self.channels or "xy") if self.coordinates else 1)

    @classmethod
    def parse(cls, spec: "Spec | dict[str, Any]") -> "Spec":
        """Check a dict's fields, and raise SpecError for what is wrong with them."""
        if isinstance(spec, Spec):
            return spec
        try:
            return cls.model_validate(spec)
        except ValidationError as error:
            raise SpecError(_explain(error)) from None

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form with defaults filled in, so that equal specs compare equal."""
        spec = self.model_dump(exclude_none=True)
        spec.setdefault("outliers", "reject" if self.method == "efficient" else "keep")
        if self.terms != "auto" and self.terms is not None:
            spec["terms"] = [term for term in TERMS if term in self.terms]
        for name in ("terms", "periods"):
            if spec.get(name) == []:
                del spec[name]
        # Left out at their defaults, so that a spec from an earlier release keeps its JSON.
        if not self.moments:
            del spec["moments"]
        if self.model.input_acts == "before":
            del spec["model"]["input_acts"]
        preset = preset_of(self)
        if preset is NO_PRESET:
            spec.setdefault("noise", Shorthand().model_dump())
        elif preset.differences:
            spec["model"].setdefault("clocks", DEFAULT_CLOCKS)
        elif not preset.channels:
            spec["model"].setdefault("axes", self.axes)
        return spec


def preset_of(spec: Spec) -> Preset:
    return PRESETS.get(spec.model.preset or "", NO_PRESET)


def _explain(error: ValidationError) -> str:
    sentences = []
    for problem in error.errors(include_url=False, include_input=False)[:5]:
        path = [part for part in problem["loc"] if part not in ("[list]", "[shorthand]")]
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p[:60]}" for p in path).lstrip(".")
        cause = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            known = ", ".join(_fields_at(problem["loc"]))
            cause = f"unknown field; remove it, or use one of {known}"
        elif problem["type"] == "model_type":
            cause = "must be a JSON object"
        elif problem["type"] == "too_long":
            cause = f"past the size limit ({cause}); split the model into several streams"
        sentences.append(f"{field or 'spec'}: {cause}.")
    return " ".join(sentences)


def _fields_at(location: tuple[int | str, ...]) -> list[str]:
    part: type[_Strict] = Spec
    if len(location) > 1:
        parts: dict[int | str, type[_Strict]] = {"[list]": Structure, "[shorthand]": Shorthand}
        parts |= {"model": ModelSpec, "current": Current}
        part = parts.get(location[0]) or parts[location[1]]
    return list(part.model_fields)
