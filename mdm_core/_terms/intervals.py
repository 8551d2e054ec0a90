"""Error bars for a fit, and upper bounds for the terms that it leaves out."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Z_95, Floats, Ints, chi_square
from mdm_core._terms.problem import Fit, Problem, whitener_of
from mdm_core._terms.results import Value
from mdm_core._terms.scatter import relative_covariance
from mdm_core._terms.shapes import power_of, time_at

TIME = "time"  # stands for the time constant among the kinds of noise
_STEEPEST = 0.8  # growth of the error with the amount; that of χ² with 3 degrees of freedom
_STRETCH = 0.2  # of the upper quantile with that growth; set by simulation


class Errors(NamedTuple):
    """Per sample, on the problem's scale."""

    values: dict[str, Value]  # by kind
    covariance: Floats  # in that order


def covariance_of(problem: Problem, fit: Fit) -> Floats:
    """Of the fit's amounts, and last of the logarithm of its time constant if it found one."""
    return _Linear(problem, fit).covariance(_jacobian(problem, fit)[None])[0]


def errors_of(problem: Problem, fit: Fit, wanted: list[str], kurtosis: float) -> Errors:
    """Return the fit's own amounts, then those of the wanted kinds that it lacks."""
    linear, own, count = _Linear(problem, fit), _jacobian(problem, fit), len(fit.amounts)
    amounts = np.array(list(fit.amounts.values()))
    raw = amounts + linear.step(own[None, :count])[0]
    covariance = linear.covariance(own[None])[0]
    # Heavy tails make the whole curve less sure, and leave its shape alone.
    tails = max(kurtosis, 0.0) / max(problem.curve.residues[0], 20) * np.outer(amounts, amounts)
    widen = np.sqrt(1 + tails.diagonal() / covariance.diagonal()[:count])
    covariance[:count, :count] += tails
    sets, kinds = np.broadcast_to(own, (count, *own.shape)), list(fit.amounts)
    found = linear.values(sets, np.arange(count), kinds, amounts, raw, widen)
    values = dict(zip(kinds, found, strict=True))
    if len(own) > count:
        values[TIME] = _time(problem, fit.time, float(covariance[-1, -1] ** 0.5))
        covariance[-1] *= fit.time
        covariance[:, -1] *= fit.time
    absent = [kind for kind in dict.fromkeys(wanted) if kind not in values]
    values |= _absent(problem, linear, own, absent)
    whole = np.diag([value.std_error**2 for value in values.values()])
    whole[: len(own), : len(own)] = covariance
    return Errors(values, whole)


def _jacobian(problem: Problem, fit: Fit) -> Floats:
    columns = [problem.column(kind, fit.time) for kind in fit.amounts]
    if (size := fit.amounts.get("correlated", 0.0)) > 0 and problem.time is None:
        longer = problem.column("correlated", fit.time * 1.001)
        columns.append(size * (longer - columns[-1]) / np.log(1.001))
    return np.array(columns)


def _time(problem: Problem, time: float, error: float) -> Value:
    """The error is that of its logarithm. The interval ends where the search does."""
    reach = np.exp(min(Z_95 * error * (1 + error / 2), 50))
    shortest, longest = time_at(0) / 2, 2 * time_at(len(problem.table()))
    interval = float(max(time / reach, shortest)), float(min(time * reach, longest))
    return Value(time, time, time * error, interval)


def _absent(problem: Problem, linear: "_Linear", own: Floats, kinds: list[str]) -> dict[str, Value]:
    """Add each kind alone to the fit. Correlated noise gets its worst time constant in view."""
    times = [problem.time] if problem.time else problem.m[-linear.kept :][1:-3:2].tolist() or [2.0]
    trials = [(kind, 0.0) for kind in kinds if kind not in ("correlated", TIME)]
    trials += [("correlated", time) for time in times if "correlated" in kinds]
    values: dict[str, Value] = {}
    if trials:
        sets = np.array([[*own, problem.column(kind, time)] for kind, time in trials])
        tried, zeros = [kind for kind, _ in trials], np.zeros(len(trials))
        last, raw = np.full(len(trials), len(own)), linear.step(sets)[:, -1]
        found = linear.values(sets, last, tried, zeros, raw, zeros + 1)
        for kind, value in zip(tried, found, strict=True):
            if kind not in values or value.interval[1] > values[kind].interval[1]:
                values[kind] = value
    if TIME in kinds:
        longest = float(problem.m[-1]) * (problem.curve.order + 1)
        values[TIME] = Value(0.0, 0.0, longest / Z_95, (0.0, longest))
    return values


