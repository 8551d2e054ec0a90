"""`"half_life": "auto"`: after an alarm, forget what the sums say of the parameter that changed.

The first samples of a steep rise do not show whose it is. So every parameter whose tests are
well on their way is forgotten, and gets its past back once later samples agree with it.
"""

import numpy as np

from mdm_core._arrays import Bools, Copyable, Fields, Floats, Ints, copied
from mdm_core._sums.least_squares import TINY, Design, Sums, new_sums, solve
from mdm_core._sums.unbounded.detectors import SHIFTS, Detectors

# A false alarm costs the whole past, so the limit is the logarithm of that past's length plus
# this margin.
_MARGIN, _LEAST_PAST = 5.0, 500
_YOUNG = 100  # samples; the limit is higher while the α that is tested is itself in doubt
_HEAVIEST_TAILS = 10.0  # g's scatter over the Gaussian one, at most, as taken from a warm-up
_SUSPECT = 0.5  # of its limit
_VERDICT_AFTER = 200  # samples
_AGREEMENT = 3.0  # standard errors
_CANCELLED = 1e-9  # of a parameter's information


class Changes(Copyable):
    """One part's detectors, and what it has set aside after an alarm."""

    def __init__(self, known: Floats) -> None:
        self._known = known
        self.detectors = Detectors.zeros(len(known), len(SHIFTS))
        self._suspected_at: Ints = np.zeros(len(known), np.int64)  # 0 unless a verdict is due
        self._past = new_sums(len(known))  # from before the first alarm
        self._changed_before = self._suspected_at.copy()  # likewise

    @property
    def in_doubt(self) -> bool:
        """Whether the noise has changed, and it is not yet known in which parameter."""
        return bool(self._suspected_at.any())

    def fields(self) -> Fields:
        return {
            "detectors": self.detectors.fields(),
            "suspected_at": self._suspected_at,
            "changed_before": self._changed_before,
            "past": self._past._asdict(),
        }

    def prepare(self, sums: Sums, old: Design, new: Design, count: int, changed_at: Ints) -> None:
        """Set the tests for the new weights that follow sample `count`."""
        d = self.detectors
        if not d.limit.any():
            d.keep(sums)
            tails = sums.scatter.diagonal() / (2 * sums.gram.diagonal() + TINY)
            d.scattered[:], d.expected[:] = np.clip(tails, 1, _HEAVIEST_TAILS), 1.0
        limit = np.log(np.maximum(count - changed_at, _LEAST_PAST)) + _MARGIN
        d.limit[:] = np.isnan(self._known) * limit * (1 + _YOUNG / count)
        # J goes as 1/α⁰², so a test's totals would rest on the few samples with the least weights.
        before, after = np.abs(sums.gram) @ old.level, np.abs(sums.gram) @ new.level
        d.restart((before > 2 * after) | (after > 2 * before))

    def forget_changed(self, sums: Sums, design: Design, count: int, changed_at: Ints) -> int:
        """Answer an alarm at sample `count`. Return how many samples the change has lasted."""
        d = self.detectors
        suspects, tests = self._suspects(design)
        samples = d.samples[np.arange(len(tests)), tests]
        past = new_sums(len(tests))._replace(
            gram=d.gram, moment=d.moment, scatter=d.scatter, level=d.level
        )
        if not self._suspected_at.any():
            self._past, self._changed_before[:] = copied(past), changed_at
            if suspects.sum() == 1:
                changed_at[suspects] = count + 1 - samples[suspects]
        self._suspected_at[suspects] = count + 1 - samples[suspects]
        for total in (sums.gram, sums.moment, sums.scatter, sums.level):
            total[:] = 0.0
        _add(sums, past, _without(past.gram, suspects))
        for i in np.flatnonzero(suspects).tolist():
            _add_recent(sums, past.gram, i, d.own[i, tests[i]], d.information[i, tests[i]], design)
        lasted = int(samples[suspects].min())
        sums.counts[1:] = lasted  # so that the error bars allow for how few samples are left
        d.restart(slice(None))
        d.keep(sums)
        return lasted

    def _suspects(self, design: Design) -> tuple[Bools, Ints]:
        """Return who may have changed, and for each the test that tells best since when."""
        d = self.detectors
        limits = d.limit * np.maximum(d.scattered / d.expected, 1)
        shares = d.ratio / np.where(limits > 0, limits, np.inf)[:, None]
        first, test = np.unravel_index(shares.argmax(), shares.shape)
        if SHIFTS[test] < 0:  # a fall shows too slowly to be mistaken
            return np.arange(len(limits)) == first, shares.argmax(axis=1)
        # A steep rise drives all tests alike, and a slow one may have had a head start by chance.
        excess = d.own - d.information * design.centre[:, None]
        running = (SHIFTS > 0) & (d.information > 0)
        scores = np.where(running, excess / np.sqrt(d.information + TINY), -np.inf)
        return (shares * running).max(axis=1) > _SUSPECT, scores.argmax(axis=1)

    def judge(self, sums: Sums, age: int, changed_at: Ints) -> None:
        """Give back their past to the suspects that still agree with it, `age` after the alarm."""
        if age < _VERDICT_AFTER or not self.in_doubt:
            return
        suspects, past = self._suspected_at > 0, self._past
        now, then = (solve(each.gram, each.moment, self._known) for each in (sums, past))
        variance = (now.sandwich(sums.scatter) + then.sandwich(past.scatter)).diagonal()
        distance = suspects * np.abs(now.raw - then.raw) / np.sqrt(np.abs(variance) + TINY)
        changed = suspects & (distance >= min(_AGREEMENT, distance.max()))
        _add(sums, past, _without(past.gram, changed) - _without(past.gram, suspects))
        self.detectors.keep(sums)
        changed_at[:] = np.where(changed, self._suspected_at, self._changed_before)
        self._suspected_at[:] = 0


def _without(gram: Floats, forgotten: Bools) -> Floats:
    """Return the combinations of the equations J α = b in which these parameters do not appear."""
    rows = np.eye(len(gram))
    for i in np.flatnonzero(forgotten):
        left = rows @ gram @ rows.T
        if left[i, i] > TINY:
            rows -= np.outer(left[i] / left[i, i], rows[i])
        # What is left of a parameter that was confounded with this one is only round-off.
        rows[(rows @ gram @ rows.T).diagonal() <= _CANCELLED * gram.diagonal()] = 0.0
    return rows


def _add(sums: Sums, past: Sums, rows: Floats) -> None:
    """Add those combinations of the past's equations."""
    gram = rows @ past.gram @ rows.T
    sums.gram[:] += gram
    sums.moment[:] += rows @ past.moment
    sums.scatter[:] += rows @ past.scatter @ rows.T
    sums.level[:] += gram.diagonal() * past.level / (past.gram.diagonal() + TINY)


def _add_recent(
    sums: Sums, gram: Floats, i: int, own: float, information: float, design: Design
) -> None:
    """Add equation i over the samples since the change, from what a test has kept of them."""
    # Its shape is the past's, so that it identifies nothing that the model cannot.
    row = gram[i] / gram[i, i] if gram[i, i] > TINY else np.eye(len(gram))[i]
    recent, excess = information * np.outer(row, row), own - information * design.centre[i]
    rise = max(1 + excess / information / (np.abs(row) @ design.level), 1.0)
    sums.gram[:] += recent
    sums.moment[:] += recent @ design.centre + excess * row
    sums.scatter[:] += 2 * rise**2 * recent
    sums.level[:] += recent.diagonal() * design.level
