"""`run_filter`: from a spec and a record to the states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, overflow_allowed
from mdm_core._delivery.arrivals import Arrivals
from mdm_core._errors import BatchError, MdmError
from mdm_core._exports.source import Source
from mdm_core._filtering.forward import JUMP, REJECTED
from mdm_core._filtering.passes import Smoother
from mdm_core._filtering.subsystem import split_system
from mdm_core._filtering.system import System, covariance, filter_of, fitted_system, given_system
from mdm_core._fit.entry import fit_batches
from mdm_core._fit.record import Record
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.catalogue import MOTIONS, PRESETS
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import amended, named_means
from mdm_core._plan import Plan, plan_for
from mdm_core._results import Estimate


@dataclass(frozen=True, eq=False)
class Filtered:
    """Each array has one row for each row of z.

    Where the readings say nothing of a state, its standard deviation is infinite, and its value
    is just one of those that fit them. A row that `fit` would find no place for is NaN.
    """

    states: tuple[str, ...]
    channels: tuple[str, ...]
    sample: Ints  # each row's place in the order in which they were filtered, or −1
    # A column for each state.
    filtered: Floats  # from the readings up to the row
    filtered_std: Floats
    smoothed: Floats  # from all readings
    smoothed_std: Floats
    # A column for each channel.
    readings: Floats  # as the filter takes them: angles unwrapped, and coordinates Cartesian
    predicted: Floats  # each reading, from the rows before it
    predicted_std: Floats  # its noise included
    filtered_signal: Floats  # what the channel would read without noise
    filtered_signal_std: Floats
    smoothed_signal: Floats
    smoothed_signal_std: Floats
    rejected: Bools  # readings that were left out
    jumps: Bools  # the first reading after each
    estimate: Estimate | None  # unless the caller gave Q and R


@overflow_allowed
def run_filter(
    spec: Spec | dict[str, Any],
    z: Any,
    *,
    Q: Any = None,
    R: Any = None,
    estimate: Estimate | None = None,
    on_progress: Callable[[int], object] | None = None,
    **batch: Any,
) -> Filtered:
    """Filter and smooth a record held in memory; the other keywords are a batch's fields.

    Spikes and bursts are left out and jumps are followed at once, which takes a look at the
    readings that follow. With `"outliers": "keep"` it is a plain Kalman filter.

    Args:
        Q, R: shaped like an estimate's `filter`. What is not given comes from a fit, and with
            neither the filter also uses the fit's coloured noise and S. Where the fit gives no
            filter, they are the spec's `current`.
        estimate: a fit of this spec to use, in place of a new one.
        on_progress: called with a number of samples, each time that a pass is so much further.
    """
    spec, record = Spec.parse(spec), Batch(z, **batch)
    if estimate is None and (Q is None or R is None):
        estimate, _ = fit_batches(spec, lambda: [record])
    elif estimate is not None:
        _check_fits(spec, estimate)
    if estimate is not None and estimate.filter is None and spec.current:
        Q, R = (spec.current.Q if Q is None else Q), (spec.current.R if R is None else R)
    plan = _white_plan(spec, _preset(spec, estimate, Q, R))
    placed = _placed(plan, record)
    if estimate is not None and Q is None and R is None:
        system = fitted_system(spec, estimate, placed.samples)
    else:
        if estimate is not None and (Q is None or R is None):
            fitted = filter_of(estimate)
            Q, R = (fitted[0] if Q is None else Q), (fitted[1] if R is None else R)
        Q, R = covariance(Q, "Q", plan.model.states), covariance(R, "R", plan.model.channels)
        system = given_system(plan.model, Q, R, placed.dt, placed.samples)
    return _run(system, placed, Smoother(on_progress or int), estimate, robust=plan.reject)


def _check_fits(spec: Spec, estimate: Any) -> None:
    if not isinstance(estimate, Estimate):
        raise MdmError("estimate: give what `fit` returned, or Estimate.from_dict of its JSON.")
    states = Source.of(spec, estimate).model.states
    if estimate.filter and len(estimate.filter["Q"]) != len(states):
        raise MdmError(f"estimate: is not for the states {', '.join(states)}. Give its own spec.")


def _preset(spec: Spec, estimate: Estimate | None, Q: Any, R: Any) -> str | None:
    """The one that "auto" has chosen, or else the one that has as many states as Q."""
    if spec.model.preset != "auto":
        return None
    if estimate is not None and Q is None:
        return estimate.preset if estimate.preset in MOTIONS else MOTIONS[0]
    order = (len(Q) if hasattr(Q, "__len__") else 1) / spec.axes
    return next((name for name in MOTIONS if PRESETS[name].order == order), MOTIONS[0])


def _white_plan(spec: Spec, preset: str | None) -> Plan:
    """Of the spec with its means and cycles, which reads every reading and estimates nothing."""
    unused = dict.fromkeys(["correlation_time", "thinning", "current", "half_life", "window"])
    return plan_for(amended(spec, preset=preset, terms=named_means(spec), moments=False, **unused))


class _Placed(NamedTuple):
    samples: Samples
    raw: Floats  # (rows, m), the readings as they were given
    sample_of: Ints  # (rows,), −1 for a row that has no place
    dt: float | None  # the interval that an estimate's Q is for


def _placed(plan: Plan, batch: Batch) -> _Placed:
    """The rows as samples, just as `fit` places them, and the way back to the rows."""
    record = Record(plan, lambda: [batch], keep_samples=True, numbered=True)
    given = record.timeline.check(batch)
    if not len(given):
        raise BatchError("z: has no samples. Give one row for each.")
    samples = record.stretch(len(given))
    sample_of = np.full(len(given), -1)
    sample_of[samples.row] = np.arange(len(samples))
    if given.stamped and len(samples) < len(given):
        _share_by_stamp(sample_of, given)
    return _Placed(samples, given.samples.z, sample_of, record.timeline.typical_interval())


def _share_by_stamp(sample_of: Ints, given: Arrivals) -> None:
    """A row that repeats a stamp, or adds channels to it, gets that stamp's sample."""
    keys = np.c_[given.t, np.zeros_like(given.t) if given.track is None else given.track]
    stamp = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    of_stamp = np.full(len(stamp), -1)
    np.maximum.at(of_stamp, stamp, sample_of)
    np.copyto(sample_of, of_stamp[stamp], where=sample_of < 0)


