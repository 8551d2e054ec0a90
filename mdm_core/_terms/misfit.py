"""Where a fit misses the curve, and whether a cycle is the reason."""

import numpy as np

from mdm_core._terms.choice import GOOD, SLACKS
from mdm_core._terms.problem import Fit, Problem
from mdm_core._terms.results import base_kinds
from mdm_core._terms.shapes import cycle_gain
from mdm_core._terms.solver import solve

_PERIODS = 2 ** np.linspace(0.3, 2.3, 129)  # in blocks of the octave where a cycle shows most


def missed_scales(problem: Problem, fit: Fit) -> tuple[float, float]:
    """The shortest and longest block that is further off than chance and a good fit allow."""
    ratio = problem.curve.variance / np.where(fit.fitted > 0, fit.fitted, np.nan)
    error = np.sqrt(problem.covariance.diagonal() + GOOD**2)
    distance = np.nan_to_num(3 * np.abs(np.cbrt(ratio) - 1) / error, nan=1e6)
    distance[: len(ratio) - problem.kept(fit.filtered)] = 0
    missed = problem.m[distance >= min(2.5, distance.max())]
    return float(missed[0]), float(missed[-1])


def find_cycle(problem: Problem, preset: str) -> float | None:
    """Return the period, in samples, of a cycle that explains the curve's highest bump.

    Past the bump a cycle's share swings with the exact period, so only the octaves up to it count.
    """
    curve, kinds = problem.curve, list(base_kinds(preset).values())
    plain, variance = problem.fit(kinds, SLACKS[-1]).fitted, curve.variance
    ahead = np.append(variance[1:], [np.inf, np.inf])
    falls = variance > 2 * np.minimum(ahead[:-1], ahead[1:])
    bump = np.where(falls & (curve.residues > 8) & (plain > 0), variance / plain, 0.0)
    peak = int(np.argmax(bump))
    if not bump[peak] or peak < 1:
        return None
    near = Problem(curve.shortest(peak + 2), None, ())
    near.covariance = np.zeros((peak + 2, peak + 2))  # a cycle does not scatter as noise does
    kinds = kinds[-max(peak - 1, 1) :]  # fewer parameters than octaves
    columns = np.array([near.column(kind)[::-1] for kind in [*kinds, "white"]])
    periods = np.maximum(problem.m[peak] * _PERIODS, 2.0)
    table = np.ascontiguousarray(cycle_gain(1 / periods, curve.order, near.m)[:, ::-1])
    found = solve(near.target(GOOD), columns, peak + 2, -1, table, (4, 1))
    rules_bump = found.amounts[-1] * table[found.row, 1] > 0.5 * found.fitted[1]
    return float(periods[found.row]) if rules_bump and found.misfit < 2 * (peak + 2) else None
