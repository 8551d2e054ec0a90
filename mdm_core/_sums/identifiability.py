"""What a model can identify, and with how short a window, before any data has come."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, rounded
from mdm_core._inputs.model import Model
from mdm_core._results import Analysis, ParameterInfo
from mdm_core._steps.parts import Part
from mdm_core._sums.least_squares import LeastSquares, solve
from mdm_core._sums.tally import Tally, Task
from mdm_core._sums.weights.design import first_design


class Identifiability(NamedTuple):
    first_residue: int | None  # the shortest window that leaves a residue
    min_window: int | None  # the shortest that identifies all that any window can
    at_best: Bools  # (p,), identifiable with a long window
    identifiable: Bools  # (p,), with the spec's window
    combinations: list[Floats]  # weights of sums that are identifiable where their terms are not


def find_identifiable(model: Model, parts: list[Part], window: int | None) -> Identifiability:
    at_best, identifiable = ~np.isnan(model.known), ~np.isnan(model.known)
    firsts, shortest, combinations = [], [], []
    for part in parts:
        solutions = _by_window(part)
        nullity = [solution.null_space.shape[1] for solution in solutions]
        chosen = solutions[min(window or len(solutions), len(solutions)) - 1]
        at_best[part.parameters] = solutions[-1].identifiable
        identifiable[part.parameters] = chosen.identifiable
        if nullity[-1] < np.isnan(part.known).sum():
            firsts.append(1 + int(np.argmax(np.array(nullity) < np.isnan(part.known).sum())))
            shortest.append(1 + nullity.index(nullity[-1]))
        for weights in _combinations(chosen):
            combinations.append(np.zeros(len(at_best)))
            combinations[-1][part.parameters] = weights
    return Identifiability(
        min(firsts, default=None), max(shortest, default=None), at_best, identifiable, combinations
    )


def _by_window(part: Part) -> list[LeastSquares]:
    """The unbounded recursion's J after L samples is that of one window of length L."""
    task = Task(part)
    tally, design, step = Tally.empty(task), first_design(task), part.blank(1, part.usual_interval)
    solutions = []
    for _ in range(2 * len(part.model.F) + 3):  # longer windows add no new kind of product
        tally.take(step, design, gated=False)
        solutions.append(solve(tally.sums.gram, tally.sums.moment, part.known))
        if solutions[-1].identifiable.all():
            break
    return solutions


def _combinations(solution: LeastSquares) -> list[Floats]:
    """Return an echelon basis of what the data fixes among the unidentifiable parameters."""
    confounded = np.flatnonzero(~solution.identifiable & (solution.inverse.diagonal() > 0))
    if not len(confounded):
        return []
    scale = np.sqrt(solution.inverse.diagonal()[confounded])
    _, singular, axes = np.linalg.svd(solution.null_space[confounded].T / scale)
    rows = axes[(singular > 1e-7 * singular[0]).sum() :]
    pivots = []
    for i, row in enumerate(rows):
        pivots.append(int(np.argmax(np.abs(row) > 1e-6 * np.abs(row).max())))
        row /= row[pivots[-1]]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, pivots[-1]], row)
    weights = np.zeros((len(rows), len(solution.raw)))
    weights[:, confounded] = np.where(np.abs(rows) > 1e-6, rows, 0.0) / scale * scale[pivots, None]
    return list(weights)


def describe(model: Model, reach: Identifiability, window: int | None) -> Analysis:
    names = [one.name for one in model.parameters]
    combinations = tuple(
        {names[i]: rounded(weights[i], 8) for i in np.flatnonzero(weights)}
        for weights in reach.combinations
    )
    notes = [
        f"Only the sum {_spell(terms)} is identifiable, not its terms." for terms in combinations
    ]
    hidden = [
        name
        for name, visible in zip(names, reach.identifiable, strict=True)
        if not visible and not any(name in terms for terms in combinations)
    ]
    if hidden:
        notes.append(
            f"{', '.join(hidden)}: not identifiable. That noise reaches no channel, or the unknown "
            "input or the state takes it up."
        )
    cross = [
        one.name
        for one, told in zip(model.parameters, reach.at_best, strict=True)
        if one.BS is not None and not told
    ]
    if cross:
        notes.append(f"S ({', '.join(cross)}) cannot be told from Q and R with these channels.")
    if (reach.at_best & ~reach.identifiable).any():
        notes.append(
            f"A window of {window} is too short for some parameters, unless the matrices vary from "
            f"sample to sample. L = {reach.min_window} would do."
        )
    elif notes:
        notes.append("Add a channel, merge the parameters, or declare some of them as known.")
    parameters = tuple(
        ParameterInfo(one.name, one.unit, bool(visible), None if np.isnan(one.known) else one.known)
        for one, visible in zip(model.parameters, reach.identifiable, strict=True)
    )
    return Analysis(
        min_window=reach.min_window,
        window=window or "unbounded",
        states=model.states,
        channels=model.channels,
        parameters=parameters,
        identifiable_combinations=combinations,
        notes=tuple(notes),
    )


def _spell(terms: dict[str, float]) -> str:
    parts = [name if weight == 1 else f"{weight:.4g}·{name}" for name, weight in terms.items()]
    return " + ".join(parts).replace("+ -1·", "− ").replace("+ -", "− ")
