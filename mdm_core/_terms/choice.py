"""Choosing terms: the set with the least deviance plus a price for each parameter."""

from collections.abc import Collection
from functools import cache
from itertools import product
from typing import NamedTuple

from mdm_core._inputs.catalogue import PARAMETER_PRICE, VARIANCES
from mdm_core._terms.problem import Fit, Problem
from mdm_core._terms.results import base_kinds, kinds_of

# Real sensors miss every model by a few per cent at short times, where the data is so plentiful
# that χ² is huge. So each octave is allowed the least of these relative errors that a model needs.
SLACKS = (0.0, 0.03, 0.1, 0.3, 1.0)
GOOD = 0.1  # the most slack of a fit that is called good

_OCTAVE_PRICE = 4.0  # of leaving an octave to the sensor's filter
_DISGUISE_PRICE = 30.0  # of calling a filter correlated noise
_DEPTHS = range(1, 6)  # octaves that a filter may own
_UNSEEN = 4.0  # a gain too small to give a named correlated term a time constant


class Choice(NamedTuple):
    fit: Fit
    terms: tuple[str, ...]
    score: float
    fits: bool  # whether any set that was tried does


class _Candidate(NamedTuple):
    price: float
    terms: tuple[str, ...] = ()
    filtered: int | None = None


def choose(problem: Problem, preset: str) -> Choice:
    """The best set of terms, at the least slack at which any fits."""
    weigh(problem, _kinds(preset, VARIANCES))
    over_white = problem.curve.variance[:2] / problem.column("white")[:2]
    smooth = bool(over_white[0] < over_white[-1])  # as the readings are behind any filter
    for slack in SLACKS:
        richest = (_richest(problem, preset, slack, depth) for depth in (None, 1)[: 1 + smooth])
        if slack < SLACKS[-1] and not any(fit.fits or fit.freedom < 1 for fit in richest):
            continue
        if (choice := best_set(problem, preset, slack, low_pass=smooth)).fits:
            break
    # Many free octaves can stand in for anything brief, so prefer a good fit that frees none.
    if (choice.fit.filtered or 0) > 2 and slack <= GOOD:
        whole = best_set(problem, preset, GOOD, low_pass=False)
        if whole.fit.fits and "correlated" in whole.terms and not _is_disguised(problem, whole.fit):
            return whole
    return choice


def weigh(problem: Problem, kinds: list[str]) -> None:
    """Set the problem's weights from a first rough fit."""
    problem.weigh_like(problem.fit(kinds, SLACKS[1]))


def best_set(problem: Problem, preset: str, slack: float, *, low_pass: bool) -> Choice:
    """No set does better than the richest of its family, which rules most out unfitted."""
    best, fits = None, False
    for price, terms, filtered in _candidates(problem.time is not None, low_pass):
        if best and (price - 2 >= best.score or not _has_room(problem, preset, terms, filtered)):
            continue  # a deviance is hardly ever below −2
        if best and price + _richest(problem, preset, slack, filtered).deviance >= best.score:
            continue
        fit = problem.fit(_kinds(preset, terms), slack, filtered)
        if filtered and not _shows_filter(problem, fit):
            continue
        score = fit.deviance + price + _DISGUISE_PRICE * _is_disguised(problem, fit)
        fits |= fit.fits
        if best is None or score < best.score:
            best = Choice(fit, terms, score, False)
    assert best
    return best._replace(fits=fits)


def _richest(problem: Problem, preset: str, slack: float, filtered: int | None) -> Fit:
    depth = filtered and min(_DEPTHS[-1], int(problem.curve.octave[-1]))
    return problem.fit(_kinds(preset, VARIANCES), slack, depth)


def fit_named(problem: Problem, preset: str, terms: Collection[str]) -> Fit:
    """Fit these terms, at the least slack at which they do."""
    kinds = _kinds(preset, terms)
    depths: list[int | None] = [None]
    if "low_pass" in terms:
        depths = [0, *(depth for depth in _DEPTHS if _has_room(problem, preset, terms, depth))]
    weigh(problem, kinds)
    for slack in SLACKS:
        fits = [problem.fit(kinds, slack, depth) for depth in depths]
        if any(fit.fits for fit in fits):
            break
    fit = min(fits, key=lambda fit: fit.deviance + _OCTAVE_PRICE * (fit.filtered or 0))
    if fit.filtered:  # one octave more, since what χ² overlooks of the filter would still bias r
        fit = fits[min(fit.filtered + 1, len(fits) - 1)]
    if "correlated" in kinds and problem.time is None:
        others = [kind for kind in kinds if kind != "correlated"]
        if (without := problem.fit(others, slack, fit.filtered)).deviance < fit.deviance + _UNSEEN:
            fit, kinds = without, others
    problem.weigh_like(fit)
    return problem.fit(kinds, slack, fit.filtered)


def _kinds(preset: str, terms: Collection[str]) -> list[str]:
    wanted = (*base_kinds(preset), *terms)
    return [kind for name, kind in kinds_of(preset).items() if name in wanted]


@cache
def _candidates(time_known: bool, low_pass: bool) -> list[_Candidate]:
    """Every set of terms, the cheapest first."""
    none = _Candidate(0.0)
    correlated = [none, _Candidate(2 * PARAMETER_PRICE, ("correlated",))]
    if time_known:
        correlated = [_Candidate(0.0, ("correlated",))]
    flicker = [none, _Candidate(PARAMETER_PRICE, ("flicker",))]
    brief = [none, _Candidate(PARAMETER_PRICE, ("quantization",))]
    if low_pass:
        brief += [
            _Candidate(PARAMETER_PRICE + _OCTAVE_PRICE * j, ("low_pass",), j) for j in _DEPTHS
        ]
    sets = [
        _Candidate(a.price + b.price + c.price, a.terms + b.terms + c.terms, c.filtered)
        for a, b, c in product(correlated, flicker, brief)
    ]
    return sorted(sets, key=lambda candidate: candidate.price)


def _has_room(problem: Problem, preset: str, terms: Collection[str], filtered: int | None) -> bool:
    """Whether there are more octaves than parameters."""
    count = len(_kinds(preset, terms)) + len(problem.cycles) + (filtered is not None)
    return problem.kept(filtered) > count + ("correlated" in terms and problem.time is None)


def _shows_filter(problem: Problem, fit: Fit) -> bool:
    """A filter lowers the first octave, and leaves white noise in plain view beyond its memory.

    Without this test, leaving octaves out would also swallow slow correlated noise.
    """
    first = len(problem.m) - problem.kept(fit.filtered)
    white = fit.amounts["white"] * problem.column("white")
    tail = abs(fit.amounts["quantization"]) * problem.column("quantization")[first]
    in_view = white[first] > max(0.5 * fit.fitted[first], 2 * tail)
    return bool(in_view and problem.curve.variance[0] < white[0])


def _is_disguised(problem: Problem, fit: Fit) -> bool:
    """Brief correlated noise with no white noise beside it is white noise behind a filter."""
    brief = problem.time is None and fit.time < 3
    return brief and fit.amounts.get("correlated", 0.0) > 4 * fit.amounts["white"]
