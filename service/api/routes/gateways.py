"""Line protocol and Telegraf's JSON, with a reply that says what became of the rows."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from service.api.plumbing.body import read_body
from service.api.plumbing.dependencies import WriteAccess
from service.api.plumbing.openapi import JSON, TEXT, problems, request_body
from service.api.schemas.queries import WriteQuery
from service.api.schemas.replies import WriteReceipt
from service.api.writing import write_rows
from service.readers.wire.influx import read_lines
from service.readers.wire.telegraf import read_metrics

router = APIRouter(tags=["Gateways"])

LINES = {
    "text/plain": {**TEXT, "example": "temperature,room=lab value=20.1 1700000000000000000\n"},
}
_METRIC = {"name": "temperature", "tags": {}, "fields": {"value": 20.1}, "timestamp": 1700000000}
_METRICS = {JSON: {"schema": {"type": "object"}, "example": {"metrics": [_METRIC]}}}


@router.post("/v1/write", responses=problems(413), openapi_extra=request_body(LINES | _METRICS))
async def write(
    worker: WriteAccess, query: Annotated[WriteQuery, Query()], request: Request
) -> WriteReceipt:
    """Take Influx line protocol or Telegraf's JSON, whatever the content type.

    A row goes to the stream `measurement,tag=value,...`, which is created from the measurement's
    template if need be. A bad row is counted and skipped, since Telegraf would resend it for ever.
    """
    async with read_body(request, worker) as body:
        if body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[")):
            return await write_rows(worker, body, read_metrics, query.precision or "s")
        return await write_rows(worker, body, read_lines, query.precision or "ns")
