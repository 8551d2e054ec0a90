"""From redis-py's errors to the store's, each with its cause and remedy.

Messages reach HTTP clients, so addresses stay in `__cause__`, which only operators see.
"""

from redis import exceptions

from service.store.errors import ConnectionLost, StoreError, Unavailable

FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
# The order matters. `@write` holds FLUSHALL and FUNCTION FLUSH, which the two removals take back.
PERMISSIONS = "~mdm:* +@read +@write +@connection -@dangerous -@scripting +eval +evalsha"


class WrongType(StoreError):
    """The key holds something that the store did not write."""


def not_permitted(cause: str) -> Unavailable:
    return Unavailable(f"The Redis user lacks a permission: {cause}. Give it {PERMISSIONS}.")


def is_disk_error(error: object) -> bool:
    return isinstance(error, exceptions.ResponseError) and "MISCONF" in str(error)


def translate(error: Exception, is_cluster: bool) -> StoreError:
    if isinstance(error, StoreError):
        return error
    translated = _explain(error, is_cluster)
    translated.__cause__ = error
    return translated


def _explain(error: Exception, is_cluster: bool) -> StoreError:
    if isinstance(error, exceptions.OutOfMemoryError):
        return Unavailable("Redis is full. Raise its maxmemory or delete streams.")
    if is_disk_error(error):
        return Unavailable(f"Redis cannot write to its disk. Free some space. ({error!s:.200})")
    if isinstance(error, exceptions.AuthenticationError):
        return Unavailable("Redis refused the service's password. Correct the Redis URL.")
    if isinstance(error, exceptions.NoPermissionError):
        return not_permitted(f"{error!s:.200}")
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return Unavailable("Redis did not answer in time. Try again shortly.")
    if isinstance(error, exceptions.AskError):  # and MovedError, its subclass
        if is_cluster:
            return ConnectionLost("Redis is moving this stream. Try again shortly.")
        return Unavailable(
            "The Redis URL names one node of a cluster. Begin it with redis+cluster:// instead."
        )
    if not isinstance(error, exceptions.ResponseError):
        return ConnectionLost("Redis cannot be reached. Try again shortly.")
    if "WRONGTYPE" in str(error):
        return WrongType("a Redis key of the service holds another type of value")
    return Unavailable(f"Redis refused: {error!s:.200}")
