"""`"half_life": "auto"`: when the detectors raise an alarm, and what is then forgotten."""

import numpy as np

from mdm_core._arrays import Bools
from mdm_core._sums.least_squares import TINY, Design
from mdm_core._sums.run import Run

_MARGIN = 4.0
_LEAST_AGE = 500
_HEAVIEST_TAILS = 10.0
_CANCELLED = 1e-9


def set_limits(run: Run, free: Bools) -> None:
    sums = run.sums
    age = np.maximum(run.count - run.changed_at, _LEAST_AGE)
    tails = sums.scatter.diagonal() / np.maximum(2 * sums.gram.diagonal(), TINY)
    run.detectors["limit"] = free * (np.log(age) + _MARGIN) * np.clip(tails, 1, _HEAVIEST_TAILS)


def let_go(run: Run, design: Design) -> int:
    tests, sums = run.detectors, run.sums
    share = tests["ratio"] / np.where(tests["limit"] > 0, tests["limit"], np.inf)[:, None]
    i, j = np.unravel_index(share.argmax(), share.shape)
    samples, information = int(tests["samples"][i, j]), tests["information"][i, j]
    shift = tests["excess"][i, j] / information
    diagonal = sums.gram.diagonal().copy()
    level = sums.level / np.maximum(diagonal, TINY)
    level[i] = design.level[i]
    h = sums.gram[i] / diagonal[i]
    others = np.eye(len(h))
    others[:, i] -= h
    others[(others @ sums.gram @ others.T).diagonal() <= _CANCELLED * diagonal] = 0.0
    rise = max(1 + shift / (np.abs(h) @ design.level), 1.0)
    recent = information * np.outer(h, h)
    sums.gram[:] = others @ sums.gram @ others.T + recent
    sums.moment[:] = others @ sums.moment + recent @ design.centre + shift * recent[i]
    sums.scatter[:] = others @ sums.scatter @ others.T + 2 * rise**2 * recent
    sums.level[:] = sums.gram.diagonal() * level
    sums.counts[1:] = samples
    run.filter.xi[:], run.filter.C[:] = 0.0, 0.0
    run.changed_at[i] = run.count - samples + 1
    tests[:] = 0
    run.monitor.forget()
    return samples
