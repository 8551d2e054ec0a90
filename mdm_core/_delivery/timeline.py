"""One stream's place in time and in its senders' numbering, and the samples that wait there."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from mdm_core._arrays import Fields
from mdm_core._delivery import sift
from mdm_core._delivery.arrivals import LABEL, LATE, NEW, Arrivals, check_batch, records
from mdm_core._delivery.clock import RECENT
from mdm_core._delivery.reorder import merge_channels, sort_in, without_spare_matrices
from mdm_core._errors import BatchError
from mdm_core._inputs.batch import Batch, Receipt
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan
from mdm_core._stored.fields import restored
from mdm_core._streaming.work import buffer_capacity

_COUNTS = frozenset(sift.STATE.names or ())


class Timeline:
    """Turns batches, as they arrive, into the samples to use, in order and with their intervals."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model, self.lateness = plan, plan.model, plan.spec.lateness
        model = plan.model
        self._motion = model.continuous, model.dt or 0.0, model.G.size > 0
        self.state = records(sift.STATE, sift.STATE.itemsize)
        self._waiting: Arrivals | None = None  # replaced, never changed, so a snapshot may share it

    def fields(self) -> Fields:
        if self._waiting is None:
            return {"state": self.state}
        samples = self._waiting.samples
        waiting = {"labels": self._waiting.labels, "z": samples.z, **samples.matrices}
        if samples.u.size:
            waiting["u"] = samples.u
        if samples.sigma is not None:
            waiting["sigma"] = samples.sigma
        return {"state": self.state, "waiting": waiting}

    def restore(self, stored: Fields) -> None:
        self.state = restored(stored["state"], sift.STATE)
        if "waiting" in stored:
            arrays = dict(stored["waiting"])
            labels, z = restored(arrays.pop("labels"), LABEL), arrays.pop("z")
            u, sigma = arrays.pop("u", z[:, :0]), arrays.pop("sigma", None)
            self._waiting = Arrivals(Samples(z, u, np.empty(len(z)), arrays, sigma), labels)

    def snapshot(self) -> tuple[bytes, Arrivals | None]:
        return self.state.tobytes(), self._waiting

    def roll_back(self, snapshot: tuple[bytes, Arrivals | None]) -> None:
        self.state, self._waiting = records(sift.STATE, snapshot[0]), snapshot[1]

    def __getitem__(self, count: str) -> Any:
        """A field of the state or of its position, by name."""
        state = self.state if count in _COUNTS else self.state["position"]
        return state[count].item()

    @property
    def waiting(self) -> int:
        return 0 if self._waiting is None else len(self._waiting)

    @property
    def capacity(self) -> int:
        return buffer_capacity(self._plan)

    @property
    def timed(self) -> bool:
        return self._waiting is not None or self["stamps"] > 0

    @property
    def last_time_ns(self) -> int | None:
        return self["last"] if self["stamps"] else None

    def typical_interval(self) -> float | None:
        """The model's period, else the median of the recent intervals, else 1 without stamps."""
        if self._model.dt is not None or not self.timed:
            return self._model.dt or 1.0
        count, ring = self["stamps"], self.state["position"]["recent"][0].tolist()
        stamps = [ring[k % RECENT] for k in range(max(count - RECENT, 0), count)]
        steps = sorted(b - a for a, b in pairwise(stamps) if b > a)
        return steps[(len(steps) - 1) // 2] / 1e9 if steps else None

    def mean_interval(self) -> float | None:
        """The same, but the mean over unbroken stretches: the sensor's period, even in bursts."""
        if self._model.dt is not None or self["periods"] < RECENT:
            return self.typical_interval()
        return float(self["covered"] / self["periods"] / 1e9)

    def check(self, batch: Batch) -> Arrivals:
        """Return a batch as arrays, or raise BatchError. Changes nothing."""
        arrivals = check_batch(batch, self._model)
        self.check_stamping(arrivals)
        if arrivals.samples.matrices:
            self._plan.check_own_matrices(arrivals.samples)
        return arrivals

    def check_stamping(self, batch: Arrivals) -> None:
        unscaled = self._model.continuous and self._model.dt is None
        if unscaled and len(batch) and batch.stamped != self.timed and self["samples"]:
            raise BatchError(
                f"t: earlier samples came {'with' if self.timed else 'without'} time stamps, and "
                "the model has no dt to relate the two. Send t always or never, or set model.dt."
            )

    def place(self, batch: Arrivals) -> tuple[list[Samples], Receipt]:
        """Return the samples to use now, and what became of the batch."""
        if not len(batch):
            return [], Receipt(0, 0, 0, self["samples"])
        if self.lateness is not None and batch.stamped:
            return self._reorder(batch, math.ceil(self.lateness * 1e9), self.capacity)
        due, samples = self.flush(), batch.samples
        receipt = Receipt(
            *sift.place(
                self.state, batch.labels, samples.z, samples.interval, self._motion, batch.stamped
            )
        )
        if unlabelled := len(batch) - len(batch.labels):
            sift.go_on(self.state, unlabelled)
            samples.interval[-unlabelled:] = samples.interval[-unlabelled - 1]
            receipt = Receipt(len(batch), 0, 0, self["samples"])
        if receipt.accepted:
            due.append(
                samples if receipt.accepted == len(batch) else samples[batch.verdicts == NEW]
            )
        return due, receipt

    def place_sorted(self, recording: Arrivals) -> list[Samples]:
        """Use all that one clock has stamped, in whatever order it is."""
        self._admit(recording, in_order=False)
        due, _ = self._settle(recording, sift.NOTHING_WAITS, 0, 0, len(recording))
        return due + self.flush()

    def flush(self) -> list[Samples]:
        """Return the samples that wait, and wait for nothing earlier from now on."""
        waiting, self._waiting = self._waiting, None
        return [] if waiting is None else [self._release(waiting[np.arange(len(waiting))])]

    def _reorder(
        self, batch: Arrivals, lateness_ns: int, capacity: int
    ) -> tuple[list[Samples], Receipt]:
        newest = sift.NOTHING_WAITS if self._waiting is None else self._waiting.t.item(-1)
        due, rest = list[Samples](), batch
        set_back, in_order = sift.sift(self.state, batch.labels, newest)
        if set_back >= 0:  # nothing more will come from the old clock
            self._admit(batch[:set_back], in_order=False)
            due = [*self.flush(), self._release(batch[np.array([set_back])])]
            rest = batch[set_back + 1 :]
            if len(rest) and sift.sift(self.state, rest.labels, sift.NOTHING_WAITS)[0] >= 0:
                rest.verdicts[(rest.verdicts == NEW) & (rest.t < self["last"])] = LATE
        self._admit(rest, in_order=in_order)
        released, receipt = self._settle(batch, newest, set_back, lateness_ns, capacity)
        return due + released, receipt

    def _admit(self, batch: Arrivals, *, in_order: bool) -> None:
        """Afterwards the buffer has arrays of its own, which may be changed."""
        both = batch if self._waiting is None else self._waiting.joined(batch, self._model)
        self._waiting = (both if in_order else sort_in(both, batch)) or None

    def _settle(
        self, batch: Arrivals, newest: int, set_back: int, lateness_ns: int, capacity: int
    ) -> tuple[list[Samples], Receipt]:
        """Count a batch that was admitted, and return the samples that have waited long enough."""
        waiting = self._waiting or batch[:0]
        receipt, due, apart = sift.settle(
            self.state,
            batch.labels,
            waiting.labels,
            waiting.samples.z,
            waiting.samples.interval,
            self._motion,
            (newest, set_back, lateness_ns, capacity),
        )
        if not due:
            return [], Receipt(*receipt)
        self._waiting = without_spare_matrices(waiting[due:], self._model)
        samples = waiting.samples[:due] if apart else merge_channels(waiting[:due])
        return [samples], Receipt(*receipt)

    def _release(self, arrivals: Arrivals) -> Samples:
        samples = arrivals.samples
        apart = sift.release(self.state, arrivals.labels, samples.z, samples.interval, self._motion)
        return samples if apart else merge_channels(arrivals)
