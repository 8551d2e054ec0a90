"""Whether Redis would take the service's writes, found out without making one."""

import asyncio
import tempfile

from service.settings import Settings
from service.store.errors import Unavailable
from service.store.layout.keys import EXPIRING, INDEX, TEMPLATES, key_of
from service.store.redis.database import Database
from service.store.redis.embedded import running_url

_DISK_PROBE_BYTES = 16_384
# These fall into slots all over a cluster, and are enough to meet each of dozens of primaries.
_STREAM_KEYS = [key_of(f"readyz-{i}") for i in range(512)]

# What the writes call, each with arguments that stand in for its own.
_ON_ANY_KEY = ["EVALSHA 0 1 {}", "EVAL 0 1 {}"]
_ON_STREAM = ["HMGET {} f", "HGET {} f", "HSET {} f v", "HDEL {} f", "EXISTS {}", "DEL {}"]
_ON_STREAM += ["PEXPIRE {} 1", "PERSIST {}", "PTTL {}"]
_ON_SET = ["ZADD {} 0 m", "ZREM {} m", "ZSCORE {} m", "ZCARD {}", "ZRANGEBYSCORE {} 0 0"]
_ON_TEMPLATES = ["HGETALL {}", "HEXISTS {} f", "HLEN {}", "HSET {} f v", "HDEL {} f"]
_COMMANDS = [
    command.format(key).split()
    for key, commands in {
        _STREAM_KEYS[0]: _ON_STREAM + _ON_ANY_KEY,
        INDEX: _ON_SET + _ON_ANY_KEY,
        EXPIRING: _ON_SET,
        TEMPLATES: _ON_TEMPLATES + _ON_ANY_KEY,
    }.items()
    for command in commands
]


async def check_ready(database: Database, settings: Settings) -> None:
    await database.check_writable(_COMMANDS, _STREAM_KEYS)
    await asyncio.to_thread(_check_embedded_disk, settings)


def _check_embedded_disk(settings: Settings) -> None:
    """The server itself learns that its disk is full only from a write that fails."""
    try:
        if running_url(settings.data_dir) != settings.redis_url:
            return
    except OSError:
        return
    try:
        with tempfile.TemporaryFile(dir=settings.data_dir) as file:
            file.write(bytes(_DISK_PROBE_BYTES))
    except OSError as error:
        raise Unavailable(
            f"The data folder's disk takes no writes ({error.strerror}). Free some space."
        ) from error
