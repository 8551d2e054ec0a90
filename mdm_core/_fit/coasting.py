"""Judge a plain Kalman filter on a record, without the truth.

Two things can be seen. Coasting: a state is carried far ahead on the inputs alone and set against
a reading there, whose error has nothing in common with those that the filter followed. Surprise:
the innovations, summed over long stretches of one source, against what the filter claims of them.
"""

from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, weighted_total
from mdm_core._jit import compiled, kernel
from mdm_core._steps.parts import Steps
from mdm_core._sums.matrices import copy, fill, identity, product, row_dot, transform
from mdm_core._sums.unbounded.gate import LIMIT

_HORIZONS = (64, 256, 1024, 4096)  # readings ahead; nearer ones reward following a sensor's error
_MOST_STARTS = 2048
_FEWEST_SPANS = 8  # of a horizon in the record; with fewer, one lucky stretch decides
_FEWEST_STRETCHES = 16  # from which a mean and its scatter are taken
_VAGUE = 1e6  # times a reading's variance: nothing is known, and ten digits are left


class Performance(NamedTuple):
    errors: Floats  # (horizons, starts, m), the logarithms of the coasting errors' sizes
    surprise: float  # 1 for an honest filter, and more for one that believes itself too much
    echo: float  # the correlation of a source's innovation with its next, in standard errors

    @property
    def score(self) -> float:
        """The less, the better the filter coasts."""
        known = self.errors[np.isfinite(self.errors)]
        return float(known.mean()) if len(known) else 0.0

    def loses_to(self, other: "Performance", nearest: float, by: float = 0.0) -> bool:
        """Whether this filter coasts worse beyond doubt, at the horizons from `nearest` on."""
        far = np.array(_HORIZONS) >= nearest
        excess = (self.errors - other.errors)[far].swapaxes(0, 1)
        known = np.isfinite(excess)
        excess = excess[known.any(axis=(1, 2))]
        if len(excess) < _FEWEST_STRETCHES:
            return False
        # Neighbouring starts share their errors, so the scatter is that of long stretches.
        means = [one[np.isfinite(one)].mean() for one in np.array_split(excess, _FEWEST_STRETCHES)]
        return bool(np.mean(means) > max(by, 2 * np.std(means, ddof=1) / _FEWEST_STRETCHES**0.5))


