"""Commands to Redis of any topology: pipelined, under a deadline, with the store's errors."""

import asyncio
import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import orjson
from redis import exceptions
from redis.asyncio import Redis, RedisCluster
from redis.asyncio.cluster import ClusterNode

from service.settings import Settings, SettingsError
from service.store.errors import Unavailable, unwrap
from service.store.redis.auto_pipeline import AutoPipeline
from service.store.redis.clients import MAX_CONNECTIONS, make_client
from service.store.redis.failures import FAILURES, not_permitted, translate
from service.store.redis.pipelines import Command, pipe_to_cluster, pipe_to_server

_KEYS_TO_TELL_A_NODE = 32
_SOURCES: dict[str, str] = {}


class Script:
    """One atomic step on one key."""

    def __init__(self, body: str) -> None:
        # With this first line, a server that is full or read-only refuses the script as a whole.
        self.source = "#!lua\n" + body
        self._sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()
        _SOURCES[self._sha] = self.source

    def __call__(self, key: str, *arguments: bytes | str | int) -> Command:
        return ("EVALSHA", self._sha, 1, key, *arguments)


# Returns the first of the commands that the user may not call, if any.
_FIRST_DENIED = Script("""
for _, command in ipairs(cjson.decode(ARGV[1])) do
  if not redis.acl_check_cmd(unpack(command)) then return command[1] end
end
""")


