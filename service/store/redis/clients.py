"""From a URL to a redis-py client that never sends a command twice on its own."""

from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException

from service.settings import SettingsError

MAX_CONNECTIONS = 128

_FORMS = (
    "redis://HOST:PORT/DB, unix:///PATH, redis+sentinel://HOST:PORT,HOST:PORT/NAME or "
    "redis+cluster://HOST:PORT,HOST:PORT, with rediss for TLS and special characters in a "
    "password percent-encoded"
)


def make_client(url: str, timeout: float) -> Redis | RedisCluster:
    """Nothing connects until the first command."""
    options: dict[str, Any] = {
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),
        "max_connections": 2 * MAX_CONNECTIONS,  # leaves room for the client's own questions
        "socket_connect_timeout": timeout,
        "socket_timeout": timeout,
    }
    try:
        scheme, _, topology = urlsplit(url).scheme.partition("+")
        if topology == "sentinel":
            return _sentinel(url, options | _url_options(url, scheme))
        if topology == "cluster":
            nodes = [ClusterNode(*address) for address in _addresses(url, 6379)]
            return RedisCluster(startup_nodes=nodes, **options | _url_options(url, scheme))
        # With one server there is no other to turn to, so the caller's deadline is enough,
        # and a socket timeout would cost a task for each command.
        options["socket_timeout"] = None
        client = Redis.from_url(url, **options)
        # Unknown options in the URL come to light only here.
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError, RedisClusterException):
        # The cause is left out because it may quote a password.
        raise SettingsError(f"--redis-url (MDM_REDIS_URL): write it as {_FORMS}.") from None
    return client


def _sentinel(url: str, options: dict[str, Any]) -> Redis:
    name, _, database = urlsplit(url).path.strip("/").partition("/")
    if not name:
        raise ValueError("no master name")
    own = {key: value for key, value in options.items() if key.startswith(("ssl", "protocol"))}
    own["username"] = options.pop("sentinel_username", None)
    own["password"] = options.pop("sentinel_password", None)
    # A silent sentinel must leave time to ask the next.
    own["socket_timeout"] = own["socket_connect_timeout"] = options["socket_timeout"] / 3
    sentinels = Sentinel(_addresses(url, 26379), sentinel_kwargs=own)
    return sentinels.master_for(name, db=int(database or 0), **options)


def _addresses(url: str, default_port: int) -> list[tuple[str, int]]:
    parts = [urlsplit(f"//{text}") for text in urlsplit(url).netloc.rpartition("@")[2].split(",")]
    if not all(part.hostname for part in parts):
        raise ValueError("no host")
    return [(str(part.hostname), part.port or default_port) for part in parts]


def _url_options(url: str, scheme: str) -> dict[str, Any]:
    """Credentials and query options, as redis-py reads them from a URL with one host."""
    parts = urlsplit(url)
    credentials, at, _ = parts.netloc.rpartition("@")
    options: dict[str, Any] = dict(parse_url(f"{scheme}://{credentials}{at}host?{parts.query}"))
    del options["host"]
    if options.pop("connection_class", None):
        options["ssl"] = True
    return options
