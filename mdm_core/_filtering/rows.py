"""A batch's rows as samples, placed just as `fit` places them, and the way back to the rows."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._delivery.arrivals import Arrivals
from mdm_core._errors import BatchError
from mdm_core._fit.record import Record
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.samples import Samples, join_samples
from mdm_core._plan import Plan


class Placed(NamedTuple):
    samples: Samples
    raw: Floats  # (rows, m), the readings as they were given
    sample_of: Ints  # (rows,), −1 for a row that has no place
    dt: float | None  # the interval that an estimate's Q is for


def place(plan: Plan, batch: Batch) -> Placed:
    record = Record(plan, lambda: [batch], keep_samples=True, numbered=True)
    given = record.timeline.check(batch)
    if not len(given):
        raise BatchError("z: has no samples. Give one row for each.")
    samples = reduce(lambda a, b: join_samples(a, b, plan.model), record.read())
    sample_of = np.full(len(given), -1)
    sample_of[samples.row] = np.arange(len(samples))
    if given.stamped and len(samples) < len(given):
        _share_by_stamp(sample_of, given)
    return Placed(samples, given.samples.z, sample_of, record.timeline.typical_interval())


def _share_by_stamp(sample_of: Ints, given: Arrivals) -> None:
    """A row that repeats a stamp, or adds channels to it, gets that stamp's sample."""
    keys = np.c_[given.t, np.zeros_like(given.t) if given.track is None else given.track]
    stamp = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    of_stamp = np.full(len(stamp), -1)
    np.maximum.at(of_stamp, stamp, sample_of)
    np.copyto(sample_of, of_stamp[stamp], where=sample_of < 0)
