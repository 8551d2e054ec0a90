"""Fit a nonlinear model: filter, fit the linearised record, and repeat with the new Q and R."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, overflow_allowed
from mdm_core._checks.notices import listed
from mdm_core._errors import SpecError
from mdm_core._estimate.recursion import from_recursion
from mdm_core._estimate.report import report
from mdm_core._fit.entry import fit
from mdm_core._fit.fitter import Fitter
from mdm_core._fit.thinning import thin
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, named_means
from mdm_core._nonlinear import arguments
from mdm_core._nonlinear.ekf import Ekf, Start, progress_bar
from mdm_core._nonlinear.functions import Function, Functions
from mdm_core._nonlinear.lineariser import Lineariser, overshoot
from mdm_core._plain.matrices import assemble, nearest_alpha
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate, FilterNoise, Mean, Notice

# The first round tunes the filter, the second finds its start, and the third has both.
_MIN_ROUNDS, _MAX_ROUNDS = 3, 12
_SETTLED = 0.25  # standard errors between two rounds; the next change would be far smaller
_DETUNED, _SENSITIVE = 3.0, 1.0  # a factor on Q, and the standard errors that it may cost


@overflow_allowed
def fit_nonlinear(
    f: Function,
    h: Function,
    z: Any,
    *,
    x0: Any,
    Q: Any,
    R: Any,
    u: Any = None,
    context: Any = None,
    source: Any = None,
    input_acts: Literal["before", "after"] = "before",
    noise_on: Literal["state", "input"] = "state",
    angles: Sequence[int | str] | None = None,
    angle_unit: Literal["rad", "deg"] = "rad",
    channels: Sequence[str] | None = None,
    P0: Any = 1.0,
    F: Function | None = None,
    H: Function | None = None,
    E: Function | None = None,
    progress: bool = True,
    **fields: Any,
) -> Estimate:
    """Estimate Q and R in x ← f(x, u) + w and z = h(x) + v: by default their diagonals, Q first.

    The estimate's Q and `filter["Q"]` have the shape of the guess.

    Args:
        z: one row per sample, with NaN for a missing reading, so that sensors may take turns.
        x0, P0: the state before the first sample, and its covariance. Both may be rough.
        Q, R: the present values, each a matrix, its diagonal or one number. Where the readings'
            errors last, they compete with the fitted ones.
        u: one row per sample. Without it, f is given None.
        context: one row per sample, such as a landmark's position. h is then h(x, row).
        source: one label per sample for what it saw. Errors last within a source.
        input_acts: whether a row's u leads into that row, or into the next.
        noise_on: with "input", Q is the noise of u, as in odometry.
        angles: the channels that wrap round, by position or by their name in `channels`.
        F, H: the Jacobians of f and h, with the same arguments. Default: numerical.
        E: how the noise enters the state, x ← f(x, u) + E(x, u) w, in place of `noise_on`.
        progress: whether long work shows a bar on standard error.
        fields: of a spec, such as noise, terms, thinning, outliers and half_life.
    """
    arguments.check_fields(fields)
    x0, z = arguments.read_state(x0), arguments.read_rows(z, "z", missing=True)
    z, u = z.reshape(len(z), -1), arguments.read_inputs(u, len(z), input_acts)
    Q = arguments.read_process_noise(Q, noise_on, x0, u, shaped=E is not None)
    R = arguments.read_covariance(R, "R", z.shape[1], "column of z")
    if not R.diagonal().all():
        raise SpecError("R: has a variance of 0, on which no filter can run. Guess one above 0.")
    start = Start(x0, arguments.read_covariance(P0, "P0", len(x0), "entry of x0"))
    context = None if context is None else arguments.read_context(context, len(z))
    source = None if source is None else arguments.read_source(source, z)
    sizes, given = (len(x0), len(Q), len(R)), {"f": f, "h": h, "F": F, "H": H, "E": E}
    functions = Functions(given, u, context, sizes, noise_on_input=noise_on == "input")

    present = arguments.read_current(fields.pop("current", None), Q, R)
    spec, biased = _linear_spec(sizes, fields | {"channels": channels}, noise_on)
    white = amended(spec, terms=named_means(spec), correlation_time=None)
    full_turn = plan_for(amended(white, angles=angles, angle_unit=angle_unit)).model.full_turn
    plan = plan_for(white)
    with progress_bar(len(z), shown=progress) as bar:
        ekf = Ekf(functions, z, full_turn, bar)
        own = nearest_alpha(plan.model, plan.model.BQ, plan.model.BR, *present)
        rounds = _Rounds(ekf, plan, source, own, functions.has_measured_input(*start))
        last, warnings = rounds.settle(start, Q, R)

    estimate = last.estimate
    if white.to_dict() != spec.to_dict():  # the filter has no states for coloured noise
        estimate = fit(amended(spec, thinning=1), **last.samples, source=source)
        estimate = replace(estimate, findings=(*estimate.findings, *last.findings))
    if spec.noise:  # as JSON, for `pinned`
        fields["noise"] = spec.to_dict()["noise"]
    return _in_own_terms(estimate, last, warnings, fields, biased=biased)


def _linear_spec(
    sizes: tuple[int, int, int], fields: dict[str, Any], noise_on: str
) -> tuple[Spec, bool]:
    """Return the spec of the linearised record, and whether its drift stands for a bias in u."""
    given = {name: value for name, value in fields.items() if value is not None}
    spec = Spec.parse(Lineariser(*sizes).spec() | {"wander": "sensor"} | given)
    if not isinstance(spec.terms, list) or "input_bias" not in spec.terms:
        return spec, False
    if noise_on != "input" or "drift" in spec.terms:
        raise SpecError(
            'terms: here input_bias needs noise_on="input", and no drift beside it. '
            'Otherwise use "drift", which is the mean of the process noise.'
        )
    return amended(spec, terms=[t.replace("input_bias", "drift") for t in spec.terms]), True


class _Round(NamedTuple):
    samples: dict[str, Any]  # the linearised record
    estimate: Estimate
    plain: Floats  # the α of a fit that chose no thinning
    weights: Floats  # of the parameters' matrices, in the filter
    noise: FilterNoise
    thinning: int | None = None  # if it was chosen here
    findings: tuple[str, ...] = ()  # on that choice


@dataclass(frozen=True)
class _Rounds:
    ekf: Ekf
    plan: Plan
    source: Any
    own: Floats  # the user's values, as α
    may_thin: bool

    def settle(self, start: Start, Q: Floats, R: Floats) -> tuple[_Round, list[Notice]]:
        """Return the last round, and what is to be said against it."""
        model, last = self.plan.model, None
        process = model.BQ.any(axis=(1, 2)) & model.semidefinite.all()
        for done in range(1, _MAX_ROUNDS + 1):
            samples, smoothed = self.ekf.run(start, Q, R, tuned=done > 1, label=f"round {done}")
            this = self._fit(samples, last, may_thin=self.may_thin)
            moving: list[str] = self._moving(this, last) if last else []
            # Thinned values are rough, so only a start that was wrong is worth another round.
            enough = done >= _MIN_ROUNDS or (this.thinning and not start.is_refuted_by(smoothed))
            if last and enough and not moving:
                break
            Q, R = this.noise["Q"], this.noise["R"]
            if last and not (this.thinning or last.thinning):
                factors = np.where(process, overshoot(this.estimate, last.estimate), 1.0)
                Q = assemble(this.weights * factors, model.BQ)
            start, last = start.moved_to(smoothed) if last else start, this
        else:
            return this, [_not_settled(moving or [one.name for one in model.parameters])]
        if this.thinning:
            return this, []
        # Where the linearisation holds, the answer does not depend on the filter's tuning.
        samples, _ = self.ekf.run(start, _DETUNED * Q, R, tuned=True, label="check")
        other = self._fit(samples, this, may_thin=False).estimate
        return this, _too_nonlinear(_differing(this.estimate, other, _SENSITIVE))

    def _fit(self, samples: dict[str, Any], last: _Round | None, *, may_thin: bool) -> _Round:
        """The likelihood may have several maxima, so start from the values that are in use."""
        model, before = self.plan.model, last.plain if last else self.own
        fitter = Fitter(lambda: [Batch(**samples, source=self.source)])
        results = from_recursion(gathered := fitter.converge(self.plan, before))
        alpha = results.lifted
        alpha = np.where(np.isnan(alpha) | (model.semidefinite & (alpha == 0)), before, alpha)
        thinned = thin(fitter, gathered, results, self.own) if may_thin else None
        q, r = thinned[2:4] if thinned else (alpha, (self.plan.spec.thinning or 1) * alpha)
        noise = FilterNoise(Q=assemble(q, model.BQ), R=assemble(r, model.BR))
        weights = np.where(model.BR.any(axis=(1, 2)), r, q)
        if not thinned:
            return _Round(samples, report(gathered, results), alpha, weights, noise)
        estimate, thinning, _, _, findings = thinned
        return _Round(samples, estimate, alpha, weights, noise, thinning, findings)

    def _moving(self, this: _Round, last: _Round) -> list[str]:
        if not this.thinning:
            return _differing(this.estimate, last.estimate, _SETTLED)
        # A thinned fit need only have come from a filter that it does not refute.
        model = self.plan.model
        factors = np.where(model.BR.any(axis=(1, 2)), this.thinning, 1)
        low, high = Lineariser.tolerated(this.estimate, this.weights, factors)
        refuted = model.semidefinite & ((last.weights < low) | (last.weights > high))
        return [model.parameters[i].name for i in np.flatnonzero(refuted)]


def _differing(estimate: Estimate, other: Estimate, std_errors: float) -> list[str]:
    return [
        own.name
        for own, its in zip(estimate.parameters, other.parameters, strict=True)
        if own.value is not None
        and abs(own.value - (its.value or 0.0)) > std_errors * (own.std_error or 0.0)
    ]


def _in_own_terms(
    estimate: Estimate,
    last: _Round,
    warnings: list[Notice],
    fields: dict[str, Any],
    *,
    biased: bool,
) -> Estimate:
    """Take out what belongs to the linearised record, whose spec the caller never sees."""
    chosen = {
        name: value
        for name, value in (estimate.pinned or {}).items()
        if name in ("terms", "correlation_time") and fields.get(name) in (None, "auto")
    } | ({"thinning": last.thinning} if last.thinning else {})
    settled = not any(one.code == "not_settled" for one in warnings)
    return replace(
        estimate,
        status=estimate.status if settled or estimate.status != "ready" else "unidentifiable",
        warnings=(*warnings, *(_reworded(one, last) for one in estimate.warnings)),
        filter=last.estimate.filter and last.noise,
        means=tuple(map(_as_bias, estimate.means)) if biased else estimate.means,
        suggestion=None,
        pinned=fields | chosen if chosen else None,
    )


def _as_bias(mean: Mean) -> Mean:
    """The input that is sent is the true one plus its bias, so the noise's mean is the opposite."""
    if not mean.name.startswith("drift"):
        return mean
    value = None if mean.value is None else -mean.value
    interval = mean.interval and (-mean.interval[1], -mean.interval[0])
    return Mean(mean.name.replace("drift", "input_bias", 1), value, mean.std_error, interval)


