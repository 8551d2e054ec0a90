"""Workers inside the test's own process, so that it can shorten their time or break a stream."""

import socket
import threading
from contextlib import contextmanager

import uvicorn
from prometheus_client.parser import text_string_to_metric_families

from service.api import create_app
from service.settings import Settings
from tests.support.http import connect


@contextmanager
def fresh_worker(redis_url):
    """An HTTP client of a worker that has just started, and knows only what Redis holds."""
    app = create_app(Settings(redis_url=redis_url, redis_timeout=30))
    server = uvicorn.Server(uvicorn.Config(app, lifespan="on", log_config=None))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with connect(url) as http:
                yield http
        finally:
            server.should_exit = True
            thread.join()


def scrape(http, **filters):
    """Each stream's gauges, keyed by the end of their name and the value of any other label."""
    reply = http.get("/v1/estimates", params={"format": "prometheus", **filters})
    assert reply.status_code == 200, reply.text
    streams = {}
    for family in text_string_to_metric_families(reply.text):
        for name, labels, value, *_ in family.samples:
            if name == "mdm_estimates_truncated":
                assert value == 0
                continue
            gauges = streams.setdefault(labels.pop("stream"), {})
            gauges[" ".join([name.removeprefix("mdm_stream_"), *labels.values()])] = value
    return streams


def held(redis):
    """Every stream's hash."""
    return {key: redis.hgetall(key) for key in redis.scan_iter("mdm:{stream:*")}
