"""Liveness, readiness and metrics."""

from anyio import to_thread
from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from service.api import metrics
from service.api.plumbing.dependencies import NO_QUERY, ReadAccess
from service.api.plumbing.problems import Problem
from service.api.plumbing.worker import Worker
from service.api.schemas.replies import Health

router = APIRouter(tags=["Operations"], dependencies=[NO_QUERY])


@router.get("/healthz")
async def check_health() -> Health:
    """Check that the worker is alive. Redis is not asked."""
    return Health(status="ok")


@router.get("/readyz")
async def check_readiness(request: Request) -> Health:
    """Check that a push would be stored."""
    worker: Worker = request.app.state.worker
    if worker.stopping.is_set():
        raise Problem(503, "This worker is stopping. Try again shortly.")
    await worker.streams.check_ready()
    return Health(status="ok")


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(worker: ReadAccess) -> PlainTextResponse:
    """Get Prometheus metrics, summed over the workers."""
    text = await to_thread.run_sync(metrics.render)
    return PlainTextResponse(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