class _Linear:
    """Weighted least squares about a fit, for B sets of P columns at once: (B, P, J)."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self._problem, self._fit = problem, fit
        self.kept = kept = problem.kept(fit.filtered)
        target, variance = problem.target(fit.slack), problem.curve.variance[-kept:]
        self._whitener = self._in_order(target.whitener)
        self._fitted = np.where(fit.fitted[-kept:] > 0, fit.fitted[-kept:], variance + 1e-12)
        root = np.cbrt(variance / self._fitted)
        residue = 3 * (root - target.centre[:kept][::-1]) @ self._whitener
        pull = root * (self._whitener @ residue) - target.chance[:kept][::-1] / 3
        self._score = pull / self._fitted

    def covariance(self, sets: Floats) -> Floats:
        return _inverse_gram(sets[..., -self.kept :] / self._fitted @ self._whitener)

    def step(self, sets: Floats) -> Floats:
        """Where the amounts would go from the fit's, if they could be negative."""
        pull = sets[..., -self.kept :] @ self._score
        return np.einsum("bij,bj->bi", self.covariance(sets), pull)

    def values(
        self, sets: Floats, which: Ints, kinds: list[str], value: Floats, raw: Floats, widen: Floats
    ) -> list[Value]:
        """Put an interval round one amount of each set.

        A variance's error grows with the variance, so the interval is that of a shifted χ² whose
        error grows as fast. That rate is measured between the estimate and the interval's end.
        """
        each, columns = np.arange(len(which)), sets[..., -self.kept :]
        own = self.covariance(sets)[each, which]
        error = np.sqrt(own[each, which])
        # How the curve moves when this amount does, and the others make up for it.
        along = np.einsum("bp,bpj->bj", own, columns) / error[:, None] ** 2
        above, whiteners = Z_95 * error, np.array([self._whitener] * len(which))
        for attempt in range(3):
            for b in each if attempt == 1 else ():
                if power_of(kinds[b]) and error[b] > 0.3 * value[b]:
                    whiteners[b] = self._whitener_with(kinds[b], value[b] + above[b])
            moved = np.maximum(self._fitted + above[:, None] * along, 0.5 * self._fitted)
            there = _inverse_gram(columns / moved[:, None] @ whiteners)[each, which, which]
            slope = np.clip((np.sqrt(there) - error) / above, 1e-6, _STEEPEST)
            quantile = Z_95 * (1 + _STRETCH * slope)
            above = error / slope * (1 / chi_square(-quantile, slope) - 1)
        below = error / slope * (1 - 1 / chi_square(Z_95, slope))
        low = np.clip(raw - widen * below, 0, np.maximum(value, 0))
        high = np.maximum(np.maximum(raw, 0) + widen * above, value)
        rows = np.array([value, raw, widen * error, low, high]).T.tolist()
        return [Value(a, b, c, (d, e)) for a, b, c, d, e in rows]

    def _whitener_with(self, kind: str, amount: float) -> Floats:
        """Octaves that a walk rules scatter together, so a barely seen walk is less sure still."""
        fit = self._fit
        covariance = relative_covariance(
            self._problem.curve, fit.amounts | {kind: amount}, fit.time
        )
        return self._in_order(whitener_of(covariance, fit.slack))

    def _in_order(self, whitener: Floats) -> Floats:
        """The solver's whitener, for row vectors that run from the shortest kept octave."""
        return whitener[: self.kept, : self.kept][:, ::-1].T


def _inverse_gram(rows: Floats) -> Floats:
    gram = rows @ rows.swapaxes(1, 2)
    size = np.sqrt(np.einsum("bii->bi", gram)) + 1e-150
    size = size[:, :, None] * size[:, None, :]
    # The ridge turns columns that cannot be told apart into a huge error, not a failure.
    return np.linalg.inv(gram / size + 1e-11 * np.eye(gram.shape[1])) / size
