"""The templates from which a gateway's new devices get their streams."""

from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from mdm_core import SpecError
from service.api import analysis, limits
from service.api.plumbing.body import read_body
from service.api.plumbing.dependencies import NO_QUERY, AdminAccess, Measurement, ReadAccess
from service.api.plumbing.openapi import JSON, described_by, problems, request_body
from service.api.plumbing.problems import Problem
from service.api.schemas.replies import Templates
from service.api.schemas.requests import Template
from service.readers.wire.json_text import read_json

router = APIRouter(prefix="/v1/templates", tags=["Gateways"], dependencies=[NO_QUERY])

_EXAMPLE = {"spec": {"model": {"preset": "level"}}, "tags": ["room"]}


@router.put(
    "/{measurement}",
    status_code=201,
    response_model=Template,
    responses={200: {"model": Template, "description": "Replaced."}} | problems(413, 422),
    openapi_extra=request_body({JSON: described_by(Template, _EXAMPLE)}),
)
async def put_template(worker: AdminAccess, name: Measurement, request: Request) -> Response:
    """Store the template of a measurement, or with `*` of all that have none.

    Streams that exist keep their spec.
    """
    async with read_body(request, worker, limits.SPEC_BYTES) as body:
        template = await worker.jobs.read(_read_template, body)
    channels = await analysis.try_out(template.spec, worker.jobs)
    if template.spec.channels is None and channels > 1:
        raise SpecError(f"channels: missing. Name the fields for the model's {channels} channels.")
    is_new = await worker.streams.templates.put(name, template.to_dict())
    return _as_stored(template.to_dict(), 201 if is_new else 200)


@router.get("/{measurement}", response_model=Template, responses=problems(404))
async def get_template(worker: ReadAccess, name: Measurement) -> Response:
    """Get a template."""
    template = await worker.streams.templates.get(name)
    if template is None:
        raise _no_template(name)
    return _as_stored(template)


@router.delete("/{measurement}", status_code=204, response_class=Response, responses=problems(404))
async def delete_template(worker: AdminAccess, name: Measurement) -> None:
    """Delete a template. Its streams stay."""
    if not await worker.streams.templates.delete(name):
        raise _no_template(name)


@router.get("", response_model=Templates)
async def list_templates(worker: ReadAccess) -> Response:
    """List all templates, by name."""
    return _as_stored({"templates": await worker.streams.templates.all()})


def _as_stored(document: dict[str, Any], status: int = 200) -> Response:
    """Templates were checked when they were stored. A thousand checks would hold the loop."""
    return Response(orjson.dumps(document), status, media_type=JSON)


def _read_template(body: bytes) -> Template:
    return Template.parse(read_json(body))


def _no_template(name: str) -> Problem:
    return Problem(404, f"There is no template {name!r}. Create it with a PUT.")
