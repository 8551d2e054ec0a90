"""Error bars for a fit, and upper bounds for the terms that it leaves out."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._terms.problem import Fit, Problem
from mdm_core._terms.results import Value
from mdm_core._terms.shapes import SHORTEST_TIME, STEPS

Z_95 = 1.959964
TIME = "time"  # stands for the time constant among the kinds of noise
_STEEPEST = 0.9  # growth of the error with the amount; that of χ² with 3.5 degrees of freedom


class Errors(NamedTuple):
    """Per sample, on the problem's scale."""

    values: dict[str, Value]  # by kind
    covariance: Floats  # in that order


def errors_of(problem: Problem, fit: Fit, wanted: list[str], kurtosis: float) -> Errors:
    """Return the fit's own amounts, then those of the wanted kinds that it lacks."""
    kinds, amounts = list(fit.amounts), np.array(list(fit.amounts.values()))
    columns = [problem.column(kind, fit.time) for kind in kinds]
    linear = _Linear(problem, fit)
    raw = amounts + linear.step(np.array(columns)[None])[0]
    size = fit.amounts.get("correlated", 0.0)
    if timed := size > 0 and problem.time is None:
        longer, shorter = (problem.column("correlated", fit.time * k) for k in (1.01, 1 / 1.01))
        columns.append(size * (longer - shorter) / (2 * np.log(1.01)))
        kinds, amounts, raw = [*kinds, TIME], np.append(amounts, 0.0), np.append(raw, 0.0)
    own = np.array(columns)
    covariance = linear.covariance(own[None])[0]
    # Heavy tails make the whole curve less sure, and leave its shape alone.
    heavy = max(kurtosis, -1.2) / max(problem.curve.count[0], 20) * np.outer(amounts, amounts)
    widen = np.sqrt(np.maximum(1 + heavy.diagonal() / covariance.diagonal(), 0.4))
    covariance = covariance + heavy if kurtosis > 0 else covariance * np.outer(widen, widen)
    stack, each = np.broadcast_to(own, (len(own), *own.shape)), np.arange(len(own))
    values = dict(zip(kinds, linear.values(stack, each, amounts, raw, widen), strict=True))
    if timed:
        values[TIME] = _time(problem, fit.time, float(covariance[-1, -1] ** 0.5))
        scale = np.append(np.ones(len(own) - 1), fit.time)
        covariance = covariance * np.outer(scale, scale)
    absent = _absent(problem, linear, own, [kind for kind in wanted if kind not in values])
    whole = np.diag([value.std_error**2 for value in (values | absent).values()])
    whole[: len(own), : len(own)] = covariance
    return Errors(values | absent, whole)


def _time(problem: Problem, time: float, error: float) -> Value:
    """The error is of its logarithm."""
    longest = SHORTEST_TIME * 2 ** (len(problem.table()) / STEPS)
    reach = np.exp(min(Z_95 * error * (1 + error / 2), 50))
    interval = float(time / reach), float(min(time * reach, max(longest, 2 * time)))
    return Value(time, time, time * error, interval)


def _absent(problem: Problem, linear: "_Linear", own: Floats, kinds: list[str]) -> dict[str, Value]:
    """Add each kind alone to the fit. Correlated noise gets its worst time constant in view."""
    trials = [(kind, problem.time or 0.0) for kind in kinds if kind != TIME]
    if "correlated" in kinds and problem.time is None:
        trials.remove(("correlated", 0.0))
        times = problem.m[-linear.kept :][1:-3:2].tolist() or [2.0]
        trials += [("correlated", time) for time in times]
    values: dict[str, Value] = {}
    if trials:
        stack = np.array([[*own, problem.column(kind, time)] for kind, time in trials])
        last, raw = np.full(len(trials), len(own)), linear.step(stack)[:, -1]
        found = linear.values(stack, last, np.zeros(len(raw)), raw, np.ones(len(raw)))
        for (kind, _), value in zip(trials, found, strict=True):
            if kind not in values or value.interval[1] > values[kind].interval[1]:
                values[kind] = value
    if TIME in kinds:
        longest = float(problem.m[-1]) * (problem.curve.order + 1)
        values[TIME] = Value(0.0, 0.0, longest / Z_95, (0.0, longest))
    return values


class _Linear:
    """Weighted least squares about a fit, for B sets of P columns at once."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.kept = kept = problem.kept(fit.filtered)
        self._whitener = problem.target(fit.slack).whitener[:kept, :kept][:, ::-1].T
        self._fitted = np.where(fit.fitted > 0, fit.fitted, problem.curve.variance + 1e-12)[-kept:]

        target = problem.target(fit.slack)
        root = np.cbrt(problem.curve.variance[-kept:] / self._fitted)
        residue = 3 * (root - target.centre[:kept][::-1]) @ self._whitener
        self._score = (
            root * (self._whitener @ residue) - target.chance[:kept][::-1] / 3
        ) / self._fitted

    def covariance(self, columns: Floats, fitted: Floats | None = None) -> Floats:
        rows = self._whitened(columns, self._fitted if fitted is None else fitted[:, None])
        gram = rows @ rows.swapaxes(1, 2)
        size = np.sqrt(np.einsum("bii->bi", gram)) + 1e-150
        size = size[:, :, None] * size[:, None, :]
        # The ridge turns columns that cannot be told apart into a huge error, not a failure.
        return np.linalg.inv(gram / size + 1e-11 * np.eye(gram.shape[1])) / size

    def step(self, columns: Floats) -> Floats:
        """Where the amounts would go from the fit's, if they could be negative."""
        pull = columns[..., -self.kept :] @ self._score
        return np.einsum("bij,bj->bi", self.covariance(columns), pull)

    def values(
        self, columns: Floats, which: np.ndarray, value: Floats, raw: Floats, widen: Floats
    ) -> list[Value]:
        """Put an interval round one amount of each set.

        A variance's error grows with the variance, so the interval is that of a shifted χ² whose
        error grows as fast. That rate is measured between the estimate and the interval's end.
        """
        sets = np.arange(len(which))
        own = self.covariance(columns)[sets, which]
        error = np.sqrt(own[sets, which])
        # How the curve moves when this amount does and the others make up for it.
        along = np.einsum("bp,bpj->bj", own, columns[..., -self.kept :]) / error[:, None] ** 2
        above = Z_95 * error
        for _ in range(2):
            moved = np.maximum(self._fitted + above[:, None] * along, 0.5 * self._fitted)
            there = np.sqrt(self.covariance(columns, moved)[sets, which, which])
            slope = np.clip((there - error) / above, 1e-6, _STEEPEST)
            above = error / slope * ((1 - slope**2 / 9 - Z_95 * slope / 3) ** -3 - 1)
        below = error / slope * (1 - (1 - slope**2 / 9 + Z_95 * slope / 3) ** -3)
        low = np.clip(raw - widen * below, 0, np.maximum(value, 0))
        high = np.maximum(np.maximum(raw, 0) + widen * above, value)
        rows = np.array([value, raw, widen * error, low, high]).T.tolist()
        return [Value(a, b, c, (d, e)) for a, b, c, d, e in rows]

    def _whitened(self, curves: Floats, fitted: Floats) -> Floats:
        return curves[..., -self.kept :] / fitted @ self._whitener
