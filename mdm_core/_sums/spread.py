"""How much tracks differ from each other, which the error bars must allow for.

The sandwich takes the steps' g_k as uncorrelated. In a track whose noise is larger than the rest,
they all lean one way. So g is summed by track as well, and those sums' scatter is compared with
that of the steps. Tracks share a fixed number of groups, which keeps the memory constant.
"""

import numpy as np

from mdm_core._arrays import Fields, Floats, Ints, fill_from
from mdm_core._jit import kernel
from mdm_core._workspace import Workspace, array

_GROUPS = 128  # their scatter then gives a standard error to within 6%


class Spread(Workspace):
    SIZES = ("groups", "p")
    steps: Floats = array("1")
    within: Floats = array("p p")  # Σ g gᵀ
    # A group's sums fade only when it is next added to, or read.
    faded_at: Floats = array("groups")
    weight: Floats = array("groups")
    total: Floats = array("groups p")  # Σ g


def spread_from(stored: Fields, p: int) -> Spread:
    spread = Spread.zeros(_GROUPS, p)
    fill_from(stored, spread.fields())
    return spread


def with_steps(spread: Spread | None, track: Ints, g: Floats, decay: float) -> Spread:
    """Return new sums, with steps of these tracks. `g` is (N, p), and 0 without a residue."""
    spread = spread.copy() if spread else Spread.zeros(_GROUPS, g.shape[1])
    _add(spread.memory, track, g, decay)
    return spread


@kernel
def _add(memory: Floats, track: Ints, g: Floats, decay: float) -> None:
    p = g.shape[1]
    s = Spread(memory, (_GROUPS, p))
    for k in range(len(g)):
        group, informative = track[k] % _GROUPS, False
        s.steps[0] += 1
        fade = decay ** (s.steps[0] - s.faded_at[group]) if decay < 1 else 1.0
        for i in range(p):
            informative |= g[k, i] != 0
            s.total[group, i] = fade * s.total[group, i] + g[k, i]
            for j in range(p):
                s.within[i, j] = decay * decay * s.within[i, j] + g[k, i] * g[k, j]
        s.weight[group], s.faded_at[group] = fade * s.weight[group] + informative, s.steps[0]


def inflation(spread: Spread, inverse: Floats, decay: float) -> tuple[Floats, float]:
    """Return the factor, 1 or more, on each parameter's variance, and its degrees of freedom.

    Args:
        inverse: of J.
    """
    fade = decay ** (spread.steps[0] - spread.faded_at)
    share = fade * spread.weight / max(fade @ spread.weight, 1e-300)
    overlap = float(share @ share)  # one over the effective number of groups
    if not 0 < overlap < 0.99:
        return np.ones(len(inverse)), np.inf
    total = fade[:, None] * spread.total
    apart = (total - np.outer(share, total.sum(axis=0))) @ inverse
    between = (apart**2).sum(axis=0) / (1 - overlap)
    within = (inverse @ spread.within @ inverse).diagonal()
    factor = np.where(np.isfinite(between) & (between > within) & (within > 0), between / within, 1)
    # Only the excess rests on the number of tracks (Satterthwaite).
    excess = 1 - 1 / float(factor.max())
    return factor, max((1 / overlap - 1) / max(excess**2, 1e-12), 1.0)
