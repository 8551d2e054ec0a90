"""Seeded senders that act as a gateway may: forget a batch on 200, and otherwise resend it."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
from numpy.testing import assert_allclose

from mdm_core import Estimator
from tests.support.servers import wait_for

LEVEL = {"model": {"F": [[1]], "H": [[1]]}}


def level_samples(seed, count):
    rng = np.random.default_rng(seed)
    return (np.cumsum(rng.normal(size=count)) + 2 * rng.normal(size=count))[:, None]


def assert_matches_library(estimate, z, spec=LEVEL):
    """One sample lost or repeated changes these figures by far more than the tolerance."""
    estimator = Estimator(spec)
    estimator.update(z)
    expected = estimator.estimate().to_dict()
    assert estimate["samples"] == len(z)
    for field in ("raw", "value", "std_error"):
        served = [parameter[field] for parameter in estimate["parameters"]]
        assert_allclose(served, [each[field] for each in expected["parameters"]], rtol=1e-9)


def connect(url):
    return httpx.Client(base_url=f"{url}/v1/streams", timeout=60, trust_env=False, verify=False)


def insist(client, method, path, **options):
    """Repeat a request through outages. Any refusal other than a 503 fails the test."""

    def attempt():
        reply = client.request(method, path, **options)
        assert reply.is_success or reply.status_code == 503, reply.text
        return reply.is_success and reply

    return wait_for(attempt, f"{method} {path}", 120)


class Gateways:
    """One sender for each of four streams, and two that race to send the same to a fifth.

    They send from entry until exit, and a little beyond, so every fault strikes in mid-push.
    """

    def __init__(self, url, seed):
        self._url, self._rng = url, np.random.default_rng(seed)
        ids = [f"gateway-{seed}-{i}" for i in range(5)]
        self._z = {each: level_samples([seed, i], 1_000_000) for i, each in enumerate(ids)}
        self._senders = [*ids, ids[-1]]
        self._acknowledged = [0] * len(self._senders)
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(len(self._senders))

    def __enter__(self):
        with connect(self._url) as client:
            for stream_id in self._z:
                insist(client, "PUT", stream_id, json=LEVEL)
        rngs = self._rng.spawn(len(self._senders))
        self._running = [self._pool.submit(self._send, *pair) for pair in enumerate(rngs)]
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self.advance()
        finally:
            self._stopping.set()
            self._pool.shutdown()
        for sender in self._running:
            sender.result()

    def advance(self):
        """Return a seeded moment after every sender has had more samples acknowledged."""
        goals = np.add(self._acknowledged, self._rng.integers(100, 200))
        wait_for(
            lambda: all(goals <= self._acknowledged) or any(s.done() for s in self._running),
            "the senders to advance",
            120,
        )
        time.sleep(self._rng.uniform(0, 0.02))

    def assert_exact(self):
        """Every stream holds just what was acknowledged, and the library's estimate of it."""
        with connect(self._url) as client:
            for stream_id, z in self._z.items():
                counts = zip(self._senders, self._acknowledged, strict=True)
                count = max(count for sender, count in counts if sender == stream_id)
                counters = insist(client, "GET", stream_id).json()["counters"]
                assert (counters["samples"], counters["missed"]) == (count, 0)
                estimate = insist(client, "GET", f"{stream_id}/estimate").json()
                assert_matches_library(estimate, z[:count])

    def _send(self, sender, rng):
        stream_id = self._senders[sender]
        with connect(self._url) as client:
            while not self._stopping.is_set():
                seq = self._acknowledged[sender]
                z = self._z[stream_id][seq : seq + rng.integers(1, 20)]
                batch = {"z": z.tolist(), "seq": seq}
                insist(client, "POST", f"{stream_id}/measurements", json=batch)
                self._acknowledged[sender] += len(z)
