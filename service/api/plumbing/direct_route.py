"""A shorter way through FastAPI for the two busiest routes, the push and the poll."""

from typing import Any, get_type_hints

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError
from starlette.types import Receive, Scope, Send

from service.api.plumbing.dependencies import decoded, token


class DirectRoute(APIRoute):
    """Fills in the arguments itself, since FastAPI's solver takes longer than the request's work.

    The endpoint's signature must be `(worker, stream_id, query, request)`, annotated as on any
    other route. It still gives the right, the query's model and the OpenAPI document.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        hints = get_type_hints(self.endpoint, include_extras=True)
        (self._right,) = hints["worker"].__metadata__[0].scopes
        self._model: type[BaseModel] = hints["query"].__origin__
        self._no_query = self._model()
        self.app = self._serve

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        worker = token.admit(request, self._right)
        stream_id = decoded(scope["path_params"]["id"])
        query = self._query(request) if scope["query_string"] else self._no_query
        response = await self.endpoint(worker, stream_id, query, request)
        await response(scope, receive, send)

    def _query(self, request: Request) -> BaseModel:
        try:
            return self._model.model_validate(dict(request.query_params))
        except ValidationError as error:
            errors = [{**each, "loc": ("query", *each["loc"])} for each in error.errors()]
            raise RequestValidationError(errors) from None
