"""Line protocol and Telegraf's JSON, and the templates from which new devices get streams."""

import asyncio
import logging
import time
from itertools import islice
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response

from mdm_core import MdmError, Spec, SpecError
from service.api import analysis, limits, metrics
from service.api.logs import log
from service.api.plumbing.body import read_body
from service.api.plumbing.dependencies import (
    NO_QUERY,
    AdminAccess,
    Measurement,
    ReadAccess,
    WriteAccess,
)
from service.api.plumbing.openapi import JSON, TEXT, described_by, problems, request_body
from service.api.plumbing.problems import Problem
from service.api.schemas.bodies import Template
from service.api.schemas.queries import WriteQuery
from service.api.schemas.replies import Skipped, Templates, WriteReceipt
from service.api.series import Series, sort_into_series
from service.readers.wire.errors import TooLargeError
from service.readers.wire.influx import read_lines
from service.readers.wire.json_text import read_json
from service.readers.wire.telegraf import read_metrics
from service.store import Fed, Feed, SpecConflict, StoreError, StreamNotFound, Streams, Unavailable

router = APIRouter(tags=["Gateways"])

_CREATED_AT_ONCE = 8
_ERRORS_SHOWN = 10
_METRIC = {"name": "temperature", "tags": {}, "fields": {"value": 20.1}, "timestamp": 1700000000}
_ROWS = {
    "text/plain": {**TEXT, "example": "temperature,room=lab value=20.1 1700000000000000000\n"},
    JSON: {"schema": {"type": "object"}, "example": {"metrics": [_METRIC]}},
}
_TEMPLATE = {"spec": {"model": {"preset": "level"}}, "tags": ["room"]}


@router.post("/v1/write", responses=problems(413), openapi_extra=request_body(_ROWS))
async def write(
    worker: WriteAccess, query: Annotated[WriteQuery, Query()], request: Request
) -> WriteReceipt:
    """Take Influx line protocol or Telegraf's JSON, whatever the content type.

    A row goes to the stream `measurement,tag=value,...`, which is created from the measurement's
    template if need be. A bad row is counted and skipped, since Telegraf would resend it for ever.
    """
    async with read_body(request, worker) as body:
        templates = await worker.streams.templates.all()
        series = await worker.jobs.read(_read, body, query.precision, templates, time.time_ns())
        outcomes = await _feed(worker.streams, series)
    receipts = [outcome.receipt for outcome in outcomes.values() if isinstance(outcome, Fed)]
    metrics.count_receipts(receipts)
    for outcome in outcomes.values():
        if isinstance(outcome, Unavailable):
            raise outcome
    errors = [error for name in series if (error := _skipped(name, series[name], outcomes[name]))]
    skipped = sum(error.rows for error in errors)
    if errors:
        metrics.count_skipped(skipped)
        log(logging.WARNING, "rows skipped", skipped=skipped, first=errors[0].model_dump())
    names = ("accepted", "duplicates", "rejected")
    totals = {name: sum(getattr(receipt, name) for receipt in receipts) for name in names}
    return WriteReceipt(**totals, skipped=skipped, errors=errors[:_ERRORS_SHOWN])


@router.put(
    "/v1/templates/{measurement}",
    status_code=201,
    response_model=Template,
    dependencies=[NO_QUERY],
    responses={200: {"model": Template, "description": "Replaced."}} | problems(413, 422),
    openapi_extra=request_body({JSON: described_by(Template, _TEMPLATE)}),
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


@router.get(
    "/v1/templates/{measurement}",
    response_model=Template,
    dependencies=[NO_QUERY],
    responses=problems(404),
)
async def get_template(worker: ReadAccess, name: Measurement) -> Response:
    """Get a template."""
    template = await worker.streams.templates.get(name)
    if template is None:
        raise _no_template(name)
    return _as_stored(template)


@router.delete(
    "/v1/templates/{measurement}",
    status_code=204,
    response_class=Response,
    dependencies=[NO_QUERY],
    responses=problems(404),
)
async def delete_template(worker: AdminAccess, name: Measurement) -> None:
    """Delete a template. Its streams stay."""
    if not await worker.streams.templates.delete(name):
        raise _no_template(name)


@router.get("/v1/templates", response_model=Templates, dependencies=[NO_QUERY])
async def list_templates(worker: ReadAccess) -> Response:
    """List all templates, by name."""
    return _as_stored({"templates": await worker.streams.templates.all()})


def _as_stored(document: dict[str, Any], status: int = 200) -> Response:
    """Templates were checked when they were stored. A thousand checks would hold the loop."""
    return Response(orjson.dumps(document), status, media_type=JSON)


def _read(
    body: bytes, precision: str | None, templates: dict[str, dict[str, Any]], now_ns: int
) -> dict[str, Series]:
    is_json = body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"["))
    found = read_metrics(body, precision or "s") if is_json else read_lines(body, precision or "ns")
    points = list(islice(found, limits.WRITE_ROWS + 1))
    if len(points) > limits.WRITE_ROWS:
        raise TooLargeError(
            f"body: is past the limit of {limits.WRITE_ROWS:,} rows. Lower metric_batch_size."
        )
    return sort_into_series(points, templates, now_ns)


def _read_template(body: bytes) -> Template:
    return Template.parse(read_json(body))


async def _feed(streams: Streams, series: dict[str, Series]) -> dict[str, Fed | Exception]:
    feeds = {name: Feed(len(each.points), each.apply) for name, each in series.items()}
    outcomes: dict[str, Fed | Exception] = {**await streams.feed_many(feeds)}
    absent = [name for name, outcome in outcomes.items() if isinstance(outcome, StreamNotFound)]
    new = {name: spec for name in absent if (spec := series[name].new_spec)}
    waiting, created = iter(new.items()), {}

    async def create_some() -> None:
        for name, spec in waiting:
            try:
                await streams.create(name, Spec.parse(spec))
            except SpecConflict:
                pass  # Another request came first; the rows go by its spec.
            except (StoreError, MdmError) as error:
                outcomes[name] = error
                if isinstance(error, Unavailable):
                    return
                continue
            created[name] = feeds[name]

    await asyncio.gather(*(create_some() for _ in range(min(len(new), _CREATED_AT_ONCE))))
    return outcomes | await streams.feed_many(created)


def _skipped(name: str, series: Series, outcome: Fed | Exception) -> Skipped | None:
    if isinstance(outcome, Fed):
        rows, reason = outcome.bad_rows, outcome.last_reason
    else:
        last = series.points[-1]
        rows, reason = len(series.points), f"Row {last.row}: {last.fault or outcome}"
        if isinstance(outcome, StreamNotFound) and not last.fault:
            reason += " Or store a template for its measurement whose channels name its fields."
    return Skipped(stream=name[:300] or None, rows=rows, reason=reason) if rows else None


def _no_template(name: str) -> Problem:
    return Problem(404, f"There is no template {name!r}. Create it with a PUT.")
