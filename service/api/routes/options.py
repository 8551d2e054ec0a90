"""What this release can do, so that a form need keep no lists of its own."""

from typing import Any

from fastapi import APIRouter

from mdm_core import EXPORT_FORMATS
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess
from service.api.schemas.choices import PRESET_WORDS, PRESETS, TERMS
from service.api.schemas.queries import FitQuery
from service.api.schemas.replies import FitOption, Options, Preset
from service.readers.table import FILE_SUFFIXES

router = APIRouter(tags=["Without a stream"])


@router.get("/v1/options", dependencies=[NO_QUERY])
async def list_options(_: ReadAccess) -> Options:
    """List the presets, noise terms, export formats, file types and options of a fit."""
    return _OPTIONS


def _choices(schema: dict[str, Any]) -> list[str] | None:
    """The words that a field may be, if it may be nothing else."""
    kinds = [schema] if "enum" in schema else schema["anyOf"]
    kinds = [kind for kind in kinds if kind.get("type") != "null"]
    if not all("enum" in kind for kind in kinds):
        return None
    return [word for kind in kinds for word in kind["enum"] if word is not None]


_OPTIONS = Options(
    presets=[
        Preset(name=name, title=PRESET_WORDS[name][0], description=PRESET_WORDS[name][1])
        for name in PRESETS
    ],
    terms=list(TERMS),
    export_formats=list(EXPORT_FORMATS),
    file_types=list(FILE_SUFFIXES),
    fit_options=[
        FitOption(name=name, description=schema["description"], choices=_choices(schema))
        for name, schema in FitQuery.model_json_schema()["properties"].items()
        if name != "overview"  # it shapes the reply, and not the fit
    ],
)
