"""Liveness, readiness and metrics."""

from anyio import to_thread
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.responses import Response

from service.api import metrics, shapes
from service.api.call import JSON, Call, json_response
from service.api.problems import Problem
from service.api.queries import Query
from service.api.routing import TEXT, Operations

operations = Operations("Operations")

_OK = {200: ("All is well.", {JSON: shapes.Health})}


@operations.add("GET", "/healthz", right=None, replies=_OK)
async def check_health(call: Call, query: Query) -> Response:
    """Check that the worker is alive. Redis is not asked."""
    return json_response({"status": "ok"})


@operations.add("GET", "/readyz", right=None, replies=_OK, errors=(503,))
async def check_readiness(call: Call, query: Query) -> Response:
    """Check that a push would be stored."""
    if call.worker.stopping.is_set():
        raise Problem(503, "This worker is stopping. Try again shortly.")
    await call.worker.streams.check_ready()
    return json_response({"status": "ok"})


@operations.add("GET", "/metrics", right="read", replies={200: ("Metrics.", {"text/plain": TEXT})})
async def get_metrics(call: Call, query: Query) -> Response:
    """Get Prometheus metrics, summed over the workers."""
    return Response(await to_thread.run_sync(metrics.render), media_type=CONTENT_TYPE_PLAIN_0_0_4)
