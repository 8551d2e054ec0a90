"""Better coordinates for a constant model whose state the readings only slowly reveal.

Such a state starts with an error that is huge in some directions and small along the rows of H.
Unless those directions are axes, H P Hᵀ is then the difference of huge numbers. Q and R do not
depend on the state's coordinates, so the model is free to take ones in which they are.
"""

from dataclasses import replace

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._inputs.model import Model

_FAINT, _UNSEEN = 1e-3, 1e-13  # singular values of the observability matrix
_CANCELLED = 1e-10


def is_faintly_observable(F: Floats, H: Floats) -> bool:
    """Whether n steps show some direction of the state, but barely, whatever its units."""
    rows = [H]
    for _ in range(len(F) - 1):
        rows.append(rows[-1] @ F)
    observability = np.nan_to_num(np.vstack(rows), posinf=0, neginf=0)
    for axis in (0, 1):
        size = np.abs(observability).max(axis=axis, keepdims=True, initial=0)
        observability /= np.where(size > 0, size, 1.0)
    singular = np.linalg.svd(observability, compute_uv=False)
    return bool(((singular > _UNSEEN) & (singular < _FAINT)).any())


def staircase(model: Model) -> Model:
    """Return the model in states that the readings reach one after another, without the rest."""
    n, m = model.diffuse, len(model.H)
    inputs = [model.G, model.E, model.lost_in_gaps]
    columns = np.cumsum([len(model.F)] + [matrix.shape[1] for matrix in inputs])
    outputs = np.pad(np.vstack([model.H, model.mean_rows]), ((0, 0), (0, columns[-1] - columns[0])))
    system = np.vstack([np.hstack([model.F, *inputs]), outputs])
    hidden, rows = np.ones(n, dtype=bool), list(range(len(model.F), len(model.F) + m))
    for row in rows:  # those of H, then that of each state as it is reached
        entries = system[row, :n] * hidden
        if not entries.any():
            continue
        state = int(np.abs(entries).argmax())
        shares = entries / entries[state]
        shares[state], hidden[state] = 0.0, False
        # The state becomes the combination that this row sees.
        system[:, :n] = _sum(system[:, :n], -system[:, [state]], shares[None])
        system[[state]] = _sum(system[[state]], shares[None], system[:n])
        rows.append(state)
    seen = np.flatnonzero(np.pad(~hidden, (0, model.correlated_states), constant_values=True))
    F, G, E, lost = np.split(system[seen], columns[:-1], axis=1)
    H, mean_rows = np.split(system[len(model.F) :], [m])
    mean_rows[(mean_rows[:, :n] * hidden).any(axis=1)] = np.nan
    return replace(
        model.named_as(seen),
        F=F[:, seen],
        G=G,
        E=E,
        H=H[:, seen],
        mean_rows=mean_rows[:, seen],
        lost_in_gaps=lost,
    )


def _sum(start: Floats, left: Floats, right: Floats) -> Floats:
    """Return start + left @ right, with exact zeros where the terms cancel."""
    total = start + left @ right
    return total * (np.abs(total) > _CANCELLED * (np.abs(start) + np.abs(left) @ np.abs(right)))
