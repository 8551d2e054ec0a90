"""State that this release cannot read is reported, kept, and no trouble to other streams."""

import pytest

from mdm_core import Batch, Spec
from service.store import DamagedStream
from tests.support.gateways import LEVEL

pytestmark = pytest.mark.anyio

KEY = "mdm:{stream:hurt}"


def flip_a_bit(client):
    state = bytearray(client.hget(KEY, "state"))
    state[len(state) // 2] ^= 1
    client.hset(KEY, "state", bytes(state))


DAMAGES = {
    "flipped bit": flip_a_bit,
    "cut short": lambda client: client.hset(KEY, "state", client.hget(KEY, "state")[:100]),
    "no state": lambda client: client.hdel(KEY, "state"),
    "no format": lambda client: client.hdel(KEY, "format"),
    "newer layout": lambda client: client.hset(KEY, "format", 3),
    "garbled info": lambda client: client.hset(KEY, "info", "{"),
    "mistyped info": lambda client: client.hset(
        KEY, "info", '{"created": 1, "updated": 1, "point_time": 1, "samples": "many"}'
    ),
    "not a hash": lambda client: client.set(KEY, "text"),
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
async def test_damage_is_named_and_never_overwritten(server, streams, damage):
    spec = Spec.parse(LEVEL)
    for name in ("hurt", "sound"):
        await streams.create(name, spec)
        await streams.push(name, Batch([1.0, 2.0]))  # The worker now caches a sound state.
    damage(server.client)
    before = server.client.dump(KEY)

    outcomes = await streams.push_many({"hurt": Batch(3.0), "sound": Batch(3.0)})
    assert isinstance(outcomes["hurt"], DamagedStream)
    assert outcomes["sound"].samples == 3
    for call in (streams.estimate, streams.describe, streams.history, streams.reset):
        with pytest.raises(DamagedStream, match=r"'hurt' cannot be read.*backup"):
            await call("hurt")
    with pytest.raises(DamagedStream):
        await streams.create("hurt", spec)
    hurt, sound = (await streams.page()).streams
    assert (hurt.status, sound.samples) == ("damaged", 3)
    assert server.client.dump(KEY) == before

    await streams.delete("hurt")
    assert await streams.create("hurt", spec)
