"""Test the scores against the inputs, which shows a wrong timing or a wrong G.

Both faults add to the scores a known response to the inputs, so each is a regression on it.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, chi_square, kron, weighted_total
from mdm_core._checks.mismatch.whiteness import check_whiteness
from mdm_core._checks.notices import Advice, listed
from mdm_core._gathered import Gathered
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended
from mdm_core._results import Notice
from mdm_core._sums.monitor.input_sums import LAGS
from mdm_core._sums.tally import Tally, Task
from mdm_core._sums.weights.design import design_near

_FEWEST_SCORES = 100
_SURE = NormalDist().inv_cdf(1 - 1e-4)  # standard deviations
_LEAST_SHARE = 0.005  # of the scores' variance, that a fault must explain to be worth a warning
_SETTLING = 400  # samples in which the filter's gain is taken to settle
# Under the right timing the other one's coefficient is 0, or up to ½ where the input is noisy.
_NOISY, _OTHER_TIMING = 0.5, 0.7
# An input's own noise shows in the scores too, and is no fault. It cannot be more than Q holds,
# within this margin. Unless E says where noise enters, it is not taken to be nearly all of u.
_MARGIN, _MOST_NOISE = 1.3, 0.6


class _Regression(NamedTuple):
    """One channel's scores, of variance 1, and the inputs from the next sample's backwards."""

    name: str
    scores: float  # their number
    persistence: float  # by which correlated scores make a chance finding larger
    cross: Floats  # (LAGS + 1, k), the covariance of the inputs with the score
    inputs: Floats  # (LAGS + 1, k, LAGS + 1, k), and with each other
    response: Floats  # (LAGS, k), of the score to a unit of input that the model missed
    most_noise: Floats  # (k,)

    def regress(self, shapes: Floats) -> tuple[Floats, Floats]:
        """Return the covariances of these sums of the inputs with the score, and their own."""
        flat = shapes.reshape(len(shapes), -1)
        return flat @ self.cross.ravel(), flat @ self.inputs.reshape(self.cross.size, -1) @ flat.T


def check_inputs(gathered: Gathered, alpha: Floats) -> Advice | None:
    """Return the advice on a fault, with a spec if that is the timing."""
    spec = gathered.plan.spec
    if (spec.thinning or 1) > 1 or not np.isfinite(alpha).all():
        return None
    channels = [one for tally in gathered.tallies for one in _regressions(gathered, tally, alpha)]
    after = spec.model.input_acts == "after"
    if any(_suits_other_timing(channels, after=after, smooth=smooth) for smooth in (True, False)):
        return _other_timing(spec)
    if names := [one.name for one in channels if _shows_wrong_gain(one)]:
        message = (
            f"The residues of {listed(names)} follow the input, so G looks wrong, and Q and R may "
            "be far too large. Check G's sign and units, the order of u's columns, input_acts "
            "and F. Where u is fed back from the readings, correlated noise can do the same."
        )
        return Advice(Notice("model_mismatch", message), None)
    return None


def _regressions(gathered: Gathered, tally: Tally, alpha: Floats) -> Iterator[_Regression]:
    sums, part = tally.monitor.inputs, tally.part
    if not sums or sums.products[:, 1, 1].max() < _FEWEST_SCORES:
        return
    interval = (part.model.continuous and gathered.evidence.period) or part.usual_interval
    alpha = alpha[part.parameters]
    moves = part.moves_over(interval)[0]
    G, Q = moves.G[0], weighted_total(alpha, moves.Q[0])
    k, to_inputs = G.shape[1], np.linalg.pinv(sums.from_drive @ G)
    to_inputs = kron(np.eye(LAGS + 1), to_inputs)
    responses = _responses(Task(part), alpha, G, interval)
    held_by_Q = np.where(G != 0, Q.diagonal()[:, None] / G**2, np.inf).min(axis=0)
    for c, lower in enumerate(sums.products):
        if (count := lower[1, 1]) < _FEWEST_SCORES:
            continue
        moments = (lower + np.tril(lower, -1).T) / count
        covariance = moments - np.outer(moments[1], moments[1])
        if not (covariance[0, 0] > 0 and np.isfinite(covariance).all()):
            continue
        cross = (to_inputs @ covariance[0, 2:]).reshape(-1, k) / covariance[0, 0] ** 0.5
        inputs = (to_inputs @ covariance[2:, 2:] @ to_inputs.T).reshape(-1, k, LAGS + 1, k)
        changes = (inputs[1, :, 1] - inputs[1, :, 2]).diagonal()  # white noise is no more
        most = _MARGIN * np.minimum(held_by_Q, changes)
        if gathered.plan.spec.model.E is None:
            squares = (to_inputs @ moments[2:, 2:] @ to_inputs.T).diagonal()[:k]
            most = np.minimum(most, _MOST_NOISE * squares)
        test = check_whiteness(tally.monitor.scores[c], gathered.plan.decay, 1, gathered.oldest)
        persistence = float(test.variances.max() / test.variances[0]) if test else 1.0
        name = part.model.channels[c]
        yield _Regression(name, count, persistence, cross, inputs, responses[c], most)


def _responses(task: Task, alpha: Floats, G: Floats, interval: float) -> Floats:
    """(m, LAGS, k): the scores after a push that the filter expected and the state did not get."""
    steps, design, found = task.part.blank(_SETTLING, interval), design_near(task, alpha), []
    for column in G.T:
        drive = np.zeros((_SETTLING, len(G)))
        drive[-LAGS] = column
        trace = Tally.empty(task).take(steps._replace(drive=drive), design, gated=False)
        found.append(-np.nan_to_num(trace.scores[-LAGS:]))
    return np.array(found).T


def _gain_shapes(channel: _Regression) -> Floats:
    """For each input, what too small a G leaves of it in the score."""
    k = channel.response.shape[1]
    return np.pad(channel.response, ((1, 0), (0, 0))) * np.eye(k)[:, None, :]


def _explained(cross: Floats, own: Floats) -> float:
    sizes = np.sqrt(np.maximum(own.diagonal(), 1e-300))  # so that units do not matter
    precision = np.linalg.pinv(own / np.outer(sizes, sizes), 1e-9)
    return float(cross / sizes @ precision @ (cross / sizes))


def _suits_other_timing(channels: list[_Regression], *, after: bool, smooth: bool) -> bool:
    """The earliest input that is kept has to stand for all before it.

    Args:
        smooth: take them to be equal to it. Otherwise its effect is left free.
    """
    product = square = by_gain = 0.0
    for one in channels:
        k, gain = one.response.shape[1], _gain_shapes(one)
        used = gain.sum(axis=0)
        timing = np.roll(used, -1 if after else 1, axis=0) - used
        timing[0] *= after  # what has rolled round
        timing[-1] = -timing[:-1].sum(axis=0)
        tail = np.eye(one.cross.size)[-k:] * (not smooth)
        cross, own = one.regress(np.vstack([timing.ravel(), gain.reshape(k, -1), tail]))
        to_tail = own[:-k, -k:] @ np.linalg.pinv(own[-k:, -k:])
        cross, own = cross[:-k] - to_tail @ cross[-k:], own[:-k, :-k] - to_tail @ own[-k:, :-k]
        product, square = product + one.scores * cross[0], square + one.scores * own[0, 0]
        by_gain += one.scores * _explained(cross[1:], own[1:, 1:])
    least = max(_OTHER_TIMING * square, _NOISY * square + _SURE * max(square, 0.0) ** 0.5)
    # A G of the wrong sign has much in common with the other timing, so the two compete.
    return bool(0 < least < product < square / _OTHER_TIMING**2 and product**2 / square > by_gain)


def _shows_wrong_gain(channel: _Regression) -> bool:
    """Only the inputs up to the score's own are used: with feedback, the next depends on it."""
    k = channel.response.shape[1]
    past = np.eye(channel.cross.size)[k:]
    cross, own = channel.regress(past)
    whole, weight = _explained(cross, own), np.linalg.pinv(own, 1e-12)
    for shape, most in zip(_gain_shapes(channel)[:, 1:], channel.most_noise, strict=True):
        effect = -shape.ravel()  # on the covariances, of a unit of noise in that input
        if (size := effect @ weight @ effect) > 0:
            cross = cross - effect * min(max(effect @ weight @ cross / size, 0.0), most)
    left, freedom = _explained(cross, own), LAGS * k
    limit = freedom * chi_square(_SURE, (2 / freedom) ** 0.5)
    # The response is that of a settled filter, so a part of the noise's effect may be left over.
    return left > max(_LEAST_SHARE, whole / 20, limit * channel.persistence / channel.scores)


def _other_timing(spec: Spec) -> Advice:
    after = spec.model.input_acts == "after"
    other, row = ("before", "its own") if after else ("after", "the next")
    message = (
        f"The readings respond to each input in {row} row, which is not what the spec says, so Q "
        f'and R may be several times too large. Set model.input_acts to "{other}". '
        "The estimate's suggestion is such a spec."
    )
    model = spec.to_dict()["model"] | {"input_acts": other}
    return Advice(Notice("model_mismatch", message), amended(spec, model=model))
