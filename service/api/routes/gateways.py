"""Line protocol and Telegraf's JSON, and the templates from which new devices get streams."""

import asyncio
import logging
import time
from itertools import islice
from typing import Any

from starlette.responses import Response

from mdm_core import MdmError, Spec, SpecError
from service.api import limits, metrics, models, shapes
from service.api.call import JSON, Call, json_response
from service.api.logs import log
from service.api.mapping import Series, Template, sort_into_series
from service.api.problems import Problem
from service.api.queries import Query, WriteQuery
from service.api.routing import TEXT, Example, Operations
from service.readers.wire.errors import TooLargeError
from service.readers.wire.influx import read_lines
from service.readers.wire.json_text import read_json
from service.readers.wire.telegraf import read_metrics
from service.store import Fed, Feed, SpecConflict, StoreError, StreamNotFound, Streams, Unavailable

operations = Operations("Gateways")

_CREATED_AT_ONCE = 8
_ERRORS_SHOWN = 10
_METRIC = {"name": "temperature", "tags": {}, "fields": {"value": 20.1}, "timestamp": 1700000000}
_TEMPLATE = {JSON: Template}


@operations.add(
    "POST",
    "/v1/write",
    right="write",
    query=WriteQuery,
    body={
        "text/plain": Example(TEXT, "temperature,room=lab value=20.1 1700000000000000000\n"),
        JSON: Example({"type": "object"}, {"metrics": [_METRIC]}),
    },
    replies={200: ("All usable rows are stored.", {JSON: shapes.WriteReceipt})},
)
async def write(call: Call, query: WriteQuery) -> Response:
    """Take Influx line protocol or Telegraf's JSON, whatever the content type.

    A row goes to the stream `measurement,tag=value,...`, which is created from the measurement's
    template if need be. A bad row is counted and skipped, since Telegraf would resend it for ever.
    """
    body, streams = await call.body(), call.worker.streams
    templates = await streams.templates.all()
    series = await call.worker.jobs.read(_read, body, query.precision, templates, time.time_ns())
    outcomes = await _feed(streams, series)
    receipts = [outcome.receipt for outcome in outcomes.values() if isinstance(outcome, Fed)]
    metrics.count_receipts(receipts)
    for outcome in outcomes.values():
        if isinstance(outcome, Unavailable):
            raise outcome
    errors = [error for name in series if (error := _skipped(name, series[name], outcomes[name]))]
    skipped = sum(error["rows"] for error in errors)
    if errors:
        metrics.count_skipped(skipped)
        log(logging.WARNING, "rows skipped", skipped=skipped, first=errors[0])
    names = ("accepted", "duplicates", "rejected")
    totals = {name: sum(getattr(receipt, name) for receipt in receipts) for name in names}
    return json_response(totals | {"skipped": skipped, "errors": errors[:_ERRORS_SHOWN]})


@operations.add(
    "PUT",
    "/v1/templates/{measurement}",
    right="admin",
    body={JSON: Example(Template, {"spec": {"model": {"preset": "level"}}, "tags": ["room"]})},
    replies={201: ("Created.", _TEMPLATE), 200: ("Replaced.", _TEMPLATE)},
    errors=(422,),
)
async def put_template(call: Call, query: Query) -> Response:
    """Store the template of a measurement, or with `*` of all that have none.

    Streams that exist keep their spec.
    """
    jobs = call.worker.jobs
    template = await jobs.read(_read_template, await call.body(limits.SPEC_BYTES))
    channels = await models.try_out(template.spec, jobs)
    if template.spec.channels is None and channels > 1:
        raise SpecError(f"channels: missing. Name the fields for the model's {channels} channels.")
    is_new = await call.worker.streams.templates.put(call.name, template.to_dict())
    return json_response(template.to_dict(), 201 if is_new else 200)


@operations.add(
    "GET", "/v1/templates/{measurement}", right="read", replies={200: ("The template.", _TEMPLATE)}
)
async def get_template(call: Call, query: Query) -> Response:
    """Get a template."""
    template = await call.worker.streams.templates.get(call.name)
    if template is None:
        raise _no_template(call.name)
    return json_response(template)


@operations.add(
    "DELETE", "/v1/templates/{measurement}", right="admin", replies={204: ("Deleted.", {})}
)
async def delete_template(call: Call, query: Query) -> Response:
    """Delete a template. Its streams stay."""
    if not await call.worker.streams.templates.delete(call.name):
        raise _no_template(call.name)
    return Response(status_code=204)


@operations.add(
    "GET", "/v1/templates", right="read", replies={200: ("By name.", {JSON: shapes.Templates})}
)
async def list_templates(call: Call, query: Query) -> Response:
    """List all templates."""
    return json_response({"templates": await call.worker.streams.templates.all()})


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


def _skipped(name: str, series: Series, outcome: Fed | Exception) -> dict[str, Any] | None:
    if isinstance(outcome, Fed):
        rows, reason = outcome.bad_rows, outcome.last_reason
    else:
        last = series.points[-1]
        rows, reason = len(series.points), f"Row {last.row}: {last.fault or outcome}"
        if isinstance(outcome, StreamNotFound) and not last.fault:
            reason += " Or store a template for its measurement whose channels name its fields."
    return {"stream": name[:300] or None, "rows": rows, "reason": reason} if rows else None


def _no_template(name: str) -> Problem:
    return Problem(404, f"There is no template {name!r}. Create it with a PUT.")
