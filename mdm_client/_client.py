"""The service's routes as methods, written once for the blocking and the asynchronous client."""

import threading
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar, Unpack

import httpx

from mdm_client._drivers import Awaiting, Blocking, operation
from mdm_client._errors import InvalidError, NotFoundError
from mdm_client._exchange import Call, Plan, decode, exchange
from mdm_client._outbox import Outbox, fetch_channels
from mdm_client._wire import (
    Fields,
    batch_columns,
    batch_document,
    encode,
    needs_channels,
    read_receipt,
    spec_document,
    stream_path,
    whole_number,
)
from mdm_client._writer import AsyncWriter, Writer
from mdm_core import Estimate, Receipt, Spec

T = TypeVar("T")
W = TypeVar("W", Writer, AsyncWriter)

_CACHED_ESTIMATES = 1024


class _Client(Generic[W]):
    _http_type: ClassVar[type[httpx.Client | httpx.AsyncClient]]
    _writer_type: type[W]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        token: str | None = None,
        timeout: float = 10.0,
        retries: int = 4,
        transport: Any = None,
    ) -> None:
        """Prepare a client. Nothing is sent before the first call.

        Args:
            timeout: seconds allowed for each of connecting, sending and awaiting the reply.
            retries: further attempts at a request that is safe to repeat, with growing pauses.
            transport: an httpx transport, for a private certificate authority or a test.
        """
        self._retries = whole_number(retries, "retries", least=0)
        self._http: Any = self._http_type(
            base_url=_checked_url(url),
            headers=_credentials(token),
            timeout=timeout,
            transport=transport,
        )
        self._estimates: dict[tuple[str, float | None], tuple[str, Estimate]] = {}
        self._estimates_lock = threading.Lock()

    @operation
    def create(self, stream: str, spec: Spec | dict[str, Any]) -> Plan[bool]:
        """Create the stream. Return False if it exists with the same spec."""
        response = yield from self._ask("PUT", stream_path(stream), spec_document(spec))
        return response.status_code == 201

    @operation
    def describe(self, stream: str) -> Plan[dict[str, Any]]:
        """Return the stream's resolved `spec`, its `analysis` and its `counters`."""
        return decode((yield from self._ask("GET", stream_path(stream))), dict)

    @operation
    def patch(self, stream: str, changes: dict[str, Any]) -> Plan[dict[str, Any]]:
        """Change fields of the spec and keep the data. None removes a field. See `describe`."""
        return decode((yield from self._ask("PATCH", stream_path(stream), changes)), dict)

    @operation
    def streams(
        self,
        search: str | None = None,
        *,
        idle: float | None = None,
        warning: str | None = None,
        severity: str | None = None,
    ) -> Plan[list[dict[str, Any]]]:
        """List the streams whose id holds `search`, through all pages.

        Args:
            idle: only those that have had no push for this many seconds.
            warning: only those that have a warning with this code, or with "any".
            severity: with "serious", only those that have such a warning or are damaged.
        """
        query = {"search": search, "idle": idle, "warning": warning, "severity": severity}
        return (yield from self._list("streams", dict, **query))

    @operation
    def estimates(
        self,
        search: str | None = None,
        *,
        idle: float | None = None,
        warning: str | None = None,
        severity: str | None = None,
    ) -> Plan[dict[str, Estimate | None]]:
        """Return the estimates of those same streams by id; None for one that is damaged."""
        query = {"search": search, "idle": idle, "warning": warning, "severity": severity}
        return dict((yield from self._list("estimates", _named_estimate, **query)))

    @operation
    def push(
        self,
        stream: str,
        z: Any,
        *,
        seq: int | None = None,
        sender: str | None = None,
        **fields: Unpack[Fields],
    ) -> Plan[Receipt]:
        """Send one batch now. Without `seq` or `t`, one that may have arrived is not resent."""
        channels = (yield from fetch_channels(stream, self._retries)) if needs_channels(z) else None
        batch = batch_document(batch_columns(z, fields, channels), seq, sender)
        call = Call("POST", stream_path(stream, "/measurements"), body=encode(batch))
        call.repeatable = "seq" in batch or "t" in batch
        return decode((yield from exchange(call, self._retries)), read_receipt)

    def writer(
        self,
        stream: str,
        *,
        seq: int | None = None,
        batch_size: int = 1000,
        max_delay: float = 1.0,
        capacity: int = 100_000,
        sender: str | None = None,
    ) -> W:
        """Return a buffer that numbers the stream's samples, so that resending is safe.

        Args:
            seq: the first sample's number. Default: the stream's next, or 0 with `sender`.
            batch_size: the most samples in one request; as many waiting start a send.
            max_delay: seconds of waiting after which the next write starts a send.
            capacity: the most samples held while the service is away.
            sender: a name for this writer's own numbering, so that writers can share a stream.
        """
        outbox = Outbox(stream, seq, batch_size, capacity, sender)
        return self._writer_type(self._http, outbox, max_delay, self._retries)

    @operation
    def estimate(self, stream: str, dt: float | None = None) -> Plan[Estimate]:
        """Return the estimate, with Q for `dt` seconds. An unchanged one is not fetched again."""
        key = stream, dt
        tag, held = self._estimates.get(key, ("", None))
        call = Call("GET", stream_path(stream, "/estimate"), {"dt": dt})
        call.headers = {"if-none-match": tag} if tag else {}
        response = yield from exchange(call, self._retries)
        if response.status_code == 304 and held is not None:
            return held
        estimate = decode(response, Estimate.from_dict)
        with self._estimates_lock:
            self._estimates.pop(key, None)
            self._estimates[key] = response.headers.get("etag", ""), estimate
            if len(self._estimates) > _CACHED_ESTIMATES:
                del self._estimates[next(iter(self._estimates))]
        return estimate

    @operation
    def history(self, stream: str) -> Plan[list[dict[str, Any]]]:
        """Return past estimates, oldest first."""
        response = yield from self._ask("GET", stream_path(stream, "/history"))
        return decode(response, lambda reply: list(reply["history"]))

    @operation
    def allan(self, stream: str) -> Plan[dict[str, Any]]:
        """Return each channel's measured Allan deviation, and the model's."""
        return decode((yield from self._ask("GET", stream_path(stream, "/allan"))), dict)

    @operation
    def export(self, stream: str, format: str, dt: float | None = None) -> Plan[str]:
        """Return the estimate as another tool's configuration."""
        response = yield from self._ask("GET", stream_path(stream, "/export"), format=format, dt=dt)
        return response.text

    @operation
    def reset(self, stream: str) -> Plan[None]:
        """Forget the stream's data and keep its spec."""
        # A second reset would also forget what was pushed since the first.
        call = Call("POST", stream_path(stream, "/reset"), repeatable=False)
        yield from exchange(call, self._retries)

    @operation
    def delete(self, stream: str) -> Plan[None]:
        """Remove the stream."""
        call = Call("DELETE", stream_path(stream))
        try:
            yield from exchange(call, self._retries)
        except NotFoundError:
            if not call.deliveries:  # else an earlier copy, whose reply was lost, removed it
                raise

    @operation
    def fit(
        self,
        spec: Spec | dict[str, Any],
        z: Any,
        *,
        dt: float | None = None,
        **fields: Unpack[Fields],
    ) -> Plan[Estimate]:
        """Fit a whole record on the service, which stores nothing."""
        document, channels = spec_document(spec), None
        if needs_channels(z) or (type(z) is list and z and hasattr(z[0], "ndim")):
            analysis = yield from self._ask("POST", "/v1/analyze", document)
            channels = decode(analysis, lambda reply: list(reply["channels"]))
        job = {"spec": document, "batch": batch_document(batch_columns(z, fields, channels))}
        return decode((yield from self._ask("POST", "/v1/fit", job, dt=dt)), Estimate.from_dict)

    @operation
    def analyze(self, spec: Spec | dict[str, Any]) -> Plan[dict[str, Any]]:
        """Return a model's smallest window and what it can identify."""
        return decode((yield from self._ask("POST", "/v1/analyze", spec_document(spec))), dict)

    def _list(self, kind: str, read: Callable[[Any], T], /, **query: Any) -> Plan[list[T]]:
        found: list[T] = []
        cursor = None
        while True:
            reply = yield from self._ask("GET", f"/v1/{kind}", cursor=cursor, limit=1000, **query)
            rows, cursor = decode(
                reply, lambda page: (list(map(read, page[kind])), page["next_cursor"])
            )
            found += rows
            if cursor is None:
                return found

    def _ask(
        self, method: str, path: str, document: dict[str, Any] | None = None, /, **query: Any
    ) -> Plan[httpx.Response]:
        body = None if document is None else encode(document)
        return exchange(Call(method, path, query, body), self._retries)


class Client(_Client[Writer], Blocking):
    """A connection to the service. Threads may share one."""

    _http_type = httpx.Client
    _writer_type = Writer

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Client[AsyncWriter], Awaiting):
    """A `Client` for asyncio: every method but `writer` is awaited."""

    _http_type = httpx.AsyncClient
    _writer_type = AsyncWriter

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _named_estimate(entry: dict[str, Any]) -> tuple[str, Estimate | None]:
    return entry["id"], None if entry["status"] == "damaged" else Estimate.from_dict(entry)


def _checked_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except (httpx.InvalidURL, TypeError):
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise InvalidError("url: not an HTTP address. Write it as http://127.0.0.1:8000.")
    return parsed


def _credentials(token: str | None) -> dict[str, str]:
    token = (token or "").strip()
    # Checked here, because the HTTP library would quote a bad token in its error.
    if not (token.isascii() and token.isprintable()):
        raise InvalidError("token: holds a character that a header cannot carry. Copy it again.")
    return {"authorization": f"Bearer {token}"} if token else {}
