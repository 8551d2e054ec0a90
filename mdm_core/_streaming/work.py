"""The limit on the work of one batch, in nominal seconds. Every server refuses the same batches."""

import time
from collections.abc import Callable

import numpy as np

from mdm_core._arrays import overflow_allowed, rounded
from mdm_core._delivery.cost import SampleCost, sample_cost
from mdm_core._errors import CancelledError, TooMuchWork
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._sums.weights.one_pass import WARM_UP

_WARM_UP_PASSES, _WARM_UP_SECONDS = 8, 0.01
_SETTLING_PER_STATE = 50  # samples until the gains stand still again
# No smaller batch would avoid the work that earlier ones left waiting, so it counts only so far.
_MOST_OWED = 1.0
_SMALL_BATCH = 64  # never stopped by the clock, so that a sender can always get on


@overflow_allowed
def _total(plan: Plan, cost: SampleCost, samples: Samples) -> float:
    count, interval = len(samples), samples.interval
    if not samples.plain:
        return count * sum(cost)
    changes = int(np.count_nonzero(interval[1:] != interval[:-1]))
    gaps = changes + int(np.count_nonzero(np.isnan(samples.z)))
    settling = _SETTLING_PER_STATE * len(plan.model.F) + (plan.window or 0)
    if plan.window and changes:  # an interval off the grid is in every window that spans it
        periods = interval / np.sort(interval)[(count - 1) // 2]
        off_grid = np.abs(periods - np.rint(periods)) > 1e-9
        changes = plan.window * (changes if plan.model.G.size else int(np.count_nonzero(off_grid)))
    unsteady, irregular = min(count, (1 + gaps) * settling), min(count, changes)
    return float(count * cost.steady + unsteady * cost.unsteady + irregular * cost.irregular)


def check_work(
    plan: Plan, samples: Samples, *, sent: int, earlier: int, whole: bool, limit: float
) -> None:
    """Raise TooMuchWork if taking `samples` in would cost more than `limit`.

    Args:
        sent: the size of the batch. Any further samples had been waiting.
        earlier: how many samples the stream has taken in before.
        whole: whether the model's parts are solved as one.
    """
    cost = sample_cost(plan, whole=whole)
    total = _total(plan, cost, samples)
    own = total * min(sent / len(samples), 1.0)
    owed = total - own
    if earlier < WARM_UP <= earlier + len(samples):
        owed += _WARM_UP_SECONDS + _WARM_UP_PASSES * WARM_UP * (cost.steady + cost.unsteady)
    work = own + min(owed, _MOST_OWED)
    if work > limit:
        room = max(limit - _MOST_OWED, limit / 2)
        raise _too_much(sent, f"about {rounded(work, 2):,g}", limit, room / sum(cost))


def watchdog(
    cancelled: Callable[[], object] | None, limit: float | None = None, sent: int = 0
) -> Callable[[], None]:
    """Return the check for the checkpoints of one call.

    The cost is told in advance as if the gains settle. On some data they never do, so a batch
    that has used several times its limit in processor time is refused then.
    """
    allowed = np.inf if limit is None or sent <= _SMALL_BATCH else 4 * limit + 10
    start = time.thread_time()

    def check() -> None:
        if cancelled and cancelled():
            raise CancelledError("The work was cancelled, and none of it was kept.")
        if limit is not None and time.thread_time() - start > allowed:
            raise _too_much(sent, f"over {allowed:.0f}", limit, max(sent / 100, _SMALL_BATCH))

    return check


def _too_much(sent: int, seconds: str, limit: float, size: float) -> TooMuchWork:
    size = max(min(int(size), sent - 1), 1)
    grain = 10 ** max(len(str(size)) - 2, 0)
    return TooMuchWork(
        f"z: these {sent} samples would take {seconds} s with this model, and the limit for one "
        f"batch is {limit:g} s. Send at most {size // grain * grain} samples at a time."
    )
