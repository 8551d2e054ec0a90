"""The noise as independent sources, and what each of their draws does to a block of readings."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, weighted_total
from mdm_core._inputs.extra_states import extend
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._steps.discretise import discretise, repeat
from mdm_core._steps.steps import Steps
from mdm_core._sums.windowed.stacking import effects

# Noise enters all through an interval. Two draws at Gauss's nodes stand for it, which is exact for
# the variance of a tracker and for one missed period, and within 3% for a tracker's kurtosis.
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_MISFIT = 0.1  # of a step's variance, past which two draws will not do


class Sources(NamedTuple):
    """[w, v] = columns · draws. The draws are independent, and those of a parameter are alike."""

    columns: Floats  # (n_w + n_v, c), for draws that have their parameter's variance
    owner: Ints  # (c,), the parameter
    variance: Floats  # (c,)


def find_sources(model: Model, alpha: Floats) -> Sources:
    """A semidefinite structure is a source as it stands. Cross terms are undone first."""
    columns, owner, variance = [], [], []
    mixed, entries, owners = _mixed(model)
    for i in np.flatnonzero(~mixed & (model.known != 0)):
        root = _root(model.joint[i])
        if np.linalg.matrix_rank(root / np.abs(root).max(axis=0), tol=1e-6) == 1:
            root = root[:, :1] * np.linalg.norm(root) / np.linalg.norm(root[:, 0])
        columns += list(root.T)
        owner += [i] * root.shape[1]
        variance += [alpha[i]] * root.shape[1]
    if mixed.any():
        total = weighted_total(alpha * mixed, model.joint)
        sizes = [total.diagonal()[entries[owners == i]].mean() for i in owners]
        columns += list((_root(total, entries) / np.sqrt(sizes)).T)
        owner += list(owners)
        variance += sizes
    return Sources(np.array(columns).T, np.array(owner), np.array(variance))


@lru_cache(maxsize=256)
def source_parameters(model: Model) -> Ints:
    """The parameters that stand for a source, in rising order."""
    mixed, _, owners = _mixed(model)
    return np.union1d(np.flatnonzero(~mixed & (model.known != 0)), owners)


def _mixed(model: Model) -> tuple[Bools, Ints, Ints]:
    """Return the parameters that cross terms tie together, their entries, and each entry's owner.

    The owner is the variance that is most particular to the entry.
    """
    touches = model.joint.any(axis=2) & (model.known != 0)[:, None]
    mixed = ~model.semidefinite & (model.known != 0)
    for _ in range(len(mixed) if mixed.any() else 0):
        mixed = touches[:, touches[mixed].any(axis=0)].any(axis=1)
    entries = np.flatnonzero(touches[mixed].any(axis=0))
    feeds = model.joint.diagonal(axis1=1, axis2=2)[:, entries] > 0
    breadth = np.where(feeds, touches.sum(axis=1, keepdims=True), np.inf)
    return mixed, entries, breadth.argmin(axis=0)


def _root(covariance: Floats, entries: Ints | None = None) -> Floats:
    """Of all square roots, the one whose draws correlate most with the entries themselves."""
    entries = np.flatnonzero(covariance.diagonal()) if entries is None else entries
    deviation = np.sqrt(covariance.diagonal()[entries]) + 1e-150
    correlation = covariance[np.ix_(entries, entries)] / np.outer(deviation, deviation)
    values, vectors = np.linalg.eigh(np.nan_to_num(correlation))
    root = np.zeros((len(covariance), len(entries)))
    root[entries] = deviation[:, None] * (vectors * np.sqrt(values * (values > 1e-12)) @ vectors.T)
    return root


class Draws:
    """The sources' draws at each of N samples. Those of w have one column for each node."""

    def __init__(self, model: Model, samples: Samples, steps: Steps, alpha: Floats) -> None:
        sources, n_w = find_sources(model, alpha), model.E.shape[1]
        own = extend(model, samples.matrices, samples.sigma)
        intervals = np.nan_to_num(samples.interval, nan=model.dt or 1.0)
        # A draw is the noise of one nominal period, or without one, of the interval itself.
        period = (model.dt or intervals) if model.continuous else 1.0
        scale = np.ones(len(samples)) if samples.scale is None else samples.scale
        carried = _from_nodes(model, own, intervals) @ own.get("E", model.E)
        self._on_state = np.concatenate(carried @ sources.columns[:n_w], axis=2)
        self._on_state *= np.sqrt(period * np.ones(len(samples)))[:, None, None]
        self._on_state[:, : model.diffuse] *= scale[:, None, None]  # the steps scale the others
        self._on_readings = own.get("D", model.D) @ sources.columns[n_w:] * scale[:, None, None]
        if model.tied is None and samples.sigma is not None:
            self._on_readings *= samples.sigma[:, :, None]
        self._steps, self._nodes = steps, len(carried)
        self._repeats = intervals / period / self._nodes  # how many draws a node stands for
        self._of_w = np.tile(sources.columns[:n_w].any(axis=0), self._nodes)
        self._of_v = sources.columns[n_w:].any(axis=0)
        self._on_state = self._on_state[:, :, self._of_w]
        self._on_readings = self._on_readings[:, :, self._of_v]
        self._owner, self._variance = sources.owner, sources.variance
        self._exact = weighted_total(alpha, steps.Q).diagonal(axis1=1, axis2=2)[steps.move]

    @property
    def misfit(self) -> Bools:
        """(N,), the steps that are too long, beside the model's dynamics, for two nodes."""
        variance = np.tile(self._variance, self._nodes)[self._of_w]
        drawn = self._on_state**2 @ variance * self._repeats[:, None]
        return ~(np.abs(drawn - self._exact) <= _MISFIT * self._exact + 1e-290).all(axis=1)

    def in_blocks(self, starts: Ints, length: int) -> tuple[Floats, Floats, Ints, Floats]:
        """Lay out the C draws of each block, but for the w that led into it.

        Returns:
            Their effects on the readings, (W, d, C); how many draws each stands for, (W, C); and
            each one's parameter and variance, (C,).
        """
        at = starts[:, None] + np.arange(length)
        of_w = effects(self._steps, starts, length, self._on_state)[0][:, :, len(self._exact.T) :]
        of_v = np.einsum("wlmc,lk->wlmkc", self._on_readings[at], np.eye(length))
        of_v = of_v.reshape(len(starts), of_w.shape[1], -1)
        repeats = np.repeat(self._repeats[at[:, 1:]], self._of_w.sum(), axis=1)
        repeats = np.hstack([repeats, np.ones((len(starts), of_v.shape[2]))])
        w = np.flatnonzero(self._of_w) % len(self._owner)
        column = np.append(np.tile(w, length - 1), np.tile(np.flatnonzero(self._of_v), length))
        return np.dstack([of_w, of_v]), repeats, self._owner[column], self._variance[column]


def _from_nodes(model: Model, own: dict[str, Floats], intervals: Floats) -> Floats:
    """(nodes, N, n, n), what carries the state from each node to the end of each interval."""
    n = len(model.F)
    if not model.continuous and (intervals == 1).all():
        return np.broadcast_to(np.eye(n), (1, len(intervals), n, n))
    no_noise, no_input = np.empty((1, 0, n, n)), np.empty((1, n, 0))
    if model.continuous:
        distinct, index = np.unique(intervals, return_inverse=True)
        moves = [discretise(model.F, no_noise, no_input, node * distinct) for node in _NODES]
        return np.array([move.F[index] for move in moves])
    F = own.get("F", model.F[None])
    return np.array([repeat(F, no_noise, no_input, node * intervals).F for node in _NODES])
