"""Stored specs, from which a gateway's new devices get their streams."""

from typing import Any

import orjson

from service.store.errors import LimitReached
from service.store.layout.keys import TEMPLATES, check_name
from service.store.redis.database import Database, Script

_LIMIT = 1000

_PUT = Script(f"""
local is_new = redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0
if is_new and redis.call('HLEN', KEYS[1]) >= {_LIMIT} then return -1 end
return redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
""")


class Templates:
    """JSON objects by name. What they mean is for the caller to check."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(self, name: str, template: dict[str, Any]) -> bool:
        """Store or replace a template, and tell whether its name is new."""
        check_name(name)
        added = await self._database.call(
            _PUT(TEMPLATES, name, orjson.dumps(template)), durable=True
        )
        if added < 0:
            raise LimitReached(f"The limit of {_LIMIT} templates is reached. Delete some.")
        return bool(added)

    async def get(self, name: str) -> dict[str, Any] | None:
        check_name(name)
        stored = await self._database.call(("HGET", TEMPLATES, name))
        return None if stored is None else orjson.loads(stored)

    async def all(self) -> dict[str, dict[str, Any]]:
        stored = await self._database.call(("HGETALL", TEMPLATES))
        return {name.decode(): orjson.loads(text) for name, text in sorted(stored.items())}

    async def delete(self, name: str) -> bool:
        """Tell whether there was such a template."""
        check_name(name)
        return bool(await self._database.call(("HDEL", TEMPLATES, name), durable=True))
