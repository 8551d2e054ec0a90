"""Small seeded records for the core's tests, and shorthands for reading estimates."""

import numpy as np

from mdm_core import Estimator

LEVEL = {"model": {"F": [[1]], "H": [[1]]}}


def level(count, q=0.1, r=1.0, seed=0):
    """A random walk in white noise; `r` may hold one variance per sample."""
    rng = np.random.default_rng(seed)
    return np.sqrt(q) * rng.normal(size=count).cumsum() + np.sqrt(r) * rng.normal(size=count)


def track(intervals, q, r, seed=0):
    """Positions of a constant-velocity target, drawn exactly for each interval."""
    rng, state, positions = np.random.default_rng(seed), np.zeros(2), []
    for dt in intervals:
        root = np.linalg.cholesky(q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))
        state = np.array([state[0] + dt * state[1], state[1]]) + root @ rng.normal(size=2)
        positions.append(state[0])
    return np.array(positions) + np.sqrt(r) * rng.normal(size=len(positions))


def streamed(spec, z, **batch):
    estimator = Estimator(spec)
    estimator.update(z, **batch)
    return estimator.estimate()


def codes(estimate):
    return {warning.code for warning in estimate.warnings}


def values(estimate):
    return np.array([p.value for p in estimate.parameters], dtype=float)


def assert_near(estimate, truth, errors=3.5):
    """Each value lies within a few of its own standard errors of the truth."""
    for parameter, true in zip(estimate.parameters, truth, strict=True):
        assert abs(parameter.value - true) <= errors * parameter.std_error, (parameter, true)
