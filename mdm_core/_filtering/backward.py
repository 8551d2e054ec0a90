"""Rauch, Tung and Striebel's smoother over a chunk that the filter has been through.

A step back conditions a sample's filtered state on the next state, an entry at a time, as if those
were readings without noise. That needs no inverse, and holds where either is partly unknown.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._filtering.belief import Belief, aim_at, take_reading, trim, variance
from mdm_core._filtering.forward import NO_NEWS, Chunk, History, is_opened, recall
from mdm_core._jit import compiled, inlined, kernel
from mdm_core._sums.matrices import copy, fill, product_t, row_dot, transform
from mdm_core._sums.unbounded.annihilate import predict_directions
from mdm_core._workspace import Workspace, array


class StepBack(Workspace):
    """Work space. The pair is a state followed by the next one, so its size j is 2 n."""

    SIZES = ("n", "j")
    F: Floats = array("j n")  # from the state to the pair
    G: Floats = array("j n")  # the directions in which the pair moves by unknown amounts
    J: Floats = array("j n")  # how the pair's mean depends on the next state
    FP: Floats = array("j n")
    before: Floats = array("n")  # the next state's variances before any conditioning
    surprise: Floats = array("n")
    square: Floats = array("n n")
    unknown: Floats = array("n n")


@kernel
def smooth_chunk(
    chunk: Chunk,
    marks: Any,
    history: History,
    is_last: bool,
    signal_states: int,
    out: Floats,
    memories: tuple[Floats, ...],
) -> None:
    """Go from the chunk's last sample to the one before its first.

    Args:
        signal_states: how many leading states are signal. The others are coloured noise.
        out: (N, 2, 2, declared + m), filtered and smoothed, mean and standard deviation.
        memories: of the smoothed Belief, which is carried on, another, a pair's, and a StepBack.
    """
    n = history.x.shape[1]
    smoothed, filtered = Belief(memories[0], (n, 1, 2 * n)), Belief(memories[1], (n, 1, 2 * n))
    pair, step = Belief(memories[2], (2 * n, 1, 2 * n)), StepBack(memories[3], (n, 2 * n))
    if is_last:
        recall(history, len(chunk.z), smoothed)
    for k in range(len(chunk.z) - 1, -1, -1):
        recall(history, k + 1, filtered)
        _read_out(filtered, chunk.H[chunk.variant[k]], signal_states, out[k, 0])
        _read_out(smoothed, chunk.H[chunk.variant[k]], signal_states, out[k, 1])
        _pair_up(chunk, marks, k, history, pair, step)
        _condition_on_next(pair, step)
        _step_back(chunk, k, history, smoothed, pair, step)


@compiled
def _read_out(belief: Belief, H: Floats, signal_states: int, out: Floats) -> None:
    """The declared states, then what each channel would read without noise."""
    declared = out.shape[1] - len(H)
    for i in range(out.shape[1]):
        if i < declared:
            aim_at(belief, i)
        else:
            for j in range(H.shape[1]):
                belief.h[0, j] = H[i - declared, j] if j < signal_states else 0.0
        out[0, i], out[1, i] = row_dot(belief.h, 0, belief.x), np.sqrt(variance(belief))


@inlined
def _pair_up(
    chunk: Chunk, marks: Any, k: int, history: History, pair: Belief, step: StepBack
) -> None:
    """The joint belief in the states before and at sample k, from the readings before it."""
    F, Q, n = chunk.F[chunk.move[k]], chunk.Q[chunk.move[k]], len(step.square)
    for i in range(n):
        step.F[i, i] = 1.0
    copy(F, step.F[n:])
    transform(step.F, history.P[k], pair.P, 0.0, step.FP)
    for i in range(n):
        for j in range(n):
            pair.P[n + i, n + j] += Q[i, j]
        step.before[i] = pair.P[n + i, n + i]
    G = chunk.declared if is_opened(chunk, marks, k) else chunk.G[chunk.move[k]]
    pair.rank[0] = 0
    if history.rank[k] or G.shape[1]:
        fill(step.G, 0.0)
        for i in range(n):
            for j in range(G.shape[1]):
                step.G[n + i, j] = G[i, j]
        pair.rank[0] = predict_directions(history.basis[k], history.rank[k], step.F, step.G, pair)


@inlined
def _condition_on_next(pair: Belief, step: StepBack) -> None:
    J, n = step.J, len(step.square)
    fill(J, 0.0)
    for i in range(n):
        aim_at(pair, n + i)
        total = variance(pair)
        if total <= NO_NEWS * step.before[i] or total == 0:
            continue
        take_reading(pair, total, 0.0)
        for j in range(n):
            unexplained = (i == j) - J[n + i, j]
            for a in range(2 * n):
                J[a, j] += pair.gain[a, 0] * unexplained


@inlined
def _step_back(
    chunk: Chunk, k: int, history: History, smoothed: Belief, pair: Belief, step: StepBack
) -> None:
    """x = x_filtered + J (x_next − its prediction), and P = P_given_next + J P_next Jᵀ."""
    n = len(step.square)
    J, F = step.J[:n], step.F[n:]
    for i in range(n):
        drive = chunk.drive[k, i] if len(chunk.drive) else 0.0
        step.surprise[i] = smoothed.x[i] - row_dot(F, i, history.x[k]) - drive
    for i in range(n):
        smoothed.x[i] = history.x[k, i] + row_dot(J, i, step.surprise)
    product_t(J, smoothed.P, step.square, 0.0)
    copy(pair.P, smoothed.P)
    product_t(J, step.square, smoothed.P, 1.0)
    if smoothed.rank[0] or pair.rank[0]:
        copy(smoothed.basis, step.square)
        for i in range(n):
            for j in range(n):
                step.unknown[i, j] = pair.basis[j, i] if j < pair.rank[0] else 0.0
        rank = predict_directions(step.square, smoothed.rank[0], J, step.unknown, smoothed)
        smoothed.rank[0] = rank
        trim(smoothed)
