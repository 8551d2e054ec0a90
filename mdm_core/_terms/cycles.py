"""Telling a cycle from other reasons why no set of terms fits."""

import numpy as np

from mdm_core._sums.octaves.octaves import Curve
from mdm_core._terms.choice import SLACKS
from mdm_core._terms.problem import Fit, Problem, base_kinds
from mdm_core._terms.shapes import cycle_gain
from mdm_core._terms.solver import solve

_PERIODS = 2 ** np.linspace(0.3, 2.3, 129)  # in blocks of the octave where a cycle shows most


def find_cycle(problem: Problem, preset: str, fit: Fit) -> float | None:
    """Return the period, in samples, of a cycle that explains the curve's highest bump.

    Past the bump a cycle's share swings with the exact period, so only the octaves up to it count.
    """
    curve, plain = problem.curve, problem.fit(base_kinds(preset), SLACKS[-1])
    # No noise makes the curve climb steeply and then fall by more than half in an octave or two.
    height = np.log(curve.variance + 1e-300)
    lower = np.minimum(np.append(height[1:], np.inf), np.append(height[2:], [np.inf, np.inf]))
    bump = (height - lower > np.log(2)) & (curve.count > 8) & (plain.fitted > 0)
    if not bump.any():
        return None
    peak = int(np.argmax(np.where(bump, curve.variance / np.where(bump, plain.fitted, 1), 0)))
    periods = np.maximum(problem.m[peak] * _PERIODS, 2.0)
    near = Problem(Curve(curve.order, *(part[: peak + 2] for part in curve[1:])), None, ())
    kinds = base_kinds(preset)[-max(peak - 1, 1) :]
    if len(near.m) < 3:
        return None
    near.covariance = np.zeros((len(near.m),) * 2)  # a cycle does not scatter as noise does
    columns = np.array([near.column(kind)[::-1] for kind in [*kinds, "white"]])
    table = np.ascontiguousarray(cycle_gain(1 / periods, curve.order, near.m)[:, ::-1])
    target = near.target(SLACKS[2])
    _, misfit, row, amounts, fitted = solve(target, columns, len(near.m), -1, table, 4)
    explained = amounts[-1] * table[row, 1] > 0.5 * fitted[1]
    return (
        float(periods[row])
        if explained and misfit < min(2 * len(near.m), 1e9 * fit.slack)
        else None
    )
