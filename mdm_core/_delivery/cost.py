"""What a sample costs, in nominal seconds, and so how many a stream can afford to keep waiting.

The figures were fitted on one core. They are right within a factor of a few, and depend only on
the model, so that every server decides alike.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._plan import Plan
from mdm_core._sums.tally import Task

# Each push stores the waiting samples, and each estimate works through them.
_BUFFER_BYTES, _BUFFER_WORK = 1_000_000, 5.0


class SampleCost(NamedTuple):
    """Of one sample, over all of a model's parts. Each figure comes on top of the one before."""

    steady: float  # while the gains stand still
    unsteady: float  # while they are computed afresh, as after a gap
    irregular: float  # with an interval or matrices of its own


@lru_cache(maxsize=256)
def sample_cost(plan: Plan, *, whole: bool = False) -> SampleCost:
    tasks = [plan.whole_task] if whole else plan.tasks
    shaping = [task for own in plan.shape_plans.values() for task in own.tasks]
    costs = [_part_cost(task) for task in tasks + shaping]
    return SampleCost(*(np.reshape(costs, (-1, 3)).sum(axis=0) + 1e-8).tolist())


def _part_cost(task: Task) -> SampleCost:
    (m, n), p = task.part.model.H.shape, len(task.part.known)
    steady = 2e-7 + 5e-9 * p * (n + m) ** 2
    unsteady = 2e-7 + 5e-10 * (p + 1) * (p + 2) * (n + m) ** 3
    irregular = 5e-8 * p * n**2 + 5e-9 * (p + 1) * n**3
    if task.part.model.moments:
        steady, unsteady = steady + 2e-5, unsteady + 2e-4
    if task.window:
        rows = task.window * m
        steady += 2e-6 + 1e-9 * p * rows**2
        unsteady += 3e-5 + 1e-8 * p * rows**2
        irregular += 2e-5 + 5e-7 * rows**2 + 3e-10 * (p + 4) * rows**3
    return SampleCost(steady, unsteady, irregular)


def buffer_capacity(plan: Plan) -> int:
    """How many samples may wait for late ones. Each has a label and an interval."""
    return _capacity(plan, 10_000, 48)


def track_capacity(plan: Plan) -> int:
    """How many may wait for the rest of their track. Each has a stamp, a slot and a scale."""
    return _capacity(plan, 30_000, 18)


@lru_cache(maxsize=256)
def _capacity(plan: Plan, most: int, bytes_beside_values: int) -> int:
    size = bytes_beside_values + 8 * (len(plan.model.H) + plan.model.known_inputs)
    affordable = min(most, _BUFFER_BYTES / size, _BUFFER_WORK / sum(sample_cost(plan)))
    return int(max(affordable, 64))  # fewer would reorder nothing
