"""The two ways to run a plan, and the decorator that gives a class's plans to both."""

import asyncio
import functools
import time
from collections.abc import Callable, Coroutine
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, overload

import httpx

from mdm_client._exchange import Call, Plan

P = ParamSpec("P")
T = TypeVar("T")


class Blocking:
    """Runs plans in the calling thread."""

    _http: httpx.Client

    def _run(self, plan: Plan[T]) -> T:
        outcome = None
        while not isinstance(step := _advance(plan, outcome), StopIteration):
            try:
                outcome = self._perform(step)
            except httpx.RequestError as error:
                outcome = error
        return step.value

    def _perform(self, step: Call | float) -> Any:
        if isinstance(step, Call):
            return self._http.send(_request(self._http, step))
        return time.sleep(step)


class Awaiting:
    """Runs plans on the asyncio event loop."""

    _http: httpx.AsyncClient

    async def _run(self, plan: Plan[T]) -> T:
        outcome = None
        while not isinstance(step := _advance(plan, outcome), StopIteration):
            try:
                outcome = await self._perform(step)
            except httpx.RequestError as error:
                outcome = error
        return step.value

    def _perform(self, step: Call | float) -> Coroutine[Any, Any, Any]:
        if isinstance(step, Call):
            return self._http.send(_request(self._http, step))
        return asyncio.sleep(step)


def _advance(plan: Plan[Any], outcome: Any) -> Call | float | StopIteration:
    try:
        return plan.throw(outcome) if isinstance(outcome, Exception) else plan.send(outcome)
    except StopIteration as end:
        return end


def _request(http: httpx.Client | httpx.AsyncClient, call: Call) -> httpx.Request:
    query = {name: value for name, value in call.query.items() if value is not None}
    typed = {} if call.body is None else {"content-type": "application/json"}
    return http.build_request(
        call.method, call.path, params=query, content=call.body, headers=call.headers | typed
    )


class operation(Generic[P, T]):
    """Turns a plan into a plain method of a `Blocking` class and a coroutine of an `Awaiting`."""

    def __init__(self, plan: Callable[Concatenate[Any, P], Plan[T]]) -> None:
        @functools.wraps(plan)
        def method(owner: Any, /, *args: P.args, **kwargs: P.kwargs) -> Any:
            return owner._run(plan(owner, *args, **kwargs))

        self._method = method

    @overload
    def __get__(self, owner: None, kind: type) -> Self: ...
    @overload
    def __get__(self, owner: Blocking, kind: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, owner: Awaiting, kind: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, owner: Any, kind: type) -> Any:
        return self._method if owner is None else MethodType(self._method, owner)
