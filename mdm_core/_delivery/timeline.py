"""One stream's place in time and in its senders' numbering, and the samples that wait there."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from mdm_core._arrays import Fields, copied, records, restored
from mdm_core._delivery import sift
from mdm_core._delivery.arrivals import (
    DUPLICATE,
    LABEL,
    LATE,
    MAX_SEQ,
    NEW,
    Arrivals,
    check_batch,
    joined,
)
from mdm_core._delivery.clock import RECENT
from mdm_core._delivery.cost import buffer_capacity
from mdm_core._delivery.reorder import merge_channels, sort_in, without_spare_matrices
from mdm_core._delivery.tracks import Tracks
from mdm_core._errors import BatchError
from mdm_core._inputs.batch import Batch, Receipt
from mdm_core._inputs.samples import Samples
from mdm_core._plan import Plan

_COUNTS = frozenset(sift.STATE.names or ())
_TOTALS = ("samples", "duplicates", "late", "mistaken", "dropped")
_EVEN = (False, 0.0, False)  # the pace of a model that takes one step for each number
_Snapshot = tuple[bytes, Arrivals | None, Tracks | None, float, bool]


class Timeline:
    """Turns batches, as they arrive, into the samples to use, in order and with their intervals."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model, self.lateness = plan, plan.model, plan.spec.lateness
        model = plan.model
        self._pace = model.continuous, model.dt or 0.0, model.G.size > 0
        self.state = records(sift.STATE, sift.STATE.itemsize)
        # These are replaced and never changed, so a snapshot may share them.
        self._waiting: Arrivals | None = None
        self.tracks: Tracks | None = None
        self._scale = 1.0  # the latest
        self.only_scaled = False  # whether a scale is all that the latest samples add to the model

    def fields(self) -> Fields:
        fields: Fields = {"state": self.state}
        if self._waiting is not None:
            arrays = self._waiting.samples.fields()
            fields["waiting"] = {"labels": self._waiting.labels} | {
                name: array for name, array in arrays.items() if name != "interval"
            }
        if self.tracks is not None:
            fields["tracks"] = self.tracks.fields()
        if self._scale != 1 or self.only_scaled:
            fields |= {"scale": np.array(self._scale), "only_scaled": np.array(self.only_scaled)}
        return fields

    def restore(self, stored: Fields) -> None:
        self.state = restored(stored["state"], sift.STATE)
        if waiting := dict(stored.get("waiting", ())):
            z, labels = waiting["z"], waiting.pop("labels")
            samples = Samples.from_fields({"u": z[:, :0], "interval": np.zeros(len(z))} | waiting)
            self._waiting = Arrivals(samples, restored(labels, LABEL))
        if "tracks" in stored:
            self.tracks = Tracks.from_fields(self._plan, stored["tracks"])
        self._scale = float(stored.get("scale", 1.0))
        self.only_scaled = bool(stored.get("only_scaled", False))

    def snapshot(self) -> _Snapshot:
        return self.state.tobytes(), self._waiting, self.tracks, self._scale, self.only_scaled

    def roll_back(self, snapshot: _Snapshot) -> None:
        state, self._waiting, self.tracks, self._scale, self.only_scaled = snapshot
        self.state = records(sift.STATE, state)

    def __getitem__(self, count: str) -> Any:
        """A field of the state or of its position, by name."""
        return (self.state if count in _COUNTS else self.state["position"])[count].item()

    @property
    def waiting(self) -> int:
        if self.tracks is not None:
            return len(self.tracks.t)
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
        if self.tracks is not None:
            return self.tracks.typical_interval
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
        self.check_sequel(arrivals)
        if arrivals.samples.matrices:
            self._plan.check_own_matrices(arrivals.samples)
        return arrivals

    def check_sequel(self, batch: Arrivals) -> None:
        """Raise BatchError unless the batch can follow the samples so far."""
        tracked = self.tracks is not None
        if (batch.track is not None) == tracked and batch.stamped == self.timed:
            return
        if not (len(batch) and self["samples"]):
            return
        if (batch.track is not None) != tracked:
            raise BatchError(
                f"track: earlier samples came {'with' if tracked else 'without'} one. Send track "
                "always or never, and give the other samples a stream of their own."
            )
        if tracked:
            raise BatchError(
                f"t: earlier tracks came {'with' if self.timed else 'without'} time stamps. "
                "With track, send t always or never."
            )
        if self._model.continuous and self._model.dt is None:
            raise BatchError(
                f"t: earlier samples came {'with' if self.timed else 'without'} time stamps, and "
                "the model has no dt to relate the two. Send t always or never, or set model.dt."
            )

    def place(self, batch: Arrivals) -> tuple[list[Samples], Receipt]:
        """Return the samples to use now, and what became of the batch."""
        if not len(batch):
            return [], Receipt(0, 0, 0, self["samples"])
        if batch.track is not None:
            due, receipt = self._place_tracks(batch)
        elif self.lateness is not None and batch.stamped:
            due, receipt = self._reorder(batch, math.ceil(self.lateness * 1e9), self.capacity)
        else:
            due, receipt = self._place_at_once(batch)
        return self._with_scales(due), receipt

    def place_sorted(self, recording: Arrivals) -> list[Samples]:
        """Use all that one clock has stamped, in whatever order it is."""
        self._admit(recording, in_order=False)
        due, _ = self._settle(recording, sift.NOTHING_WAITS, 0, 0, len(recording))
        return self._with_scales(due + self._end_wait())

    def place_whole_tracks(self, batches: list[Arrivals]) -> list[Samples]:
        """Use all of a record's tracks, each as one piece."""
        self.tracks = Tracks(self._plan, batches[0].stamped)
        losses = 0
        for batch in batches:
            losses += self._judge_numbers(batch) and not batch.stamped
            if losses and batch.track is not None:  # as in a stream, every track ends there
                batch.samples.track = batch.track ^ (losses << 44)
        record = joined(batches, self._model)
        self.tracks, due = self.tracks.whole(record)
        self._count_tracks(record, due)
        return self._with_scales(due)

    def flush(self) -> list[Samples]:
        """Return the samples that wait, and wait for nothing earlier from now on."""
        if self.tracks is None:
            return self._with_scales(self._end_wait())
        self.tracks, due = self.tracks.flush()
        self._count_pieces(due)
        return self._with_scales(due)

    def _with_scales(self, due: list[Samples]) -> list[Samples]:
        """Give a sample that has neither readings nor a scale the scale of the one before."""
        for samples in due:
            self.only_scaled = False
            if samples.scale is not None and len(samples):
                self.only_scaled = not samples.matrices and samples.sigma is None
                scale = np.append(self._scale, samples.scale)
                known = np.maximum.accumulate(np.arange(len(scale)) * ~np.isnan(scale))
                samples.scale = scale[known[1:]]
                self._scale = float(scale[known[-1]])
        return due

    def _place_tracks(self, batch: Arrivals) -> tuple[list[Samples], Receipt]:
        tracks, due = self.tracks or Tracks(self._plan, batch.stamped), list[Samples]()
        # Without stamps, nothing says which tracks the missed numbers belonged to.
        if self._judge_numbers(batch) and not batch.stamped:
            tracks, due = tracks.flush()
        self.tracks, complete = tracks.enter(batch)
        return due + complete, self._count_tracks(batch, due + complete)

    def _judge_numbers(self, batch: Arrivals) -> bool:
        """Mark what the numbers of a batch with tracks rule out. Return whether any were missed."""
        if batch.seq < 0:
            return False
        before = copied(self.state)
        follows = batch.labels["sender"][0] == self["sender"]
        skipped = follows and batch.seq > self["number"] + 1
        sift.place(self.state, batch.labels, batch.samples.z, batch.samples.interval, _EVEN, False)
        # Only the ledger's part in that stands: the batch is counted once its tracks have spoken.
        for name in _TOTALS:
            self.state[name] = before[name]
        self.state["position"]["steps"] = before["position"]["steps"]
        if batch.stamped:  # the stamps decide what the numbers have not shown to be resent
            batch.verdicts[batch.verdicts != DUPLICATE] = NEW
            self.state["position"]["missed"] = before["position"]["missed"]
        return bool(skipped)

    def _count_tracks(self, batch: Arrivals, due: list[Samples]) -> Receipt:
        receipt = Receipt(*sift.count_judged(self.state, batch.labels, batch.stamped))
        if batch.seq < 0:
            self.state["next_seq"] += receipt.accepted
        if batch.stamped and receipt.accepted:
            position = self.state["position"]
            position["stamps"], position["last"] = 1, batch.t[batch.verdicts == NEW][-1]
        self._count_pieces(due)
        return receipt

    def _count_pieces(self, due: list[Samples]) -> None:
        position, model = self.state["position"], self._model
        for samples in due:
            position["steps"] += len(samples)
            if model.dt:
                periods = np.rint(samples.interval / (model.dt if model.continuous else 1))
                missed = (periods[periods > 1] - 1).sum()
                position["missed"] = min(self["missed"] + int(missed), MAX_SEQ)

    def _place_at_once(self, batch: Arrivals) -> tuple[list[Samples], Receipt]:
        due, samples = self._end_wait(), batch.samples
        count = len(samples.z)
        placing = self.state, batch.labels, samples.z, samples.interval, self._pace
        if not batch.stamped and batch.seq < 0:
            sift.place_bare(*placing)
            return [*due, samples], Receipt(count, 0, 0, self["samples"])
        receipt = Receipt(*sift.place(*placing, batch.stamped))
        if receipt.accepted:
            due.append(samples if receipt.accepted == count else samples[batch.verdicts == NEW])
        return due, receipt

    def _end_wait(self) -> list[Samples]:
        waiting, self._waiting = self._waiting, None
        return [] if waiting is None else [self._release(waiting[np.arange(len(waiting))])]

    def _reorder(
        self, batch: Arrivals, lateness_ns: int, capacity: int
    ) -> tuple[list[Samples], Receipt]:
        newest = sift.NOTHING_WAITS if self._waiting is None else self._waiting.t.item(-1)
        due, rest = list[Samples](), batch
        set_back, in_order = sift.judge_for_buffer(self.state, batch.labels, newest)
        if set_back >= 0:  # nothing more will come from the old clock
            self._admit(batch[:set_back], in_order=False)
            due = [*self._end_wait(), self._release(batch[np.array([set_back])])]
            rest = batch[set_back + 1 :]
            # A second set-back in one batch is disorder, and no clock's doing.
            if (
                len(rest)
                and sift.judge_for_buffer(self.state, rest.labels, sift.NOTHING_WAITS)[0] >= 0
            ):
                rest.verdicts[(rest.verdicts == NEW) & (rest.t < self["last"])] = LATE
        self._admit(rest, in_order=in_order)
        released, receipt = self._settle(batch, newest, set_back, lateness_ns, capacity)
        return due + released, receipt

    def _admit(self, batch: Arrivals, *, in_order: bool) -> None:
        """Afterwards the buffer has arrays of its own, which may be changed."""
        both = batch if self._waiting is None else joined([self._waiting, batch], self._model)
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
            self._pace,
            (newest, set_back, lateness_ns, capacity),
        )
        if not due:
            return [], Receipt(*receipt)
        self._waiting = without_spare_matrices(waiting[due:], self._model)
        samples = waiting.samples[:due] if apart else merge_channels(waiting[:due])
        return [samples], Receipt(*receipt)

    def _release(self, arrivals: Arrivals) -> Samples:
        samples = arrivals.samples
        apart = sift.release(self.state, arrivals.labels, samples.z, samples.interval, self._pace)
        return samples if apart else merge_channels(arrivals)
