"""The efficient method with an unbounded window, one sample at a time and at constant cost."""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._jit import compiled, inlined
from mdm_core._steps.parts import Steps
from mdm_core._sums.least_squares import TOO_LARGE, add_step
from mdm_core._sums.matrices import NOTHING, load, row_dot
from mdm_core._sums.unbounded.detectors import detect
from mdm_core._sums.unbounded.filter import Step, design_in, restart, sums_in
from mdm_core._sums.unbounded.gains import find_gains, has_settled, take_step
from mdm_core._sums.unbounded.gate import (
    HELD,
    IN_A_ROW,
    LIMIT,
    admit,
    note_exceedance,
    worst_channel,
)
from mdm_core._sums.unbounded.jumps import (
    find_step,
    hold,
    is_suspect,
    judge_streak,
    note_far,
    repeats_step,
)

# Why the recursion returned. It has taken the sample that shows a change, but not the one that
# shows the design weights to be useless.
FINISHED, USELESS_WEIGHTS, CHANGED = range(3)
# The deviance is conditional on this many first readings. They fix the state of every preset, so
# presets of different order are compared on the same data.
_GIVEN_READINGS = 3
# A filter that leaves less of a step in its next innovation takes it up as process noise. Nor can
# it tell one from the start of a steep rise, whose rest a restart would lose.
_SLOW = 0.8
_LARGE = 3.5  # standard deviations; chance seldom gives more
_STILL_THERE = 0.75  # of a rejected reading's innovation; the reading after a spike has far less


class Rules(NamedTuple):
    decay: float  # λ
    gated: bool  # whether to look for outliers
    reject: bool  # whether to leave them out
    restart_at_steps: bool  # whether a small step, too, makes it forget the state
    live: bool  # whether this is a stream, which stops to mend its weights and needs no deviance
    first: int  # the number of the first step's sample in the stream
    scale: Floats  # (N,), the unit in which a jump at each step is measured; empty for 1


class Trace(NamedTuple):
    """What became of each sample."""

    scores: Floats  # (N, m), each reading's residue in standard deviations; NaN if it has none
    rejected: Bools  # (N, m)
    restarted: Bools  # (N,), by the gate
    g: Floats  # (N, p), each step's g_k; (0, p) without tracks, which alone need it

    def between(self, start: int, stop: int) -> "Trace":
        return Trace._make(each[start:stop] for each in self)


def new_trace(steps: Steps, p: int) -> Trace:
    shape, g = steps.z.shape, np.zeros((len(steps.track), p))
    return Trace(np.full(shape, np.nan), np.zeros(shape, np.bool_), np.zeros(shape[0], np.bool_), g)


