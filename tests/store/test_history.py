import dataclasses

import numpy as np
import pytest

from mdm_core import Batch, Estimator, Spec
from service.store import DamagedStream
from service.store.layout import history
from service.store.layout.stream_hash import Info
from tests.support.gateways import LEVEL, level_samples

pytestmark = pytest.mark.anyio


async def test_history_is_bounded_and_covers_the_whole_life(streams, monkeypatch):
    monkeypatch.setattr(history, "_BATCH_SPACING", (1, 0))
    z = level_samples(1, 120_000)
    await streams.create("a", Spec.parse(LEVEL))
    for batch in np.split(z, 1200):
        await streams.push("a", Batch(batch))

    points = await streams.history("a")
    samples = [point["samples"] for point in points]
    assert len(points) <= history.MAX_POINTS + 1
    assert (samples[0], samples[-1]) == (100, len(z))
    assert 0 < min(np.diff(samples)) <= max(np.diff(samples)) <= len(z) / 50

    estimator = Estimator(LEVEL)
    estimator.update(z[: samples[50]])
    for kept, parameter in zip(
        points[50]["parameters"], estimator.estimate().parameters, strict=True
    ):
        assert kept["name"] == parameter.name
        assert kept["value"] == pytest.approx(parameter.value, rel=1e-9)
        assert kept["interval"] == pytest.approx(parameter.interval, rel=1e-9)


async def test_history_ends_with_the_present_and_unknowns_are_null(streams):
    await streams.create("a", Spec.parse(LEVEL))
    assert await streams.history("a") == []
    await streams.push("a", Batch(1.0))

    (point,) = await streams.history("a")
    assert point["samples"] == 1
    assert [(each["value"], each["interval"]) for each in point["parameters"]] == [(None, None)] * 2


@pytest.mark.parametrize(
    ("period_seconds", "expected"), [(0.01, [256, 512]), (600, [16, 32, 64, 128, 256, 384, 512])]
)
def test_only_a_slow_stream_pays_for_early_points(period_seconds, expected):
    info, points = Info(created=0, updated=0, point_time=0), []
    for samples in range(1, 600):
        if history.is_due(info, samples, now := samples * period_seconds):
            info.point_samples, info.point_time = samples, now
            points.append(samples)
        info.samples = samples
    assert points == expected


def estimate_after(samples, changed_at=None):
    estimator = Estimator(LEVEL)
    estimator.update(level_samples(1, samples))
    estimate = estimator.estimate()
    q, r = estimate.parameters
    return dataclasses.replace(
        estimate, parameters=(q, dataclasses.replace(r, changed_at=changed_at))
    )


def test_a_point_keeps_the_mark_of_a_change():
    packed = history.append(b"", estimate_after(300), 1.0)
    packed = history.append(packed, estimate_after(400, changed_at=350), 2.0)

    points = history.points(packed, estimate_after(500, changed_at=470), 3.0)
    marks = [[each["changed_at"] for each in point["parameters"]] for point in points]
    assert marks == [[None, None], [None, 350], [None, 470]]


def test_columns_are_read_by_name_whatever_a_later_release_adds():
    header = b'{"point": ["time", "new", "samples"], "parameter": ["newer", "value"], "more": 1}\n'
    packed = header + np.array([5.0, -1, 300, -1, 1.5, -1, 4.5], "<f8").tobytes()

    point, _ = history.points(packed, estimate_after(400), 6.0)
    assert (point["samples"], point["time"]) == (300, 5.0)
    assert [(p["value"], p["interval"]) for p in point["parameters"]] == [(1.5, None), (4.5, None)]


async def test_a_damaged_history_is_kept_and_stops_no_push(server, streams):
    await streams.create("a", Spec.parse(LEVEL))
    server.client.hset("mdm:{stream:a}", "history", b"\0\1\2")

    assert (await streams.push("a", Batch(level_samples(1, 300)))).samples == 300
    with pytest.raises(DamagedStream, match="history"):
        await streams.history("a")
    assert server.client.hget("mdm:{stream:a}", "history") == b"\0\1\2"


def test_pushes_seldom_pay_for_a_slow_estimate():
    info, points = Info(created=0, updated=0, point_time=0, slow_estimate=True), 0
    for second in range(1, 3600):
        if history.is_due(info, 200 * second, second):
            info.point_samples, info.point_time, points = 200 * second, second, points + 1
        info.samples = 200 * second
    assert 55 < points < 70