def _reworded(notice: Notice, last: _Round) -> Notice:
    """The usual advice on a mismatch rests on the spec's matrices, which are mere shapes here."""
    if notice.code != "model_mismatch":
        return notice
    effect = "The values may be far off, and the intervals are too narrow."
    if (last.thinning or 1) > 1:
        effect = "`filter` allows for that by thinning, but a better model would gain more."
    message = (
        f"The model leaves errors that are not white. {effect} Check f, h and `angles`, or add a "
        'state for what they lack, such as an acceleration. terms=["offset"] finds offsets of the '
        'sensors, and terms=["drift"] a steady push.'
    )
    return replace(notice, message=message)


def _not_settled(names: list[str]) -> Notice:
    return Notice(
        "not_settled",
        f"After {_MAX_ROUNDS} rounds of filtering and fitting, {listed(names)} still changed from "
        "round to round, so do not trust the values or their intervals. The filter loses track. "
        "Check f, h, x0 and `angles`, or use a record with more frequent readings.",
    )


def _too_nonlinear(names: list[str]) -> list[Notice]:
    message = (
        f"The estimate of {listed(names)} depends on the filter that linearised the model, so the "
        "values may lie far outside their intervals. f or h curves too much within the filter's "
        "own error. Measure the least certain state, such as a heading, or measure more often."
    )
    return [Notice("too_nonlinear", message)] if names else []
