"""Seeded senders that reboot, send out of order, share a stream or follow tracks."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mdm_core import Batch, Estimator
from tests.support.gateways import connect, insist, level_samples
from tests.support.servers import wait_for

ROWS = 40  # in each round, a second apart
LEVEL = {"model": {"preset": "level", "dt": 1}}
PAIR = {"model": {"preset": "level", "axes": 2, "dt": 1}}


def pieces(rng, start):
    cuts = np.sort(rng.choice(np.arange(1, ROWS), 3, replace=False))
    return np.split(np.arange(start, start + ROWS), cuts)


# Each of these yields rounds. A round has the batches of each gateway, and the same rows as one
# batch in order.


def rebooting(rng, z):
    """Counts from 0 again in every round, and sends the last batch from before once more."""
    unsure = []
    for start in itertools.count(0, ROWS):
        run = {"sender": f"boot-{start}"}
        batches = [run | {"z": z[i], "seq": int(i[0] - start)} for i in pieces(rng, start)]
        yield [[batches[0], *unsure, *batches[1:]]], run | {"z": z[start : start + ROWS], "seq": 0}
        unsure = batches[-1:]


def out_of_order(rng, z):
    for start in itertools.count(0, ROWS):
        batches = [{"z": z[i], "t": i} for i in pieces(rng, start)]
        shuffled = [batches[i] for i in rng.permutation([*range(len(batches)), 0])]
        rows = np.arange(start, start + ROWS)
        yield [shuffled], {"z": z[rows], "t": rows}


def one_channel_each(rng, z):
    halves = [np.where(mask, z, None) for mask in np.eye(2, dtype=bool)]
    for start in itertools.count(0, ROWS):
        gateways = [[{"z": half[i], "t": i} for i in pieces(rng, start)] for half in halves]
        rows = np.arange(start, start + ROWS)
        yield gateways, {"z": z[rows], "t": rows}


def tracker(rng, z):
    """Four tracks at a time, frame by frame, known by their stamps alone. One frame goes twice."""
    for start in itertools.count(0, ROWS):
        rows = np.arange(start, start + ROWS)
        frame, place = np.divmod(rows, 4)
        track = 4 * ((frame + place) // 7) + place
        whole = {"z": z[rows], "t": frame, "track": track, "scale": 1 + track % 3}
        frames = [
            {name: each[i : i + 4] for name, each in whole.items()} for i in range(0, ROWS, 4)
        ]
        again = rng.integers(len(frames))
        yield [frames[: again + 1] + frames[again:]], whole


def numbered_tracker(rng, z):
    """Tracks with no stamps, one after another, in pieces that pay no heed to where they end."""
    for start in itertools.count(0, ROWS):
        rows = np.arange(start, start + ROWS)
        batches = [{"z": z[i], "track": i // 9, "seq": int(i[0])} for i in pieces(rng, start)]
        yield [[*batches, batches[0]]], {"z": z[rows], "track": rows // 9, "seq": start}


class Site:
    """A stream, its gateways, and a local estimator that gets each round once and in order."""

    def __init__(self, url, behaviour, spec, seed):
        self._url, self._id, self._spec = url, behaviour.__name__, spec
        self._expected = Estimator({"model": spec["model"]})
        z = np.hstack(
            [level_samples([seed, i], 200_000) for i in range(spec["model"].get("axes", 1))]
        )
        self._rounds = behaviour(np.random.default_rng(seed), z)
        self.rounds_sent = self._samples = 0

    def run(self, stopping):
        with connect(self._url) as client, ThreadPoolExecutor(2) as pool:

            def send(batches):
                for batch in batches:
                    body = {name: np.asarray(value).tolist() for name, value in batch.items()}
                    reply = insist(client, "POST", f"{self._id}/measurements", json=body)
                    assert reply.json()["rejected"] == 0

            insist(client, "PUT", self._id, json=self._spec)
            while not stopping.wait(0.02):
                gateways, in_order = next(self._rounds)
                list(pool.map(send, gateways))
                self._expected.apply(Batch(**in_order))
                self._samples += ROWS * len(gateways)
                self.rounds_sent += 1
            return insist(client, "GET", f"{self._id}/estimate").json()

    def assert_exact(self, served):
        """One row lost or repeated changes these figures by far more than the tolerance."""
        assert served["samples"] == self._samples
        assert "samples_dropped" not in [warning["code"] for warning in served["warnings"]]
        raw = [parameter["raw"] for parameter in served["parameters"]]
        assert raw == pytest.approx(self._expected.estimate().alpha, rel=1e-9)


class UnrulyGateways:
    """One site of each kind. Used as `Gateways` is."""

    def __init__(self, url):
        late = {"lateness": ROWS + 5}
        self._sites = [
            Site(url, rebooting, LEVEL, seed=1),
            Site(url, out_of_order, LEVEL | late, seed=2),
            Site(url, one_channel_each, PAIR | late, seed=3),
            Site(url, tracker, LEVEL, seed=4),
            Site(url, numbered_tracker, LEVEL, seed=5),
        ]
        self._stopping, self._pool = threading.Event(), ThreadPoolExecutor(len(self._sites))

    def __enter__(self):
        self._running = [self._pool.submit(site.run, self._stopping) for site in self._sites]
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self.advance()
        finally:
            self._stopping.set()
            self._pool.shutdown()

    def advance(self):
        goals = {site: site.rounds_sent + 4 for site in self._sites}
        wait_for(
            lambda: (
                all(site.rounds_sent >= goal for site, goal in goals.items())
                or any(each.done() for each in self._running)
            ),
            "the senders to advance",
            120,
        )

    def assert_exact(self):
        for site, each in zip(self._sites, self._running, strict=True):
            site.assert_exact(each.result())
