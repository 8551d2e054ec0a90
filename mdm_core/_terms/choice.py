"""Choosing terms: the set with the least χ² plus a price for each parameter."""

from collections.abc import Collection
from itertools import product
from typing import NamedTuple

import numpy as np

from mdm_core._terms.problem import Fit, Problem, base_kinds
from mdm_core._terms.results import kinds_of

# Real sensors miss every model by a few per cent at short times, where the data is so plentiful
# that χ² is huge. So each octave is allowed the least of these relative errors that some model needs.
SLACKS = (0.0, 0.03, 0.1, 0.3, 1.0)
_PRICE = 7.0  # of a parameter; chance gains that much in under 1% of records
_OCTAVE_PRICE = 4.0  # of leaving an octave to the sensor's filter
_MOST_FILTERED = 5
_FILTER_LIKE_PRICE = 30.0
_UNSEEN = 4.0  # a gain in χ² too small to give a named correlated term a time constant


class Choice(NamedTuple):
    fit: Fit
    terms: tuple[str, ...]
    score: float
    fits: bool  # whether any set that was tried does


def choose(problem: Problem, preset: str) -> Choice:
    """The best set of terms, at the least slack at which any fits."""
    weigh(problem, preset, ("correlated", "flicker", "quantization"))
    for slack in SLACKS:
        if (choice := best_set(problem, preset, slack, low_pass=True)).fits:
            break
    return choice


def weigh(problem: Problem, preset: str, terms: Collection[str]) -> None:
    """Set the problem's weights from a first rough fit."""
    problem.weigh_like(problem.fit(_kinds(preset, terms), SLACKS[1]))


def best_set(problem: Problem, preset: str, slack: float, *, low_pass: bool) -> Choice:
    best, fits = None, False
    for price, terms, filtered in _candidates(problem, low_pass):
        if best and price - 2 >= best.score:
            break
        if best and not _has_room(problem, preset, terms, filtered):
            continue
        fit = problem.fit(_kinds(preset, terms), slack, filtered)
        if filtered and not _shows_filter(problem, fit):
            continue
        score = fit.deviance + price + _FILTER_LIKE_PRICE * _is_filter_like(problem, fit)
        fits |= fit.fits
        if best is None or score < best.score:
            best = Choice(fit, terms, score, False)
    assert best
    return best._replace(fits=fits)


def fit_named(problem: Problem, preset: str, terms: Collection[str]) -> Fit:
    """Fit these terms, at the least slack at which they do."""
    kinds = _kinds(preset, terms)
    depths: list[int | None] = [None]
    if "low_pass" in terms:
        more = range(1, _MOST_FILTERED + 1)
        depths = [0, *(depth for depth in more if _has_room(problem, preset, terms, depth))]
    weigh(problem, preset, terms)
    for slack in SLACKS:
        fits = [problem.fit(kinds, slack, depth) for depth in depths]
        if any(fit.fits for fit in fits):
            break
    fit = min(fits, key=lambda fit: fit.deviance + _OCTAVE_PRICE * (fit.filtered or 0))
    if "correlated" in kinds and problem.time is None:
        without = problem.fit([kind for kind in kinds if kind != "correlated"], slack, fit.filtered)
        if without.deviance < fit.deviance + _UNSEEN:
            return without
    if fit.filtered is not None:  # one octave more, since χ² overlooks a bias of a few errors
        deeper = min(fit.filtered + 1, max(depth or 0 for depth in depths))
        if (safer := fits[deeper]).fits and fit.filtered:
            return safer
    return fit


def _kinds(preset: str, terms: Collection[str]) -> list[str]:
    return base_kinds(preset) + [kind for name, kind in kinds_of(preset).items() if name in terms]


def _candidates(
    problem: Problem, low_pass: bool
) -> list[tuple[float, tuple[str, ...], int | None]]:
    """Each set's price, terms and filtered octaves, the cheapest first."""
    known = problem.time is not None
    correlated = [(0.0, ("correlated",))] if known else [(0.0, ()), (2 * _PRICE, ("correlated",))]
    flicker = [(0.0, ()), (_PRICE, ("flicker",))]
    short: list[tuple[float, tuple[str, ...], int | None]]
    short = [(0.0, (), None), (_PRICE, ("quantization",), None)]
    for depth in range(1, _MOST_FILTERED + 1) if low_pass else ():
        short.append((_PRICE + _OCTAVE_PRICE * depth, ("low_pass",), depth))
    sets = [
        (a[0] + b[0] + c[0], a[1] + b[1] + c[1], c[2])
        for a, b, c in product(correlated, flicker, short)
    ]
    return sorted(sets, key=lambda entry: entry[0])


def _has_room(problem: Problem, preset: str, terms: Collection[str], filtered: int | None) -> bool:
    """Whether there are more octaves than parameters."""
    count = len(_kinds(preset, terms)) + len(problem.cycles) + (filtered is not None)
    return problem.kept(filtered) > count + ("correlated" in terms and problem.time is None)


def _shows_filter(problem: Problem, fit: Fit) -> bool:
    """A filter lowers the first octave, and leaves white noise in plain view beyond its memory.

    Without this test, leaving octaves out would also swallow slow correlated noise, and cycles.
    """
    first = len(problem.m) - problem.kept(fit.filtered)
    white = fit.amounts["white"] * problem.column("white")
    tail = abs(fit.amounts["quantization"]) * problem.column("quantization")[first]
    in_view = white[first] > max(0.5 * fit.fitted[first], 2 * tail)
    return bool(in_view and problem.curve.variance[0] < white[0])


def _is_filter_like(problem: Problem, fit: Fit) -> bool:
    """Brief correlated noise with no white noise beside it is white noise behind a filter."""
    brief = problem.time is None and fit.time < 3
    return brief and fit.amounts.get("correlated", 0.0) > 4 * fit.amounts["white"]


def missed_octaves(problem: Problem, fit: Fit) -> np.ndarray:
    """Those whose variance is further from the fit than chance and a good fit's slack allow."""
    ratio = problem.curve.variance / np.where(fit.fitted > 0, fit.fitted, np.nan)
    error = np.sqrt(problem.covariance.diagonal() + SLACKS[2] ** 2)
    distance = np.nan_to_num(3 * np.abs(np.cbrt(ratio) - 1) / error, nan=1e6)
    distance[: len(ratio) - problem.kept(fit.filtered)] = 0
    return np.flatnonzero(distance >= min(2.5, distance.max()))
