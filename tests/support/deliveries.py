"""Records cut into batches, and what becomes of them."""

import numpy as np

from mdm_core import Batch
from tests.support.records import level


def cut(size, *, seq=None, sender=None, **columns):
    """Batches of `size` rows, numbered from `seq`."""
    columns = {name: column for name, column in columns.items() if column is not None}
    return [
        Batch(
            **{name: column[first : first + size] for name, column in columns.items()},
            seq=None if seq is None else seq + first,
            sender=sender,
        )
        for first in range(0, len(columns["z"]), size)
    ]


def send(estimator, batches):
    """Return the accepted, duplicate and rejected samples, after checking that they add up."""
    total, before = np.zeros(3, int), estimator.samples
    for batch in batches:
        receipt = estimator.apply(batch)
        counts = receipt.accepted, receipt.duplicates, receipt.rejected
        assert sum(counts) == len(batch.z)
        total += counts
    assert estimator.samples == before + total[0]
    return tuple(total.tolist())


def dropped(estimator):
    """The message of `samples_dropped`."""
    return estimator.dropped().message


def pair(count):
    return np.column_stack([level(count, seed=1), level(count, r=4.0, seed=2)])


def one_channel(z, channel):
    return np.where(np.arange(z.shape[1]) == channel, z, np.nan)
