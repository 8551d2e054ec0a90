"""The demo's streams: simulated here, and sent over HTTP like any sensor's."""

import sys
import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdm_client import Client, ClientError, NotFoundError, UnavailableError
from mdm_core.examples import (
    Example,
    Simulator,
    Stretch,
    clock_ensemble,
    scalar_ltv,
    tracker,
    unknown_input,
)
from service.cli.output.summary import aligned, parameter_cells, wrapped

_RECORD = 10_000  # samples behind the printed estimates
_FIRST_BATCH, _BATCH = 500, 50
_PAUSE_SECONDS = 0.5
_HALF_LIFE = 500
_SPELL = 3000  # samples between changes of the changing stream's noise
_NOISY = np.array([1.0, 9.0])  # what its truth is multiplied by in every other spell


class _Feed:
    """One simulated sensor. It keeps a batch until the service has confirmed it."""

    def __init__(self, example: Example, seed: int, *, changing: bool = False) -> None:
        self.example, self._changing = example, changing
        self.stream = f"demo-{example.name.replace('_', '-')}"
        self._simulator = Simulator(example, seed)
        self._unsent: dict[str, Any] | None = None

    def start(self, client: Client, samples: int) -> None:
        """Replace the stream of an earlier run, and send the first samples at once."""
        with suppress(NotFoundError):
            client.delete(self.stream)
        client.create(self.stream, self.example.spec)
        while self._simulator.samples < samples:
            self.send(client, _FIRST_BATCH)

    def send(self, client: Client, count: int) -> None:
        if self._unsent is None:
            seq = self._simulator.samples
            noisy = self._changing and seq // _SPELL % 2
            truth = self.example.truth * _NOISY if noisy else None
            self._unsent = self._simulator.take(count, truth) | {"seq": seq}
        client.push(self.stream, **self._unsent)
        self._unsent = None


def _coloured_sensor() -> Example:
    """A gyro at rest: white noise, a bias that wanders over 5 s, and a slow random walk."""
    dt, correlation_time = 0.1, 5.0
    decay = np.exp(-dt / correlation_time)
    F, H = np.diag([1.0, decay]), np.ones((1, 2))
    return Example(
        name="coloured_noise",
        spec={"model": {"preset": "level", "dt": dt}, "terms": "auto", "channels": ["gyro"]},
        truth=np.array([2e-4, 1.0, 0.25]),  # q, r and correlated
        Q=np.array([np.diag([dt, 0]), np.zeros((2, 2)), np.diag([0, 1 - decay**2])]),
        R=np.array([0.0, 1, 0]).reshape(3, 1, 1),
        stretch=lambda _: Stretch(F, H, 0.0, {}),
        start=0.0,
    )


def show(url: str, token: str | None, stop: threading.Event) -> None:
    """Print each example's estimate beside its truth, then feed the streams until `stop`."""
    # Clocks that start at zero never outgrow the digits of a float64.
    examples = [replace(clock_ensemble(), start=0.0), unknown_input(), scalar_ltv()]
    feeds = [_Feed(example, seed) for seed, example in enumerate(examples)]
    base = tracker(dt=0.1, q=1.0, r=1.0)
    spec = base.spec | {"half_life": _HALF_LIFE}
    changing = _Feed(replace(base, name="changing_noise", spec=spec), len(feeds), changing=True)
    coloured = _Feed(_coloured_sensor(), len(feeds) + 1)
    with Client(url, token=token, timeout=120) as client:
        try:
            for feed in feeds:
                feed.start(client, _RECORD)
                print(f"\n{_comparison(client, feed)}", flush=True)
            changing.start(client, _SPELL - _FIRST_BATCH)
            coloured.start(client, 4 * _RECORD)
            findings = "\n".join(map(wrapped, client.estimate(coloured.stream).findings))
        except ClientError as error:
            print(f"mdm demo: {error}", file=sys.stderr)
            return
        print(
            f"\n{coloured.stream} has white noise of variance 1, Gauss-Markov noise of variance "
            f"0.25 over 5 s,\nand a slow random walk. Told of none of them, the service finds:"
            f"\n{findings}\n"
            f"\nThe streams keep growing, and in {changing.stream} R swings between 1 and 9."
            f"\nDashboard: {url}/  (Ctrl-C stops)",
            flush=True,
        )
        _keep_feeding(client, [*feeds, changing, coloured], stop)


def _comparison(client: Client, feed: _Feed) -> str:
    estimate = client.estimate(feed.stream)
    rows = [("parameter", "truth", "estimate", "95% interval")]
    for parameter, truth in zip(estimate.parameters, feed.example.truth, strict=True):
        name, value, _, interval = parameter_cells(parameter)
        rows.append((name, f"{truth:.5g}", value, interval))
    return f"{feed.stream}, after {estimate.samples:,} samples\n{aligned(rows)}"


def _keep_feeding(client: Client, feeds: list[_Feed], stop: threading.Event) -> None:
    while feeds and not stop.wait(_PAUSE_SECONDS):
        for feed in feeds.copy():
            try:
                feed.send(client, _BATCH)
            except UnavailableError:
                break  # the service is stopping, or its store is away
            except ClientError as error:
                print(f"mdm demo: no longer feeding {feed.stream}: {error}", file=sys.stderr)
                feeds.remove(feed)
