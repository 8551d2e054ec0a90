"""The noise as independent sources, and what each of their draws does to a block of readings."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, transposed, weighted_total
from mdm_core._inputs.extra_states import extend
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._steps.discretise import discretise, repeat
from mdm_core._steps.parts import Steps
from mdm_core._sums.least_squares import TOO_LARGE
from mdm_core._sums.unbounded.gains import ROUND_OFF
from mdm_core._sums.windowed.stacking import annihilators, effects, present_rows

# Noise enters all through an interval. Two draws at Gauss's nodes stand for it, which is exact for
# the variance of a tracker and for one missed period, and within 3% for a tracker's kurtosis.
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_MISFIT = 0.1  # of a step's variance, past which two draws will not do
_CANCELLED = 1e-10  # of the terms summed, which is all that the annihilator leaves of a draw


class Factors(NamedTuple):
    """[w, v] = columns · draws. The draws are independent, and those of a parameter are alike."""

    columns: Floats  # (n_w + n_v, c), for draws that have their parameter's variance
    owner: Ints  # (c,), the parameter
    variance: Floats  # (c,)


def _factors(model: Model, alpha: Floats) -> Factors:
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
    return Factors(np.array(columns).T, np.array(owner), np.array(variance))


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


class Recovery(NamedTuple):
    """The residue that best recovers each of the C draws in W kinds of block with d readings."""

    rows: Floats  # (W, C, d), which give it from the readings, with unit variance; or zeros
    shares: Floats  # (W, C, C), of each draw in it
    repeats: Floats  # (W, C), how many of the real draws each one stands for
    owner: Ints  # (C,), its parameter
    variance: Floats  # (C,)


class Draws:
    """The sources' draws at each of N samples. Those of w are made at each node."""

    def __init__(self, model: Model, samples: Samples, steps: Steps, alpha: Floats) -> None:
        self._steps, self._factors = steps, _factors(model, alpha)
        of_w, of_v = np.split(self._factors.columns, [model.E.shape[1]])
        w, self._v = np.flatnonzero(of_w.any(axis=0)), np.flatnonzero(of_v.any(axis=0))
        own = extend(model, samples.matrices, samples.sigma)
        intervals = np.nan_to_num(samples.interval, nan=model.dt or 1.0)
        # A draw is the noise of one nominal period, or without one, of the interval itself.
        periods = intervals / (model.dt or intervals) if model.continuous else intervals
        carried = _from_nodes(model, own, intervals) @ own.get("E", model.E) @ of_w[:, w]
        self._w, self._repeats = np.tile(w, len(carried)), periods / len(carried)
        self._on_state = np.dstack(list(carried)) * np.sqrt(intervals / periods)[:, None, None]
        self._on_readings = own.get("D", model.D) @ of_v[:, self._v] * np.ones((len(samples), 1, 1))
        if samples.sigma is not None:
            self._on_readings *= samples.sigma[:, :, None]
        if samples.scale is not None:  # the steps scale the states that are noise
            self._on_state[:, : model.diffuse] *= samples.scale[:, None, None]
            self._on_readings *= samples.scale[:, None, None]
        self.per_sample = len(self._w) + len(self._v)
        drawn = self._on_state**2 @ self._factors.variance[self._w] * self._repeats[:, None]
        exact = weighted_total(alpha, steps.Q).diagonal(axis1=1, axis2=2)[steps.move]
        # The steps that are too long, beside the model's dynamics, for two nodes.
        self.misfit: Bools = ~(np.abs(drawn - exact) <= _MISFIT * exact + 1e-290).all(axis=1)

    def recovery(self, starts: Ints, length: int) -> Recovery:
        """The w that leads into a block is no draw of it: the annihilator cancels that."""
        at, n = starts[:, None] + np.arange(length), self._on_state.shape[1]
        of_w = effects(self._steps, starts, length, self._on_state)[0][:, :, n:]
        of_v = np.einsum("wlmc,lk->wlmkc", self._on_readings[at], np.eye(length))
        effect = np.dstack([of_w, of_v.reshape(*of_w.shape[:2], length * len(self._v))])
        effect[~(np.abs(effect) < TOO_LARGE).all(axis=(1, 2))] = 0.0
        repeats = np.ones((len(starts), effect.shape[2]))
        repeats[:, : of_w.shape[2]] = np.repeat(self._repeats[at[:, 1:]], len(self._w), axis=1)
        column = np.append(np.tile(self._w, length - 1), np.tile(self._v, length))
        variance = self._factors.variance[column]
        rows = self._whitener(starts, length, effect * np.sqrt(repeats * variance)[:, None])
        seen = rows @ effect
        size = np.linalg.norm(seen, axis=1)
        real = size > _CANCELLED * np.linalg.norm(np.abs(rows) @ np.abs(effect), axis=1)
        best = transposed(seen) * np.where(real, 1 / size, 0.0)[:, :, None]
        return Recovery(best @ rows, best @ seen, repeats, self._factors.owner[column], variance)

    def _whitener(self, starts: Ints, length: int, root: Floats) -> Floats:
        """Rows that turn readings, whose noise has this root, into white residues; or zeros."""
        # Each channel in its own deviations, whatever its unit.
        size = np.linalg.norm(root, axis=2).reshape(len(starts), length, -1).max(axis=1)
        unit = np.tile(1 / np.where(size > 0, size, 1.0), length)[:, :, None]
        present = present_rows(self._steps, starts, length)
        rows = annihilators(self._steps, starts, length, present, unit)
        noise = rows @ root
        variances, axes = np.linalg.eigh(noise @ transposed(noise))
        real = variances > np.maximum(ROUND_OFF * variances[:, -1:], _CANCELLED**2)
        return transposed(axes) * np.where(real, np.abs(variances) ** -0.5, 0.0)[:, :, None] @ rows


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
