"""Analysing a model, whose cost runs from microseconds to minutes."""

from anyio import to_thread

from mdm_core import Analysis, Estimator, Spec, analyze
from service.api.plumbing.jobs import Jobs

_SMALL_DIMENSION = 8
_SMALL_WINDOW = 32
_SMALL_PARAMETERS = 24


async def analysis_of(spec: Spec, jobs: Jobs) -> Analysis:
    if _is_small(spec):
        return await to_thread.run_sync(analyze, spec)
    return await jobs.models.run(analyze, spec)


async def try_out(spec: Spec, jobs: Jobs) -> int:
    """Raise what creating a stream would, and refuse a model too heavy for a worker to set up.

    Returns:
        The number of channels.
    """
    if _is_small(spec):
        return await to_thread.run_sync(_set_up, spec)
    return await jobs.models.run(_set_up, spec)


def _set_up(spec: Spec) -> int:
    return len(Estimator(spec).estimate().channels)


def _is_small(spec: Spec) -> bool:
    model = spec.model
    matrices = [matrix for matrix in (model.H, model.G, model.E, model.D) if matrix]
    sides = [side for matrix in matrices for side in (len(matrix), len(matrix[0]))]
    return (
        max(*sides, model.axes or 1, model.clocks or 1) <= _SMALL_DIMENSION
        and (isinstance(spec.window, str) or spec.window <= _SMALL_WINDOW)
        and (not isinstance(spec.noise, list) or len(spec.noise) <= _SMALL_PARAMETERS)
    )
