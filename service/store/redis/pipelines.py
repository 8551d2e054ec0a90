"""Many commands in one round trip. A command that Redis refuses has its error as its reply."""

from collections.abc import Sequence
from typing import Any

import hiredis
from redis.asyncio import Redis, RedisCluster
from redis.asyncio.cluster import ClusterNode
from redis.exceptions import ResponseError

from service.store.redis.failures import is_disk_error

# A command's name, then its arguments. Each touches one key, and so one slot of a cluster.
Command = tuple[Any, ...]


async def pipe_to_server(client: Redis, commands: Sequence[Command], check_disk: bool) -> list[Any]:
    """redis-py's own pipeline encodes each argument in Python, which is a fifth of a bulk push."""
    packed = b"".join(map(hiredis.pack_command, commands))
    pool: Any = client.connection_pool
    connection = await pool.get_connection()
    replies: list[Any] = []
    try:
        await connection.send_packed_command(packed)
        for command in commands:
            try:
                replies.append(await client.parse_response(connection, command[0]))
            except ResponseError as error:
                replies.append(error)
        if check_disk and (disk_error := await _disk_error(connection)):
            return [disk_error] * len(commands)
    except BaseException:
        await connection.disconnect(nowait=True)  # Replies left unread must reach nobody else.
        raise
    finally:
        await pool.release(connection)
    return replies


async def _disk_error(connection: Any) -> ResponseError | None:
    """Unless it syncs every write, a server acknowledges even one that its disk then refuses.

    It has tried the disk by the time that it replies, and refuses a PING until that succeeds.
    """
    await connection.send_packed_command(b"*1\r\n$4\r\nPING\r\n")
    try:
        await connection.read_response()
    except ResponseError as error:
        return error if is_disk_error(error) else None
    return None


async def pipe_to_cluster(
    client: RedisCluster, commands: Sequence[Command], node: ClusterNode | None
) -> list[Any]:
    """Each command goes to its key's primary, or all go to `node` on one connection."""
    target = {"target_nodes": node} if node else {}
    pipeline = client.pipeline(transaction=False)
    for command in commands:
        pipeline.execute_command(*command, **target)
    return await pipeline.execute(raise_on_error=False, allow_redirections=node is None)
