"""The application, put together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from service import dashboard
from service.api.plumbing import openapi
from service.api.plumbing.access import Access
from service.api.plumbing.middleware import EveryRequest
from service.api.plumbing.problems import refuse_parameter, refuse_route
from service.api.plumbing.worker import Worker, on_stop_signal
from service.api.routes import ROUTERS, estimates, measurements
from service.api.schemas.requests import RAW_BODIES
from service.settings import Settings
from service.store import Streams

_DESCRIPTION = """\
Learns a Kalman filter's noise covariances Q and R while the data is still arriving.

Create a stream with a `PUT` of its spec, `POST` measurements to it, and `GET` its estimate.
After a 200 a batch can be forgotten. After a 503 or no reply, send it again: `seq` or `t`
keeps it from counting twice. Any body may be gzipped.
"""


def create_app(settings: Settings) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with Streams(settings) as streams:
            app.state.worker = worker = Worker(settings, streams)
            on_stop_signal(worker.stopping.set)
            yield

    app: FastAPI = FastAPIOffline(
        title="mdm",
        version=version("mdm-noise"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers={HTTPException: refuse_route, RequestValidationError: refuse_parameter},
        responses=openapi.problems(400, 401, 403, "4XX", 503),
        openapi_tags=[{"name": "Streams"}],  # first on the page, as it is first in use
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        redoc_url=None,
        static_url="/docs/assets",
        swagger_ui_parameters={"validatorUrl": None},  # which would call out to the internet
    )
    app.state.access = Access(settings)
    app.add_middleware(EveryRequest, access=app.state.access)
    # The busiest routes go first, and on the app's own router: an included one is searched twice.
    measurements.add_push(app.router)
    estimates.add_poll(app.router)
    for router in (*ROUTERS, dashboard.router):
        app.include_router(router)
    openapi.extend(app, RAW_BODIES)
    return app