@inlined
def recurse(
    s: Step,
    gate: Any,
    jumps: Any,
    detectors: Floats,
    steps: Steps,
    rules: Rules,
    trace: Trace,
    start: int,
    stop: int,
) -> tuple[int, int, float]:
    """Add steps `start` to `stop` to the sums. Return the next step, why, and their deviance.

    Args:
        detectors: the memory of the `Detectors`; empty if no changes are looked for.
    """
    load(steps.prior, 0, s.prior)
    frozen = False  # whether `s` holds the settled gains
    move = variant = -1  # the rows of the steps' tables whose matrices it holds
    deviance = log_det = 0.0
    for k in range(max(start, 0), stop):  # so that no index is checked for being negative
        if steps.move[k] != move or steps.variant[k] != variant:
            move, variant = steps.move[k], steps.variant[k]
            _load_model(s, steps, move, variant)
        interval = _mark_present(s, steps, k)
        if steps.restart[k]:
            restart(s)
            interval = np.nan
        while True:  # again after each reading that is rejected, and after a restart
            settled, sound = has_settled(s, interval), True
            if not (settled and frozen):
                sound = find_gains(s, steps.G[move], steps.diffuse)
                log_det = 0.0 if rules.live else _log_det(s)
            frozen = settled and sound
            _innovate(s, steps, k)
            if rules.live and sound and _meets_new_channel(gate, s.scores):
                return k, USELESS_WEIGHTS, deviance
            if len(trace.g) and sound and _has_switched(s, gate, jumps, rules, k):  # with tracks
                restart(s)
                trace.restarted[k] = True
                continue
            worst = worst_channel(gate, s.scores, rules.live) if rules.gated and sound else -1
            if worst >= 0:
                lasting, in_doubt = _note_outlier(s, gate, jumps, worst, rules, k)
                if in_doubt:
                    restart(s)
                    trace.restarted[k] = True
                # With detectors, the stream goes on: they will tell which parameter has changed.
                if lasting and rules.live and not len(detectors):
                    return k, USELESS_WEIGHTS, deviance
                if rules.reject and not lasting:
                    s.present[worst], trace.rejected[k, worst], interval = False, True, np.nan
                    # As a reading on the limit, or a model would gain by rejecting what it misses.
                    deviance += LIMIT**2 + 2 * np.log(s.spread[worst])
                if rules.reject or lasting:
                    continue
            sound = sound and _emit(s)
            if sound or s.status[0].steps == 0:
                break
            restart(s)
        if not sound:  # not even a fresh start can use this sample
            continue
        add_step(sums_in(s), s.Jk, s.b, design_in(s), rules.decay, 0.0)
        if not rules.live and s.next_status[0].readings > _GIVEN_READINGS:
            deviance += log_det + _square(s.residue)
        _correct(s)
        if not settled:
            for c in range(0 if s.status[0].steps else len(gate)):
                gate[c].filled = 0  # a step is never sought across a restart
            take_step(s, interval)
        for i in range(len(s.b) if len(trace.g) else 0):
            trace.g[k, i] = s.b[i]
        due = False
        for c in range(len(s.scores)):
            if s.spread[c]:
                channel, trace.scores[k, c] = gate[min(c, len(gate) - 1)], s.scores[c]
                if c != worst:
                    if abs(s.scores[c]) > _LARGE and rules.reject:
                        _note_large(s, gate, jumps, c, rules, k)
                    admit(channel, s.scores[c])
                due |= hold(channel, s.scores[c])
        for c in range(min(len(gate), len(s.e)) if due and rules.gated else 0):
            if s.spread[c] and is_suspect(gate[c], rules.first + k):
                trace.restarted[k] |= _seek_step(s, gate[c], jumps[c], c, rules, k)
        if len(detectors) and rules.live and detect(detectors, s):
            return k + 1, CHANGED, deviance
    return stop, FINISHED, deviance


@compiled
def _note_outlier(
    s: Step, gate: Any, jumps: Any, worst: int, rules: Rules, k: int
) -> tuple[bool, bool]:
    """Return what `note_exceedance` does."""
    own, sample, unit = min(worst, len(gate) - 1), rules.first + k, _unit(rules, k)
    note_far(jumps[own], gate[own].exceedances, s.e[worst] / unit, sample)
    lasting, in_doubt = note_exceedance(gate[own], sample, rules.reject, s.status[0].checks)
    for c in range(min(len(gate), len(s.e)) if lasting else 0):
        count = IN_A_ROW if c == own else gate[c].exceedances  # others may have jumped with it
        if count >= IN_A_ROW - 1:
            spread = s.spread[c] / unit
            judge_streak(jumps[c], gate[c], count, spread, sample, rules.reject, rules.decay)
    return lasting, in_doubt


@compiled
def _note_large(s: Step, gate: Any, jumps: Any, c: int, rules: Rules, k: int) -> None:
    """A reading that passed the gate may undo the latest jump, or confirm one.

    A fast filter's limit widens with each rejection, and soon lets a jump's readings in.
    """
    own, unit = min(c, len(gate) - 1), _unit(rules, k)
    record, count, sample = jumps[own], gate[own].exceedances, rules.first + k
    note_far(record, count, s.e[c] / unit, sample)
    # A spike that just passed the gate misleads the filter, and the good readings then look far.
    misled = abs(gate[own].scores[(gate[own].filled - 1) & (HELD - 1)]) > _LARGE
    fast = _fade(s, c) <= _SLOW  # a slow filter's steps are `find_step`'s, which may restart it
    if fast and count and record.far[count] / record.far[0] > _STILL_THERE and not misled:
        judge_streak(record, gate[own], count + 1, s.spread[c] / unit, sample, True, rules.decay)


