"""The JSON that routes take. The core checks specs and batches, and words its own refusals."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mdm_core import Spec, SpecError

Name = Annotated[str, Field(min_length=1, max_length=200)]
PerSample = Annotated[list[list[list[float]]] | None, Field(description="One matrix per sample.")]

_TEMPLATE_REMEDIES: dict[int | str, str] = {
    "tags": 'tags: give a list of at most 64 keys, such as ["host"].',
    "sigma": 'sigma: name a field that is no channel, such as "hdop", or one for each channel.',
    "track": 'track: name a tag or a field that is no channel and not in tags, such as "id".',
    "scale": 'scale: name the field that holds the size, such as "height".',
}


class Batch(BaseModel):
    """A sample's F, G, E and u lead into that sample, as in a filter's predict-then-update."""

    z: list[list[float | None]] | list[float | None] | float = Field(
        description="One row per sample; null is a missing channel."
    )
    t: list[float | str] | float | str | None = Field(None, description="Numbers, or RFC 3339.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    u: list[list[float]] | None = Field(None, description="One row per sample.")
    seq: int | None = Field(None, ge=0, description="The first sample's running number.")
    sender: str | None = Field(None, description="One run of one sender. `seq` counts within it.")
    sigma: list[list[float | None]] | list[float | None] | float | None = Field(
        None, description="The sensor's own accuracy figure, for each sample or each reading."
    )
    track: list[int | str] | int | str | None = Field(
        None, description="A label for the batch or for each sample. Each track has its own state."
    )
    scale: list[float | None] | float | None = Field(
        None, description="A size for each sample. Its Q and R are scale² times the estimated ones."
    )
    source: list[int | str] | int | str | None = Field(
        None, description="What each sample saw, such as a landmark. `thinning` counts each apart."
    )
    F: PerSample = None
    G: PerSample = None
    E: PerSample = None
    H: PerSample = None
    D: PerSample = None


class Batches(BaseModel):
    streams: dict[str, Batch]


class FitRequest(BaseModel):
    spec: Spec
    batch: Batch


class Template(BaseModel):
    """What a measurement's new series are created from."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    spec: Spec = Field(
        description="`channels` names the fields. Without it, each numeric field gets a stream."
    )
    tags: list[str] | None = Field(
        None, max_length=64, description="The tags that tell devices apart. Default: all."
    )
    sigma: Name | Annotated[list[Name], Field(min_length=1, max_length=64)] | None = Field(
        None, description="The field that holds the accuracy figure, or one for each channel."
    )
    track: Name | None = Field(None, description="The tag or field that labels a row's track.")
    scale: Name | None = Field(
        None, description="The field that holds the size. It may be a channel."
    )

    @classmethod
    def parse(cls, document: object) -> Self:
        if not isinstance(document, dict) or "spec" not in document:
            raise SpecError('spec: missing. A template is {"spec": {...}, "tags": [...]}.')
        for name in document.keys() - cls.model_fields.keys():
            known = ", ".join(cls.model_fields)
            raise SpecError(f"{name:.60}: unknown field. Remove it, or use one of {known}.")
        spec = Spec.parse(document["spec"])
        try:
            template = cls.model_validate(document | {"spec": spec})
        except ValidationError as error:
            raise SpecError(_TEMPLATE_REMEDIES[error.errors()[0]["loc"][0]]) from None
        names = [template.sigma] if isinstance(template.sigma, str) else template.sigma or []
        channels = spec.channels or ()
        if len(names) not in (0, 1, len(channels)) or set(names).intersection(channels):
            raise SpecError(_TEMPLATE_REMEDIES["sigma"])
        if template.track and template.track in (
            *channels,
            *names,
            *(template.tags or ()),
            template.scale,
        ):
            raise SpecError(_TEMPLATE_REMEDIES["track"])
        return template

    def to_dict(self) -> dict[str, Any]:
        roles = self.model_dump(include={"sigma", "track", "scale"}, exclude_none=True)
        return {"spec": self.spec.to_dict(), "tags": self.tags, **roles}


RAW_BODIES = (Batch, Batches, FitRequest)  # those that no reply holds
