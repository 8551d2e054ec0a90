"""The application, put together."""

import asyncio
import signal
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache
from types import FrameType

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from service import dashboard
from service.api import openapi
from service.api.access import Access
from service.api.call import Worker
from service.api.gate import Gate
from service.api.problems import Problem
from service.api.routes import OPERATIONS
from service.api.routing import make_routes
from service.settings import Settings
from service.store import Streams


def create_app(settings: Settings) -> FastAPI:
    access = Access(settings)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with Streams(settings) as streams:
            app.state.worker = worker = Worker(settings, access, streams)
            _on_stop_signal(worker.stopping.set)
            yield

    app = FastAPIOffline(
        title="mdm",
        lifespan=lifespan,
        redoc_url=None,
        static_url="/docs/assets",
        swagger_ui_parameters={"validatorUrl": None},  # which would call out to the internet
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers={HTTPException: _as_problem, RequestValidationError: _as_problem},
    )
    app.router.routes[:0] = make_routes(OPERATIONS)
    app.include_router(dashboard.router)
    app.add_middleware(Gate, access=access)
    app.openapi = cache(lambda: openapi.document(OPERATIONS))  # type: ignore[method-assign]
    return app


async def _as_problem(request: Request, error: Exception) -> Response:
    """Hand the framework's own refusals to the gate, which answers for all."""
    if not isinstance(error, HTTPException):
        raise Problem(400, "The request does not suit this path. See /docs.")
    cause = "There is nothing at this path" if error.status_code == 404 else error.detail
    raise Problem(error.status_code, f"{cause}. See /docs for the routes.", error.headers)


def _on_stop_signal(callback: Callable[[], None]) -> None:
    """The server ends the lifespan only once replies have ended, too late for event streams.

    So listen in on its signal handlers, which it takes down itself when it stops.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    loop = asyncio.get_running_loop()
    servers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def handle(number: int, frame: FrameType | None) -> None:
        loop.call_soon_threadsafe(callback)
        servers[number](number, frame)  # type: ignore[index, misc, operator]

    for number, handler in servers.items():
        if callable(handler):
            signal.signal(number, handle)