class Course:
    """A record's steps, with what all filters on it have in common."""

    def __init__(self, steps: Steps, sources: Ints) -> None:
        self._steps = steps._replace(restart=_restarts(steps))
        self._by_source = np.argsort(sources, kind="stable")
        read = np.flatnonzero(~np.isnan(steps.z).all(axis=1))
        stride = min(1 << (max(len(read) - 1, 0) // _MOST_STARTS).bit_length(), _HORIZONS[0])
        self._starts = read[::stride]
        # Only the moves are needed, and with no parameters there is no Q to fold.
        marks = folded(steps._replace(Q=np.empty((len(steps.Q), 0, *steps.F.shape[1:]))), read)
        marks = folded(marks, np.arange(0, len(read), stride))
        H, z, F = marks.H[marks.variant], marks.z, marks.F[1:]
        drive = np.where(marks.restart[:, None], np.nan, marks.drive)[1:, :, None]
        # For each horizon, a reading less what the inputs add, and its response to the state.
        self._ahead: list[tuple[Floats, Floats]] = []
        span = 1
        for horizon in _HORIZONS:
            if self._ahead and _FEWEST_SPANS * horizon > len(read):
                break
            while span * stride < horizon:
                F, drive = F[span:] @ F[:-span], F[span:] @ drive[:-span] + drive[span:]
                span *= 2
            self._ahead.append((z[span:] - (H[span:] @ drive)[:, :, 0], H[span:] @ F))

    def performance(self, q_weights: Floats, r_weights: Floats) -> Performance:
        """Run the filter whose Q and R have these weights on the parameters' matrices."""
        steps = self._steps
        Q, R = weighted_total(q_weights, steps.Q), weighted_total(r_weights, steps.R)
        states, scores = _filtered(steps, Q, R)
        errors = np.full((len(_HORIZONS), len(self._starts), scores.shape[1]), np.nan)
        for own, (z, response) in zip(errors, self._ahead, strict=False):
            expected = response @ states[self._starts[: len(z)], :, None]
            own[: len(z)] = np.log(np.abs(z - expected[:, :, 0]))
        channels = [own[~np.isnan(own)] for own in scores[self._by_source].T]
        return Performance(errors, _surprise(channels), _echo(channels))


def _echo(channels: list[Floats]) -> float:
    products = np.concatenate([own[1:] * own[:-1] for own in channels])
    return float(products.sum() / np.sqrt(products @ products))


def _surprise(channels: list[Floats]) -> float:
    """The variance of the scores' sums per score, at the long span where it is greatest."""
    longest = max(max(map(len, channels)) // _FEWEST_STRETCHES, 1)
    totals = [np.append(0.0, own.cumsum()) for own in channels]
    spans = [1 << power for power in range(longest.bit_length())]
    return max(
        float(np.mean([np.mean((t[span:] - t[:-span]) ** 2) for t in totals if len(t) > 2 * span]))
        / span
        for span in spans
        if span >= min(_HORIZONS[0], spans[-1])
    )


def _restarts(steps: Steps) -> Bools:
    """A model with means has an unknown input in place of a restart."""
    return steps.restart | (np.abs(steps.G).sum(axis=(1, 2)) > 0)[steps.move]


def folded(steps: Steps, rows: Ints) -> Steps:
    """Return the steps of these rows alone, each with all the moves since the row before it."""
    count, (_, p, n, _) = len(rows), steps.Q.shape
    F, Q, drive = np.empty((count, n, n)), np.zeros((count, p, n, n)), np.zeros((count, n))
    _fold(steps, rows, F, Q, drive, np.empty((n, n)))
    restart = np.diff(_restarts(steps).cumsum()[rows], prepend=0) > 0
    F[restart], Q[restart], drive[restart] = 0.0, 0.0, 0.0  # unused, and may have overflowed
    return steps._replace(
        z=steps.z[rows],
        drive=drive,
        restart=restart,
        interval=np.full(count, np.nan),
        move=np.arange(count),
        F=F,
        Q=Q,
        G=np.empty((count, n, 0)),
        variant=steps.variant[rows],
        track=steps.track[rows] if len(steps.track) else steps.track,
    )


@kernel
def _fold(steps: Steps, rows: Ints, F: Floats, Q: Floats, drive: Floats, scratch: Floats) -> None:
    """Go back from each row, with `onward` as the transition from where one is to that row."""
    for j in range(len(rows)):
        onward = F[j]
        identity(onward)
        for k in range(rows[j], rows[j - 1] if j else -1, -1):
            for a in range(len(onward)):
                drive[j, a] += row_dot(onward, a, steps.drive[k])
            for i in range(Q.shape[1]):
                transform(onward, steps.Q[steps.move[k], i], Q[j, i], 1.0, scratch)
            product(onward, steps.F[steps.move[k]], scratch, 0.0, 1.0)
            copy(scratch, onward)


def _filtered(steps: Steps, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Return the filtered states, and each reading's innovation in standard deviations."""
    (count, m), n = steps.z.shape, Q.shape[1]
    vague = _VAGUE * (R.mean(axis=0).max() / np.abs(steps.H).max() ** 2 + Q.mean(axis=0).max())
    states, scores = np.zeros((count, n)), np.full((count, m), np.nan)
    memory = np.zeros(n + m), np.zeros((n + m, n + m)), np.empty((n, n))
    _filter(steps, Q, R, vague, states, scores, memory)
    return states, scores


@kernel
def _filter(
    steps: Steps, Q: Floats, R: Floats, vague: float, states: Floats, scores: Floats, memory: Any
) -> None:
    """`mean` and `joint` describe the state and then the readings, which are learned one by one."""
    (mean, joint, scratch), n, m = memory, states.shape[1], scores.shape[1]
    P, cross, S = joint[:n, :n], joint[:n, n:], joint[n:, n:]
    for k in range(len(steps.z)):
        z, move, variant = steps.z[k], steps.move[k], steps.variant[k]
        F, H = steps.F[move], steps.H[variant]
        if steps.restart[k] or k == 0:
            fill(P, 0.0)
            for a in range(n):
                mean[a], P[a, a] = 0.0, vague
        else:
            transform(F, P, P, 0.0, scratch)
            for a in range(n):
                mean[a] = steps.drive[k, a] + row_dot(F, a, states[k - 1])
                for b in range(a + 1):
                    P[a, b] = P[b, a] = P[a, b] + Q[move, a, b]
        product(P, H.T, cross, 0.0, 1.0)
        copy(R[variant], S)
        product(H, cross, S, 1.0, 1.0)
        for c in range(m):
            mean[n + c] = row_dot(H, c, mean[:n])
        for c in range(m - 1, -1, -1):
            if not np.isnan(z[c]) and S[c, c] > 0:
                scores[k, c] = _learn(mean, joint, n + c, z[c], S[c, c] > 1e3 * R[variant, c, c])
        for a in range(n):
            states[k, a] = mean[a]


@compiled
def _learn(mean: Floats, joint: Floats, last: int, value: float, whole: bool) -> float:
    """Condition the entries before `last` on its value, and return that value's score.

    Args:
        whole: take the reading however far off it is, as one must that fixes the state.
    """
    variance = joint[last, last]
    score = (value - mean[last]) / np.sqrt(variance)
    limited = min(max(score, -LIMIT), LIMIT)  # so that a spike does not decide
    for a in range(last):
        mean[a] += joint[a, last] * (score if whole else limited) / np.sqrt(variance)
        for b in range(a + 1):
            joint[a, b] = joint[b, a] = joint[b, a] - joint[a, last] * joint[b, last] / variance
    return limited