@compiled
def _has_switched(s: Step, gate: Any, jumps: Any, rules: Rules, k: int) -> bool:
    """Whether a track has stepped aside, as when its label passes to another object.

    That is too common to wait for five rejections: meanwhile the limit opens, the step gets into
    Q, and that lets in the next.
    """
    unit, switched = _unit(rules, k), False
    for c in range(min(len(gate), len(s.e)) if rules.gated and rules.reject else 0):
        if gate[c].exceedances == 1 and s.spread[c]:
            switched |= repeats_step(jumps[c], gate[c], s.e[c] / unit, rules.decay)
    return switched


@compiled
def _seek_step(s: Step, channel: Any, jumps: Any, c: int, rules: Rules, k: int) -> bool:
    """Look for a small step in a channel. Return whether one has made the filter restart."""
    fade, spread = _fade(s, c), s.spread[c] / _unit(rules, k)
    unused = rules.restart_at_steps and fade > _SLOW
    found = find_step(jumps, channel, fade, spread, rules.first + k, unused, rules.decay)
    if found and unused:
        restart(s)
    return found and unused


@inlined
def _unit(rules: Rules, k: int) -> float:
    return rules.scale[k] if len(rules.scale) else 1.0


@compiled
def _fade(s: Step, c: int) -> float:
    """The share of a step in that channel that the filter leaves in its next innovation."""
    fade = 1.0
    for a in range(len(s.x)):
        fade -= s.H[c, a] * s.K[a, c]
    return min(max(fade, 0.0), 1.0)


@inlined
def _load_model(s: Step, steps: Steps, move: int, variant: int) -> None:
    load(steps.F, move, s.F)
    load(steps.Q, move, s.Q)
    load(steps.H, variant, s.H)
    load(steps.R, variant, s.R)


@inlined
def _mark_present(s: Step, steps: Steps, k: int) -> float:
    """Return the step's interval, or NaN when a missing channel makes it unlike its neighbours."""
    interval = steps.interval[k]
    for c in range(len(s.present)):
        s.present[c] = not np.isnan(steps.z[k, c])
        if not s.present[c]:
            interval = np.nan
    return interval


@inlined
def _log_det(s: Step) -> float:
    total = 0.0
    for c in range(len(s.variance)):
        total += np.log(s.variance[c])
    return total


@inlined
def _square(v: Floats) -> float:
    total = 0.0
    for c in range(len(v)):
        total += v[c] * v[c]
    return total


@inlined
def _innovate(s: Step, steps: Steps, k: int) -> None:
    m = len(s.e)
    for a in range(len(s.x)):
        s.prediction[a] = row_dot(s.F, a, s.x)
        if len(steps.drive):
            s.prediction[a] += steps.drive[k, a]
    for c in range(m):
        s.e[c] = steps.z[k, c] - row_dot(s.H, c, s.prediction) if s.present[c] else 0.0
    for j in range(m):
        s.residue[j] = row_dot(s.Z, j, s.e)
    for c in range(m):
        s.scores[c] = row_dot(s.Z.T, c, s.residue) * s.spread[c]


@inlined
def _meets_new_channel(gate: Any, scores: Floats) -> bool:
    """Whether a channel shows noise for the first time, so that its weights are mere guesses."""
    new = False
    for c in range(len(scores)):
        new |= c < len(gate) and gate[c].seen == 0 and scores[c] != 0
    return new


@inlined
def _emit(s: Step) -> bool:
    """b_i = εᵀ(Λ_i ε + 2 ZHF ξ_i). False if that is not a usable number."""
    size = NOTHING
    for i in range(len(s.b)):
        total = NOTHING
        for j in range(len(s.residue)):
            s.mu[i, j] = row_dot(s.ZHF, j, s.xi[i])
            total += s.residue[j] * (row_dot(s.Lambda[i], j, s.residue) + 2 * s.mu[i, j])
        s.b[i] = total if s.Jk[i, i] else 0.0
        size += abs(s.b[i]) + 1e-150 * s.Jk[i, i]
    return size < TOO_LARGE


@inlined
def _correct(s: Step) -> None:
    n = len(s.x)
    for a in range(n):
        kept = row_dot(s.keep, a, s.prediction) if s.next_status[0].rank else s.prediction[a]
        s.x[a] = kept + row_dot(s.K, a, s.e)
    for i in range(len(s.b)):
        for a in range(n):
            s.n1[a] = row_dot(s.TF, a, s.xi[i]) + row_dot(s.Gamma[i], a, s.residue)
        for a in range(n):
            s.xi[i, a] = s.n1[a]