def _run(
    system: System, placed: _Placed, passes: Smoother, estimate: Estimate | None, *, robust: bool
) -> Filtered:
    model, (count, m) = system.model, placed.samples.z.shape
    # Filtered and smoothed, then mean and standard deviation.
    states, signal = np.empty((2, 2, count, len(model.states))), np.empty((2, 2, count, m))
    predicted, marks = np.empty((2, count, m)), np.empty((count, m), np.uint8)
    judged = passes.between_jumps if system.pays_for_jumps else passes.robust
    for part in split_system(system, placed.samples):
        forward = judged(part) if robust and len(part.channels) else passes.plain(part)
        marks[:, part.channels] = forward.marks
        predicted[:, :, part.channels] = forward.predicted.swapaxes(0, 1)
        for rows, out in passes.backward(forward):
            # Before the first good reading any value would do, but zero may be far from them all.
            blind = np.isinf(out[:, 0, 1]).all(axis=1)
            out[blind, 0, 0] = out[blind, 1, 0]
            own = np.split(np.moveaxis(out, 0, 2), [len(part.states)], axis=3)
            states[:, :, rows, part.states], signal[:, :, rows, part.channels] = own

    in_order = np.array_equal(placed.sample_of, np.arange(count))

    def by_row(values: Any, none: Any = np.nan) -> Any:
        if in_order:
            return values
        return np.where(placed.sample_of[:, None] < 0, none, values[placed.sample_of])

    readings, given = by_row(placed.samples.z), ~np.isnan(placed.raw)
    return Filtered(
        states=model.states,
        channels=model.channels,
        sample=placed.sample_of,
        filtered=by_row(states[0, 0]),
        filtered_std=by_row(states[0, 1]),
        smoothed=by_row(states[1, 0]),
        smoothed_std=by_row(states[1, 1]),
        readings=np.where(given, readings, np.nan),
        predicted=by_row(predicted[0]),
        predicted_std=by_row(predicted[1]),
        filtered_signal=by_row(signal[0, 0]),
        filtered_signal_std=by_row(signal[0, 1]),
        smoothed_signal=by_row(signal[1, 0]),
        smoothed_signal_std=by_row(signal[1, 1]),
        rejected=given & (by_row(marks & REJECTED != 0, False) | np.isnan(readings)),
        jumps=given & by_row(marks & JUMP != 0, False),
        estimate=estimate,
    )
