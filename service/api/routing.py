"""Operations: each says once what it needs and gives, for the router and for OpenAPI alike.

They are plain ASGI endpoints. FastAPI's own body handling would cost as much as a push, echo NaN
into a 500, and refuse the content types that gateways send.
"""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from service.api.call import Call, Worker
from service.api.problems import Problem
from service.api.queries import Query
from service.settings import Right

Handler = Callable[[Call, Any], Awaitable[Response]]
H = TypeVar("H", bound=Handler)
Content = Mapping[str, Any]  # for each media type, a Python type, a JSON schema or an Example

TEXT = {"type": "string"}


class Example(NamedTuple):
    kind: Any
    value: Any


@dataclass(frozen=True)
class Operation:
    """The handler's docstring is the operation's description."""

    method: str
    path: str
    handler: Handler
    tag: str
    right: Right | None  # None: open to all
    replies: Mapping[int, tuple[str, Content]]
    query: type[Query] = Query
    body: Content = field(default_factory=dict)
    errors: tuple[int, ...] = ()  # beyond those that follow from the fields above


class Operations(list[Operation]):
    """The operations of one module, gathered by a decorator."""

    def __init__(self, tag: str) -> None:
        self._tag = tag

    def add(self, method: str, path: str, **details: Any) -> Callable[[H], H]:
        def register(handler: H) -> H:
            self.append(Operation(method, path, handler, self._tag, **details))
            return handler

        return register


def make_routes(operations: Iterable[Operation]) -> list[Route]:
    """One route per path, so that a 405 can list all of the path's methods."""
    by_path: dict[str, dict[str, Operation]] = {}
    for operation in operations:
        by_path.setdefault(operation.path, {})[operation.method] = operation
    return [Route(path, _Resource(path, methods)) for path, methods in by_path.items()]


class _Resource:
    def __init__(self, path: str, methods: dict[str, Operation]) -> None:
        self.path = path
        self._methods = methods | ({"HEAD": methods["GET"]} if "GET" in methods else {})
        self._defaults: dict[type[Query], Query] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["route"] = self
        operation = self._methods.get(scope["method"])
        if operation is None:
            allowed = ", ".join(sorted(self._methods))
            raise Problem(405, f"This path takes only {allowed}.", {"Allow": allowed})
        worker: Worker = scope["app"].state.worker
        headers = dict(scope["headers"])
        if operation.right is not None:
            worker.access.check_token(headers, operation.right)
        call = Call(worker, scope["method"], headers, _name(scope), receive)
        try:
            response = await operation.handler(call, self._query(operation, scope["query_string"]))
        finally:
            call.release()
        await response(scope, receive, send)

    def _query(self, operation: Operation, query_string: bytes) -> Query:
        if query_string:
            return operation.query.parse(query_string)
        if operation.query not in self._defaults:
            self._defaults[operation.query] = operation.query.parse(b"")
        return self._defaults[operation.query]


def _name(scope: Scope) -> str:
    try:
        return unquote(next(iter(scope["path_params"].values()), ""), errors="strict")
    except UnicodeDecodeError:
        raise Problem(400, "id: is not UTF-8. Percent-encode its UTF-8 bytes.") from None
