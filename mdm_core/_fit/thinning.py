"""Find a filter for readings whose errors last, by fitting every K-th of them.

The likelihood books a lasting error as process noise, and the filter then follows it and believes
itself. Readings K apart have independent errors, and K readings in a row are worth one of them. So
the filter gets the thinned fit's Q, K times its R, and all the readings.

K doubles for as long as the filter coasts well and is not needlessly modest. Of those filters, the
last is taken that coasts no worse than the user's own. That takes dynamics that can be trusted:
without an input, motion would pass for error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._checks.inputs import check_inputs
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.report import report, shapes_of, warnings_of
from mdm_core._estimate.table import Results
from mdm_core._fit.coasting import Performance
from mdm_core._fit.fitter import Fitter
from mdm_core._fit.ladder import Rung, ThinningLadder
from mdm_core._gathered import Gathered
from mdm_core._inputs.terms import amended, wander_of
from mdm_core._plain.matrices import filter_noise, nearest_alpha, noise_over
from mdm_core._plan import plan_for
from mdm_core._results import Comparison, Estimate, FilterNoise, Notice

_ILL_DETERMINED = 0.1  # a standard error, as a share of the value
_CLEARLY = 0.2  # the share of the coasting error by which other values refute a fit
_SURE = 4.0  # standard deviations
_ROUGHLY = 4.0  # the factor within which a filter's surprise tells how honest it is
_ALLOWED_FOR = "Thinning has allowed for this, which holds of a fit of every reading: "


class Thinned(NamedTuple):
    estimate: Estimate
    thinning: int
    q_weights: Floats  # of the parameters' matrices, in the filter's Q
    r_weights: Floats  # and in its R
    findings: tuple[str, ...]  # those of the estimate's that are about the filter


def thin(
    fitter: Fitter, gathered: Gathered, results: Results, own: Floats | None = None
) -> Thinned | None:
    """Return the thinned estimate, or None where the plain one should stand.

    Args:
        own: the user's values as α. Default: the spec's `current`.
    """
    if not _is_allowed(gathered, results):
        return None
    plain = results.lifted
    own = _current(gathered) if own is None else own
    sourced = gathered.head is not None and gathered.head.source is not None
    if not (results.mismatch or _lacks_R(results) or sourced or own is not None):
        return None
    fault = check_inputs(gathered, plain)
    if (fault and fault.spec) or not (ladder := ThinningLadder.of(fitter, gathered)):
        return None
    first = Rung(1, plain, results, ladder.course.performance(plain, plain))
    rival = None if own is None else ladder.course.performance(own, own)
    if not _has_failed(ladder, first, rival):
        return None
    rungs = ladder.climb(first)
    # Errors that last for K readings reach into the nearer horizons.
    unbeaten = [r for r in rungs if not (rival and r.performance.loses_to(rival, 2 * r.thinning))]
    if own is not None and rival and not unbeaten:
        # One factor on Q and R leaves the gain as it is.
        scale = 1.0 if 1 / _ROUGHLY <= rival.surprise <= _ROUGHLY else rival.surprise
        return _serve(fitter, gathered, results, rungs[-1], ladder.whole, (own, scale))
    chosen = unbeaten[-1]
    return None if chosen is first else _serve(fitter, gathered, results, chosen, ladder.whole)


def _is_allowed(gathered: Gathered, results: Results) -> bool:
    plan, model = gathered.plan, results.model
    if not model.known_inputs or plan.spec.thinning or wander_of(plan.spec) != "sensor":
        return False
    # In samples like these, from a Lineariser, u is the filter's corrections, not a measurement.
    linearised = gathered.head is not None and gathered.head.matrices.keys() >= {"F", "H"}
    if linearised and np.array_equal(model.G, np.eye(len(model.G))) and not plan.spec.wander:
        return False
    driven = all(tally.part.model.G.any() for tally in gathered.tallies)
    white = not (model.correlated_states or model.has_S or plan.window)
    return driven and white and results.table.status(gathered.timeline["samples"]) == "ready"


def _lacks_R(results: Results) -> bool:
    model, table = results.model, results.table
    vague = table.error > _ILL_DETERMINED * table.value
    return bool((vague & model.semidefinite & model.BR.any(axis=(1, 2))).any())


def _has_failed(ladder: ThinningLadder, plain: Rung, rival: Performance | None) -> bool:
    """Coasting cannot keep a right model at K = 1, so the plain fit must be shown to be wrong.

    Its innovations may look white all the same: where sources take turns, and where the
    likelihood has taken nearly all of R for process noise.
    """
    return bool(
        plain.results.mismatch
        or plain.performance.echo > _SURE
        or (rival and plain.performance.loses_to(rival, 0, _CLEARLY))
        or (_lacks_R(plain.results) and ladder.refutes(plain.alpha))
    )


def _current(gathered: Gathered) -> Floats | None:
    model, current, dt = gathered.plan.model, gathered.plan.spec.current, gathered.interval()
    if not current or (model.continuous and not dt):
        return None
    units = noise_over(model, dt) if model.continuous else model.on_states
    if not np.isfinite(units).all():
        return None
    return nearest_alpha(model, units, model.on_readings, current.Q, current.R)


def _serve(
    fitter: Fitter,
    gathered: Gathered,
    plain: Results,
    rung: Rung,
    whole: bool,
    own: tuple[Floats, float] | None = None,
) -> Thinned:
    """Report the rung's numbers, with the warnings that all the readings gave.

    Args:
        whole: whether the rung was fitted to the whole record, with nothing forgotten.
        own: the user's α and a factor on it, if the filter is to have that.
    """
    spec, K, dt = gathered.plan.spec, rung.thinning, gathered.interval()
    pinned = amended(spec, thinning=K)
    plan = plan_for(amended(pinned, current=None) if own else pinned)
    results = rung.results if whole else from_recursion(fitter.converge(plan, rung.alpha))
    q, r = (own[1] * own[0],) * 2 if own else (rung.alpha, K * rung.alpha)
    with_q, with_r = (filter_noise(results.model, weights, dt) for weights in (q, r))

    warned, suggestion = warnings_of(gathered, plain, has_filter=False)
    thinned = report(replace(gathered, plan=plan), replace(results, pinned=pinned, mismatch=None))
    warnings = {one.code: one for one in thinned.warnings}
    for one in warned:
        if one.code == "model_mismatch":
            cured = K > 1 and not results.mismatch and not check_inputs(gathered, rung.alpha)
            warnings[one.code] = (
                Notice(one.code, _ALLOWED_FOR + one.message, "note") if cured else one
            )
    findings = tuple(_findings(K, own and own[1]))
    source = [f"The parameters come from one reading in {K}."] * (K > 1)
    estimate = replace(
        thinned,
        filter=with_q and with_r and FilterNoise(Q=with_q["Q"], R=with_r["R"]),
        warnings=tuple(warnings.values()),
        findings=(*findings, *source, *thinned.findings),
        suggestion=suggestion.to_dict() if suggestion else None,
        shapes=shapes_of(gathered, plain)[0],
    )
    if own and spec.current:
        comparison = Comparison(error_ratio=1.0, claimed_over_real=1 / own[1])
        estimate = replace(estimate, comparison=comparison)
    return Thinned(estimate, K, q, r, findings)


def _findings(thinning: int, scale: float | None) -> Iterator[str]:
    """`scale` is the factor on the user's values, if they were kept."""
    if thinning > 1:
        yield (
            f"The readings' errors last: {thinning} readings in a row of one source are worth "
            "about one. If their slow variation is real motion, set thinning to 1."
        )
    if scale:
        scaled = f" Both are multiplied by {scale:.2g}, for an honest covariance." * (scale != 1)
        yield f"Your own Q and R predict far ahead better than any fit: `filter` has them.{scaled}"
    else:
        yield (
            "`filter` is for all the readings. By thinning, it has the Q that one reading in "
            f"{thinning} gives, and {thinning} times that R."
        )