class Database:
    def __init__(self, settings: Settings) -> None:
        if settings.redis_url is None:
            raise SettingsError("The store needs a Redis URL; `mdm serve` supplies one.")
        self._client = make_client(settings.redis_url, settings.redis_timeout)
        self._cluster = self._client if isinstance(self._client, RedisCluster) else None
        self._timeout = settings.redis_timeout
        self._replicas = settings.wait_replicas
        # Where a second round trip is cheap, as it is to the embedded server.
        self._checks_disk = settings.redis_url.startswith("unix:")
        self._slots = asyncio.Semaphore(MAX_CONNECTIONS)
        self._pipelines: dict[bool, AutoPipeline[Command]] = {
            each: AutoPipeline(partial(self._send, confirm=each)) for each in (False, True)
        }

    async def close(self) -> None:
        await self._client.aclose()

    async def call(self, command: Command, *, durable: bool = False) -> Any:
        return unwrap((await self.run([command], durable=durable))[0])

    async def run(self, commands: Sequence[Command], *, durable: bool = False) -> list[Any]:
        """Return a reply or a StoreError for each command.

        `durable` writes are confirmed as far as the deployment allows: by replicas, or the disk.
        """
        if not commands:
            return []
        confirm = durable and (self._replicas > 0 or self._checks_disk)
        # On a cluster, sharing would let one node's failure fail the streams of the others.
        if len(commands) == 1 and not self._cluster:
            return [await self._pipelines[confirm].submit(commands[0])]
        return await self._send(commands, confirm)

    async def _send(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        replies = await self._attempt(commands, confirm)
        cold = [i for i, reply in enumerate(replies) if isinstance(reply, exceptions.NoScriptError)]
        if cold:  # These did not run. EVAL also caches the script, on whichever node has the key.
            spelled = [("EVAL", _SOURCES[commands[i][1]], *commands[i][2:]) for i in cold]
            for i, reply in zip(cold, await self._attempt(spelled, confirm), strict=True):
                replies[i] = reply
        await self._leave_if_demoted(*replies)
        return [
            translate(reply, bool(self._cluster)) if isinstance(reply, Exception) else reply
            for reply in replies
        ]

    async def check_writable(self, commands: list[list[str]], keys: Sequence[str]) -> None:
        """Raise Unavailable unless every primary would run and acknowledge such `commands`.

        `keys` lie all over a cluster's slots. The script is given one although it touches none,
        since some hosted servers refuse a script without.
        """
        if self._cluster:
            probed, looked_up = await self._key_of_each_primary(self._cluster, keys), keys[:0]
        else:  # One node of a cluster shows itself by the keys that lie elsewhere.
            probed, looked_up = keys[:1], keys[1:_KEYS_TO_TELL_A_NODE]
        probes = [_FIRST_DENIED(key, orjson.dumps(commands)) for key in probed]
        for reply in await self.run(probes, durable=True):
            if denied := unwrap(reply):
                raise not_permitted(f"it may not call {denied.decode()} on a key of mdm")
        for reply in await self.run([("EXISTS", key) for key in looked_up]):
            unwrap(reply)

    async def _key_of_each_primary(
        self, cluster: RedisCluster, keys: Sequence[str]
    ) -> Sequence[str]:
        try:
            async with asyncio.timeout(self._patience()):
                await cluster.initialize()
            return list({cluster.get_node_from_key(key): key for key in keys}.values())
        except FAILURES as error:
            raise translate(error, True) from error

    async def scan(self, pattern: str) -> set[bytes]:
        """All keys that match, from every primary."""
        keys: set[bytes] = set()
        try:
            for node in await self._primaries():
                cursor = None
                while cursor != 0:
                    command = ("SCAN", cursor or 0, "MATCH", pattern, "COUNT", 1000)
                    async with asyncio.timeout(self._patience()):
                        cursor, found = unwrap((await self._on_node(node, [command], False))[0])
                    if isinstance(cursor, dict):  # a cluster gives one for each node asked
                        (cursor,) = cursor.values()
                    keys.update(found)
        except FAILURES as error:
            raise translate(error, bool(self._cluster)) from error
        return keys

    async def _leave_if_demoted(self, *replies: object) -> None:
        """After a failover behind one address, only new connections reach the new primary."""
        demoted = any(isinstance(reply, exceptions.ReadOnlyError) for reply in replies)
        if demoted and isinstance(self._client, Redis):
            await self._client.connection_pool.disconnect(inuse_connections=False)

    def _patience(self) -> float:
        """A cluster client looks for a new primary only if its own timeout fires before ours."""
        return self._timeout * 1.25 if self._cluster else self._timeout

    async def _attempt(self, commands: Sequence[Command], confirm: bool) -> list[Any]:
        try:
            async with asyncio.timeout(self._patience()), self._slots:
                if self._cluster and confirm:
                    return await self._node_by_node(self._cluster, commands)
                if self._cluster and len(commands) == 1:
                    return [await self._cluster.execute_command(*commands[0])]
                return await self._on_node(None, commands, confirm)
        except FAILURES as error:
            return [error] * len(commands)

    async def _on_node(
        self, node: ClusterNode | None, commands: Sequence[Command], confirm: bool
    ) -> list[Any]:
        """One pipeline, because WAIT counts only the writes of its own connection."""
        if wait := confirm and self._replicas > 0:
            commands = [*commands, ("WAIT", self._replicas, int(500 * self._timeout) + 1)]
        if isinstance(self._client, Redis):
            replies = await pipe_to_server(self._client, commands, confirm and self._checks_disk)
        else:
            replies = await pipe_to_cluster(self._client, commands, node)
        if wait and (isinstance(held := replies.pop(), Exception) or held < self._replicas):
            short = Unavailable(
                f"Fewer than {self._replicas} Redis replicas confirmed in time (--wait-replicas). "
                "Try again shortly."
            )
            return [reply if isinstance(reply, Exception) else short for reply in replies]
        return replies

    async def _node_by_node(self, cluster: RedisCluster, commands: Sequence[Command]) -> list[Any]:
        await cluster.initialize()
        keys = [command[3 if command[0].startswith("EVAL") else 1] for command in commands]
        shares: dict[ClusterNode | None, list[int]] = {}
        for i, key in enumerate(keys):
            shares.setdefault(cluster.get_node_from_key(key), []).append(i)
        replies: dict[int, Any] = {}
        for node, share in shares.items():
            answers = await self._on_node(node, [commands[i] for i in share], True)
            replies.update(zip(share, answers, strict=True))
        for i, reply in replies.items():
            if isinstance(reply, exceptions.MovedError):
                await cluster.exists(keys[i])  # Following the redirection teaches the client.
        return [replies[i] for i in range(len(commands))]

    async def _primaries(self) -> Sequence[ClusterNode | None]:
        if not self._cluster:
            return [None]
        await self._cluster.initialize()
        return self._cluster.get_primaries()
