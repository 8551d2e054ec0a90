"""A primary is killed in mid-push. With --wait-replicas, nothing acknowledged is lost."""

import pytest

from tests.support.gateways import Gateways
from tests.support.servers import SYSTEM_REDIS, RedisCluster, RedisSentinel, Service, wait_for

NO_REDIS = pytest.mark.skipif(not SYSTEM_REDIS, reason="redis-server is not installed")
BINARIES = [pytest.param(None, id="valkey"), pytest.param(SYSTEM_REDIS, id="redis", marks=NO_REDIS)]


def fail_over(folder, url, primary, replica):
    arguments = ("--redis-url", url, "--wait-replicas", "1")
    with Service(folder / "service", *arguments) as service:
        with Gateways(service.url, seed=1) as gateways:
            gateways.advance()
            primary.kill()
            wait_for(replica.is_primary, "the failover")
            assert not service.is_ready()  # The new primary has no replica yet.
            primary.start()
        gateways.assert_exact()
        wait_for(service.is_ready)
    assert replica.is_primary()


@pytest.mark.parametrize("binary", BINARIES)
def test_a_cluster_failover_loses_nothing(tmp_path, binary):
    with RedisCluster(tmp_path, binary) as cluster:
        fail_over(tmp_path, cluster.url, cluster.primaries[0], cluster.replicas[0])
        assert cluster.replicas[0].client.keys("mdm:{stream:*")


def test_a_sentinel_failover_loses_nothing(tmp_path):
    """The old primary returns in its old role, and takes writes until the sentinel demotes it."""
    with RedisSentinel(tmp_path, SYSTEM_REDIS) as group:
        fail_over(tmp_path, group.url, group.primary, group.replica)
