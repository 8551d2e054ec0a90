"""What every request passes: the origin check on its way in, and the accounting on its way out."""

import asyncio
import logging
import time
from collections import Counter

from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.api import metrics
from service.api.logs import is_logged, log
from service.api.plumbing.access import Access
from service.api.plumbing.problems import Problem

_NO_SNIFFING = (b"x-content-type-options", b"nosniff")
_STOPPED = "The worker stopped before it had finished. Send the request again."
_SENT_METHOD = "mdm.method"


class EveryRequest:
    """Plain ASGI middleware, which costs a few microseconds and buffers nothing."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        start, status, method = time.perf_counter(), 0, scope["method"]
        # FastAPI does not answer HEAD with a GET route. The server drops the body by its own scope.
        scope = {**scope, "method": "GET" if method == "HEAD" else method, _SENT_METHOD: method}

        async def counting_send(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message.get("headers", ()), _NO_SNIFFING]
                seconds = time.perf_counter() - start
                metrics.count_request(method, _route(scope), status, seconds)
            await send(message)

        try:
            self._access.check_origin(method, dict(scope["headers"]))
            if scope["path"].startswith("/v1/"):
                # Routed while still encoded, so that %2F can stand in an id.
                scope["path"] = scope["raw_path"].decode("latin-1")
                if b"&" in scope["query_string"]:
                    _refuse_repeats(scope["query_string"])
            await self._app(scope, receive, counting_send)
        except ClientDisconnect:
            log(logging.INFO, "client left before the reply", **_fields(scope))
        except (Exception, asyncio.CancelledError) as error:
            # The server cancels what still runs a few seconds after it was told to stop.
            problem = Problem.of(error) if isinstance(error, Exception) else Problem(503, _STOPPED)
            _log_problem(scope, problem, error)
            if not status:
                await problem.response()(scope, receive, counting_send)
        else:
            if is_logged(logging.DEBUG):
                log(logging.DEBUG, "request served", status=status, **_fields(scope))
        return None


def is_head(request: Request) -> bool:
    return request.scope[_SENT_METHOD] == "HEAD"


def _refuse_repeats(query_string: bytes) -> None:
    """FastAPI would take the last value in silence."""
    names = Counter(name for name, _ in QueryParams(query_string).multi_items())
    for name, count in names.items():
        if count > 1:
            raise Problem(400, f"{name:.60}: is in the query twice. Give it once.")


def _route(scope: Scope) -> str:
    """The route's pattern, never the path, whose values are without number."""
    return getattr(scope.get("route"), "path", None) or "other"


def _fields(scope: Scope) -> dict[str, object]:
    client = scope.get("client") or (None,)
    where = {"method": scope[_SENT_METHOD], "route": _route(scope), "client": client[0]}
    return where | {name: text[:200] for name, text in scope.get("path_params", {}).items()}


def _log_problem(scope: Scope, problem: Problem, error: BaseException) -> None:
    fields = _fields(scope) | {"status": problem.status, "detail": problem.detail}
    if problem.status == 500:
        log(logging.ERROR, "request failed", error, **fields)
    elif problem.status == 503:
        log(logging.WARNING, "request put off", None, cause=error.__cause__, **fields)
    else:
        log(logging.INFO, "request refused", None, **fields)
