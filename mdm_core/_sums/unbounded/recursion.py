"""The efficient method with an unbounded window, one sample at a time and at constant cost."""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import inlined, kernel
from mdm_core._steps.steps import Steps
from mdm_core._sums.least_squares import TOO_LARGE, Design, Sums, add_step
from mdm_core._sums.unbounded.gains import (
    Filter,
    Gains,
    find_gains,
    has_settled,
    restart,
    take_step,
)
from mdm_core._sums.unbounded.gate import LIMIT, admit, note_exceedance, worst_channel
from mdm_core._sums.unbounded.matrices import row_dot


class Rules(NamedTuple):
    decay: float  # λ
    gated: bool  # whether to look for outliers
    reject: bool  # whether to leave them out
    live: bool  # whether to stop where the design weights turn out to be useless


class Trace(NamedTuple):
    """What became of each sample."""

    scores: Floats  # (N, m), each reading's residue in standard deviations; NaN if it has none
    rejected: Bools  # (N, m)
    restarted: Bools  # (N,), by the gate
    deviance: Floats  # (1,), of all these samples


class Vectors(NamedTuple):
    """Work space for one sample."""

    present: Bools  # (m,)
    x: Floats  # (n,), predicted
    e: Floats  # (m,), innovation
    residue: Floats  # (m,)
    scores: Floats  # (m,)
    b: Floats  # (p,)
    xi: Floats  # (n,)


def new_trace(count: int, m: int) -> Trace:
    return Trace(
        np.full((count, m), np.nan),
        np.zeros((count, m), np.bool_),
        np.zeros(count, np.bool_),
        np.zeros(1),
    )


def new_vectors(n: int, m: int, p: int) -> Vectors:
    return Vectors(np.zeros(m, np.bool_), *map(np.zeros, (n, m, m, m, p, n)))


@kernel
def run_unbounded(
    f: Filter,
    sums: Sums,
    gate: Any,
    steps: Steps,
    first: int,
    design: Design,
    rules: Rules,
    g: Gains,
    v: Vectors,
    trace: Trace,
) -> int:
    """Add the steps to the sums, and return how many were taken: all, unless `rules.live` stops it.

    Args:
        first: the number of the first step's sample in the stream.
    """
    frozen = False  # whether `g` holds the settled gains
    for k in range(len(steps.z)):
        interval = _mark_present(steps, k, v.present)
        if steps.restart[k]:
            restart(f)
            interval = np.nan
        while True:  # again after each reading that is rejected, and after a restart
            settled = has_settled(f, interval)
            sound = (settled and frozen) or find_gains(f, steps, k, v.present, design.weights, g)
            frozen = settled and sound
            _innovate(f, steps, k, g, v)
            if rules.live and sound and _meets_new_channel(gate, v.scores):
                return k
            worst = worst_channel(gate, v.scores, rules.live) if rules.gated and sound else -1
            if worst >= 0:
                channel = gate[min(worst, len(gate) - 1)]
                lasting, in_doubt = note_exceedance(
                    channel, first + k, rules.reject, f.status[0].checks
                )
                if in_doubt:
                    restart(f)
                    trace.restarted[k] = True
                if lasting and rules.live:
                    return k
                if rules.reject and not lasting:
                    v.present[worst], trace.rejected[k, worst], interval = False, True, np.nan
                    trace.deviance[0] += LIMIT**2 + 2 * np.log(g.spread[worst])
                if rules.reject or lasting:
                    continue
            sound = sound and _emit(f, g, v)
            if sound or f.status[0].steps == 0:
                break
            restart(f)
        if not sound:  # not even a fresh start can use this sample
            continue
        add_step(sums, g.J, v.b, design, rules.decay, 0.0)
        if g.status[0].readings > 3:
            trace.deviance[0] += g.log_det[0]
            for j in range(len(v.residue)):
                trace.deviance[0] += v.residue[j] ** 2
        _correct(f, g, v)
        if not settled:
            take_step(f, steps.R[steps.sense[k]], interval, g)
        for c in range(len(v.scores)):
            if g.spread[c]:
                trace.scores[k, c] = v.scores[c]
                if c != worst:
                    admit(gate[min(c, len(gate) - 1)], v.scores[c])
    return len(steps.z)


@inlined
def _mark_present(steps: Steps, k: int, present: Bools) -> float:
    """Return the step's interval, or NaN when a missing channel makes it unlike its neighbours."""
    interval = steps.interval[k]
    for c in range(len(present)):
        present[c] = not np.isnan(steps.z[k, c])
        if not present[c]:
            interval = np.nan
    return interval


@inlined
def _innovate(f: Filter, steps: Steps, k: int, g: Gains, v: Vectors) -> None:
    F, H, m = steps.F[steps.move[k]], steps.H[steps.sense[k]], len(v.e)
    for a in range(len(f.x)):
        v.x[a] = row_dot(F, a, f.x) + (steps.drive[k, a] if len(steps.drive) else 0.0)
    for c in range(m):
        v.e[c] = steps.z[k, c] - row_dot(H, c, v.x) if v.present[c] else 0.0
    for j in range(m):
        v.residue[j] = row_dot(g.Z, j, v.e)
    for c in range(m):
        v.scores[c] = row_dot(g.Z.T, c, v.residue) * g.spread[c]


@inlined
def _meets_new_channel(gate: Any, scores: Floats) -> bool:
    """Whether a channel shows noise for the first time, so that its weights are mere guesses."""
    new = False
    for c in range(len(gate)):
        new |= c < len(scores) and gate[c].seen == 0 and scores[c] != 0
    return new


@inlined
def _emit(f: Filter, g: Gains, v: Vectors) -> bool:
    """b_i = εᵀ(Λ_i ε + 2 ZHF ξ_i). False if that is not a usable number."""
    size = 0.0
    for i in range(len(v.b)):
        total = 0.0
        for j in range(len(v.residue) if g.J[i, i] else 0):
            past = row_dot(g.ZHF, j, f.xi[i])
            total += v.residue[j] * (row_dot(g.Lambda[i], j, v.residue) + 2 * past)
        v.b[i] = total
        size += abs(total) + 1e-150 * g.J[i, i]
    return size < TOO_LARGE


@inlined
def _correct(f: Filter, g: Gains, v: Vectors) -> None:
    n = len(f.x)
    for a in range(n):
        kept = row_dot(g.keep, a, v.x) if g.status[0].rank else v.x[a]
        f.x[a] = kept + row_dot(g.K, a, v.e)
    for i in range(len(v.b)):
        for a in range(n):
            v.xi[a] = row_dot(g.TF, a, f.xi[i]) + row_dot(g.Gamma[i], a, v.residue)
        for a in range(n):
            f.xi[i, a] = v.xi[a]
