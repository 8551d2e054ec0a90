"""One request with its retries, as a plan that does no I/O.

A plan is a generator. It yields a `Call` to have it sent, or a number of seconds to wait, and
returns its result. The blocking and the asynchronous client differ only in how they run plans.
"""

import random
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import httpx
import orjson

from mdm_client._errors import (
    AuthError,
    ClientError,
    ConflictError,
    InvalidError,
    LimitError,
    NotFoundError,
    ServiceError,
    UnavailableError,
)

T = TypeVar("T")

_FIRST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 10.0
_NEVER_LEFT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_ERRORS: dict[int, type[ClientError]] = {
    401: AuthError,
    403: AuthError,
    404: NotFoundError,
    409: ConflictError,
    413: LimitError,
    **dict.fromkeys((408, 429, 502, 503, 504), UnavailableError),
}


@dataclass(eq=False)
class Call:
    """A request, and how many copies of it may have reached the service."""

    method: str
    path: str
    query: dict[str, Any] = field(default_factory=dict)
    body: bytes | None = None
    headers: dict[str, str] = field(default_factory=dict)
    repeatable: bool = True  # whether applying it twice does no harm
    deliveries: int = 0


Plan: TypeAlias = Generator[Call | float, Any, T]


def exchange(call: Call, retries: int) -> Plan[httpx.Response]:
    """Send the call until it succeeds, fails for good, or could do harm if sent again."""
    attempt = 0
    while True:
        outcome = yield from _attempt(call)
        if isinstance(outcome, httpx.Response):
            return outcome
        error, asked_s = outcome
        if call.deliveries and not call.repeatable:
            raise UnavailableError(
                f"{error} The request may have been applied, so it was not sent again. "
                "A push is retried when it has seq or t, which a writer sees to.",
                status=error.status,
            ) from error
        if attempt >= retries:
            raise error
        backoff_s = _FIRST_PAUSE_S * 2 ** min(attempt, 10) * random.uniform(0.5, 1.0)
        yield min(max(backoff_s, asked_s), _LONGEST_PAUSE_S)
        attempt += 1


def _attempt(call: Call) -> Plan[httpx.Response | tuple[UnavailableError, float]]:
    """Return the reply, or a passing failure with the pause that the service asked for."""
    call.deliveries += 1
    try:
        response: httpx.Response = yield call
    except httpx.RequestError as cause:
        call.deliveries -= isinstance(cause, _NEVER_LEFT)
        away = UnavailableError(
            f"No reply from {cause.request.url.netloc.decode()} "
            f"({str(cause) or type(cause).__name__}). Check the URL, and that `mdm serve` runs."
        )
        away.__cause__ = cause
        return away, 0.0
    if response.is_success or response.status_code == 304:
        return response
    # After a 5xx the store may have committed all the same. After a 4xx it has not.
    call.deliveries -= response.is_client_error
    error = _refusal(response)
    if not isinstance(error, UnavailableError):
        raise error
    asked = response.headers.get("retry-after", "")
    return error, float(asked) if asked.isdecimal() else 0.0


def _refusal(response: httpx.Response) -> ClientError:
    status = response.status_code
    try:
        detail = str(orjson.loads(response.content)["detail"])
    except (ValueError, LookupError, TypeError):
        detail = f"HTTP {status} {response.reason_phrase}. Check that the URL is the service's."
    kind = _ERRORS.get(status, InvalidError if response.is_client_error else ServiceError)
    return kind(detail, status=status)


def decode(response: httpx.Response, build: Callable[[Any], T]) -> T:
    """Build a result from the reply's JSON."""
    try:
        return build(orjson.loads(response.content))
    except (ValueError, LookupError, TypeError) as cause:
        raise ServiceError(
            f"The reply to {response.request.url.path} is not what an mdm service sends "
            f"({cause!r:.100}). Check that the URL is the service's.",
            status=response.status_code,
        ) from cause
