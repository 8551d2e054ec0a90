"""The sorted ids of all streams, for paging, searching and the limit on their number.

On a cluster the index and a stream lie in different slots and cannot change together. So an id
is entered before its stream is made and again after, and taken out only while the stream is seen
to be absent. A crash can leave an id without a stream, which listing removes.
"""

from service.store.errors import LimitReached
from service.store.layout.keys import INDEX, key_of
from service.store.redis.database import Database, Script

_IDS_PER_READ = 2000
_READS_PER_SEARCH = 50

_RESERVE = Script("""
local id, limit = ARGV[1], tonumber(ARGV[2])
if redis.call('ZSCORE', KEYS[1], id) then return 1 end
if redis.call('ZCARD', KEYS[1]) >= limit then return 0 end
return redis.call('ZADD', KEYS[1], 0, id)
""")


class Index:
    def __init__(self, database: Database, limit: int) -> None:
        self._database = database
        self._limit = limit

    async def reserve(self, stream_id: str) -> None:
        if not await self._database.call(_RESERVE(INDEX, stream_id, self._limit)):
            raise LimitReached(
                f"The limit of {self._limit} streams is reached. Delete some, or raise "
                "--max-streams (MDM_MAX_STREAMS)."
            )

    async def add(self, *stream_ids: str) -> None:
        pairs = [part for stream_id in stream_ids for part in (0, stream_id)]
        await self._database.call(("ZADD", INDEX, *pairs), durable=True)

    async def remove(self, stream_id: str) -> None:
        await self._database.call(("ZREM", INDEX, stream_id))
        if await self._database.call(("EXISTS", key_of(stream_id))):
            await self.add(stream_id)

    async def count(self) -> int:
        return await self._database.call(("ZCARD", INDEX))

    async def page(self, after: str, limit: int, search: str) -> tuple[list[str], str | None]:
        """Ids that contain `search`, and the id to go on after if there may be more.

        A search stops after a bounded number of ids, so a page can be short.
        """
        found: list[str] = []
        wanted = search.casefold()
        size = _IDS_PER_READ if search else limit + 1
        for _ in range(_READS_PER_SEARCH):
            start = b"(" + after.encode(errors="replace")
            raw = await self._database.call(("ZRANGEBYLEX", INDEX, start, "+", "LIMIT", 0, size))
            ids = [each.decode() for each in raw]
            found += [stream_id for stream_id in ids if wanted in stream_id.casefold()]
            if len(found) > limit:
                return found[:limit], found[limit - 1]
            if len(ids) < size:
                return found, None
            after = ids[-1]
        return found, after
