"""Have every kernel ready before the first real sample."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from mdm_core._arrays import overflow_allowed
from mdm_core._delivery.arrivals import fingerprint
from mdm_core._delivery.timeline import Timeline
from mdm_core._filtering.entry import run_filter
from mdm_core._fit.coasting import Course
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.samples import Samples
from mdm_core._plan import plan_for
from mdm_core._stream import Readings
from mdm_core._streaming.estimator import Estimator
from mdm_core._sums.least_squares import solve
from mdm_core._sums.monitor.input_sums import InputSums
from mdm_core._sums.monitor.monitor import Monitor
from mdm_core._sums.monitor.scores import fold
from mdm_core._sums.unbounded.recursion import new_trace
from mdm_core._sums.weights.one_pass import WARM_UP, OnePass
from mdm_core._terms.channels import fit_terms

_LEVEL: dict[str, Any] = {"model": {"preset": "level", "dt": 1}}


@overflow_allowed
def warm_up(half: Literal[1, 2] | None = None) -> None:
    """Compile the kernels, which takes up to a minute once, or load them from numba's cache.

    Args:
        half: only that half of them, so that two processes can share the work.
    """
    count = np.arange(WARM_UP + 1)[:, None]  # past the warm-up, so that the weights are refreshed
    z = np.sin(count**2.0)
    samples = Samples(z, z[:, :0], np.ones(len(z)), {})
    if half != 2:
        _recursion(samples)
        run_filter(_LEVEL, z[:8], Q=1, R=1)
    if half != 1:
        _delivery(samples)
        _readings(samples)
        _estimate(samples)
        _inputs(samples)
        _tracks(samples)


def _recursion(samples: Samples) -> None:
    OnePass(plan_for(_LEVEL | {"window": 3}).whole_task, monitored=False).consume(samples)
    for preset in ("constant_velocity", "constant_acceleration"):  # the loop's other sizes
        task = plan_for({"model": {"preset": preset, "dt": 1}}).whole_task
        OnePass(task, monitored=False).consume(samples)


def _delivery(samples: Samples) -> None:
    timeline = Timeline(plan_for(_LEVEL | {"lateness": 1}))
    for batch in (
        Batch(samples.z[:8], t=np.arange(8) ^ 1),
        Batch(samples.z, seq=8),
        Batch(samples.z),
    ):
        timeline.place(timeline.check(batch))
    fingerprint(1, 0)  # for states of format 1


def _readings(samples: Samples) -> None:
    fixes = Samples(np.zeros((1, 2)), samples.u[:1], samples.interval[:1], {})
    Readings(plan_for(_LEVEL | {"coordinates": "geodetic"})).condition(fixes)


def _estimate(samples: Samples) -> None:
    task = plan_for(_LEVEL).whole_task
    task.cone.nearest(solve(np.eye(2), -np.ones(2), task.part.known).raw, np.eye(2))
    monitor = Monitor(task.part, task.decay)
    monitor.observe(steps := task.part.steps(samples), new_trace(steps, 0), 1)
    fold(monitor.folds, np.zeros((0, 1)), 1, task.decay)
    fit_terms(monitor.octaves, "level", ["quantization"])


def _inputs(samples: Samples) -> None:
    part = plan_for({"model": _LEVEL["model"] | {"G": [[1]]}}).whole_task.part
    steps = part.steps(replace(samples, u=samples.z))
    InputSums(part.model, 1.0).observe(steps, samples.z)
    Course(steps, np.zeros(len(samples), np.int64)).performance(np.ones(2), np.ones(2))


def _tracks(samples: Samples) -> None:
    """Last of its half, since it needs the other half's recursion, which is by then cached."""
    estimator, count = Estimator(_LEVEL), np.arange(len(samples))
    estimator.update(samples.z, t=count, track=count // 5)
    estimator.estimate()
