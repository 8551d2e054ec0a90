"""The JSON that routes take. The core checks specs and batches, and words its own refusals."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from mdm_core import Spec, SpecError

PerSample = Annotated[list[list[list[float]]] | None, Field(description="One matrix per sample.")]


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

    @classmethod
    def parse(cls, document: object) -> Self:
        if not isinstance(document, dict) or "spec" not in document:
            raise SpecError('spec: missing. A template is {"spec": {...}, "tags": [...]}.')
        for name in document.keys() - cls.model_fields.keys():
            raise SpecError(f"{name:.60}: unknown field. Remove it, or use one of spec, tags.")
        spec = Spec.parse(document["spec"])
        try:
            return cls(spec=spec, tags=document.get("tags"))
        except ValueError:
            raise SpecError('tags: give a list of at most 64 keys, such as ["host"].') from None

    def to_dict(self) -> dict[str, Any]:
        return {"spec": self.spec.to_dict(), "tags": self.tags}


RAW_BODIES = (Batch, Batches, FitRequest)  # those that no reply holds
