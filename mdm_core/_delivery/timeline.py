"""Decide which samples of a batch are new, and how long after its predecessor each one comes."""

from typing import Any

import numpy as np

from mdm_core._arrays import Fields, Floats, Ints, fill_from
from mdm_core._delivery import stamps as st
from mdm_core._errors import BatchError
from mdm_core._inputs.batch import Batch, Receipt
from mdm_core._inputs.frames import plain_batch
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples, read_samples
from mdm_core._inputs.times import to_nanoseconds
from mdm_core._jit import compiled, kernel

_MAX_SEQ = 2**62
_SKIPPED = -1.0
_HOLES = 4
_NO_STAMPS = np.empty(0, np.int64)
_COUNTS = np.dtype(
    [
        ("samples", "<i8"),
        ("duplicates", "<i8"),
        ("late", "<i8"),
        ("missed", "<i8"),
        ("jumps", "<i8"),
        ("jumped_at", "<i8"),  # `samples` at the latest jump
        ("next_seq", "<i8"),
        ("stamped", "<i8"),  # whether the last sample had a time
        ("holes", "<i8"),  # how often numbers were jumped over
        ("hole", "<i8", (_HOLES, 2)),  # the latest such ranges
    ]
)


class Timeline:
    """A stream's position in its sender's numbering and in time."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.counts = np.zeros(1, _COUNTS)
        self.memory = _UNUSED  # a stream without stamps stores none

    def fields(self) -> Fields:
        memory = zip(("stamps", "spans", "landmarks"), self.memory, strict=True)
        return {"counts": self.counts, **dict(memory if self.timed else ())}

    def restore(self, stored: Fields) -> None:
        if "stamps" in stored:
            self.memory = st.new_memory()
        fill_from(stored, self.fields())

    def copy(self) -> "Timeline":
        other = Timeline(self._model)
        other.restore(self.fields())
        return other

    def __getitem__(self, count: str) -> int:
        return self.counts[count].item()

    @property
    def timed(self) -> bool:
        return self.memory is not _UNUSED

    @property
    def last_time_ns(self) -> int | None:
        stamps = self.memory[0][0]
        return int(stamps["last"]) if stamps["count"] else None

    def typical_interval(self) -> float | None:
        """The model's period, else the median of the recent intervals, else 1 without stamps."""
        if self._model.dt is not None or not self.timed:
            return self._model.dt or 1.0
        return _typical(self.memory[0]) / 1e9 or None

    def check(self, batch: Batch) -> tuple[Samples, Ints]:
        """Return a batch's samples and stamps, or raise BatchError. Changes nothing."""
        batch = plain_batch(batch, self._model.channels)
        samples, seq = read_samples(batch, self._model), batch.seq
        if isinstance(seq, float) and seq.is_integer():  # as MATLAB and R write whole numbers
            seq = int(seq)
        if seq is not None and (
            not isinstance(seq, int | np.integer)
            or isinstance(seq, bool)
            or not 0 <= seq < _MAX_SEQ
        ):
            raise BatchError(f"seq: {seq!r:.40} will not do. Give a whole number from 0 to 2^62.")
        t = _NO_STAMPS
        if batch.t is not None or batch.time_unit is not None:
            t = to_nanoseconds([] if batch.t is None else batch.t, batch.time_unit)
        if batch.t is not None and len(t) != len(samples):
            raise BatchError(
                f"t: has {len(t)} stamps for {len(samples)} samples. Give one for each."
            )
        unscaled = self._model.continuous and self._model.dt is None
        if unscaled and (len(t) > 0) != self.timed and len(samples) and self["samples"]:
            raise BatchError(
                f"t: earlier samples came {'with' if self.timed else 'without'} time stamps, and "
                "the model has no dt to relate the two. Send t always or never, or set model.dt."
            )
        return samples, t

    def place(self, samples: Samples, t: Ints, seq: int | None) -> tuple[Samples, Receipt]:
        """Return the new ones among checked samples, with their intervals."""
        model, own = self._model, samples.matrices
        if len(t) and not self.timed:
            self.memory = st.new_memory()
        receipt = Receipt(
            *_place(
                self.counts,
                *self.memory,
                samples.z,
                t,
                np.empty(len(t), np.int64) if len(t) else t,
                -1 if seq is None else int(seq),
                model.continuous,
                0.0 if "F" in own else (model.dt or 0.0),
                model.G.size > 0 or "F" in own or "G" in own or "E" in own,
                samples.interval,
            )
        )
        if receipt.accepted < len(samples):
            samples = samples[samples.interval != _SKIPPED]
        return samples, receipt


_UNUSED = st.new_memory()


@kernel
def _typical(memory: Any) -> float:
    return st.typical(memory[0])


@kernel
def _place(
    all_counts: Any,
    all_stamps: Any,
    spans: Any,
    landmarks: Any,
    z: Floats,
    t: Ints,
    marks: Ints,
    seq: int,
    continuous: bool,
    dt: float,
    driven: bool,
    intervals: Floats,
) -> tuple[int, int, int, int]:
    """Fill in `intervals`, and return the fields of the receipt.

    Args:
        seq: the first sample's number, or -1.
        dt: the nominal period, or 0.
        driven: whether a missed sample takes an input or a matrix with it, so that the state
            cannot be carried across.
    """
    counts, stamps = all_counts[0], all_stamps[0]
    before = (counts.samples, counts.duplicates, counts.late)
    for k in range(len(t)):
        marks[k] = _fingerprint(z[k])
    skip_until, forced = 0, -1
    for k in range(len(z)):
        verdict, missed, seconds = st.NEW, 0, np.nan
        if seq >= 0:
            verdict, missed = _judge_number(counts, seq + k)
        if len(t) and verdict == st.NEW and stamps.count:
            if seq < 0 and k >= skip_until and k != forced and _doubtful(stamps, spans, t[k]):
                skip_until, believed = st.scan_doubtful(stamps, spans, landmarks, t, marks, k)
                forced = skip_until if believed else -1
            if k < skip_until:
                verdict = st.skipped_as(stamps, spans, t[k])
            else:
                verdict = _judge_stamp(stamps, t[k], marks[k], _channels(z[k]), seq >= 0)
            seconds = st.elapsed(t[k], stamps.last) / 1e9 if counts.stamped else np.nan
        if verdict >= st.DUPLICATE:
            counts.duplicates += verdict == st.DUPLICATE
            counts.late += verdict == st.LATE
            intervals[k] = _SKIPPED
            continue
        if len(t):
            if verdict != st.SAME_INSTANT:
                st.remember(stamps, spans, landmarks, t[k], marks[k])
            elif seq < 0:
                _blank(z[k], stamps.last_channels)
            stamps.last_channels |= _channels(z[k])
        if verdict == st.JUMP:
            counts.jumps, counts.jumped_at = counts.jumps + 1, counts.samples
        if verdict == st.JUMP or counts.samples == 0:
            intervals[k] = np.nan
        else:
            intervals[k] = _interval(counts, missed, seconds, seq >= 0, continuous, dt, driven)
        counts.samples += 1
        counts.next_seq += seq < 0
        counts.stamped = len(t) > 0
    accepted = counts.samples - before[0]
    return accepted, counts.duplicates - before[1], counts.late - before[2], counts.samples


@compiled
def _judge_number(counts: Any, number: int) -> tuple[int, int]:
    """Return the verdict on a sample's number, and how many numbers it jumps over."""
    if number < counts.next_seq:
        for i in range(_HOLES):
            if counts.hole[i, 0] <= number < counts.hole[i, 1]:
                return st.LATE, 0
        return st.DUPLICATE, 0
    missed = number - counts.next_seq
    if missed:
        counts.hole[counts.holes % _HOLES, 0] = counts.next_seq
        counts.hole[counts.holes % _HOLES, 1] = number
        counts.holes += 1
    counts.next_seq = number + 1
    return st.NEW, missed


@compiled
def _doubtful(stamps: Any, spans: Any, t: int) -> bool:
    if t < stamps.last or st.continues_replay(stamps, spans, t):
        return True
    return t > stamps.last and not st.is_next(stamps, t) and st.covered(stamps, spans, t)


@compiled
def _judge_stamp(stamps: Any, t: int, mark: int, channels: int, numbered: bool) -> int:
    if t != stamps.last:
        return st.NEW if st.is_next(stamps, t) else st.after_pause(stamps, t)
    if numbered:
        return st.DUPLICATE if mark == stamps.last_mark else st.SAME_INSTANT
    return st.SAME_INSTANT if channels & ~stamps.last_channels else st.DUPLICATE


@compiled
def _interval(
    counts: Any,
    missed: int,
    seconds: float,
    numbered: bool,
    continuous: bool,
    dt: float,
    driven: bool,
) -> float:
    periods = missed + 1.0
    if dt > 0 and seconds > 0:
        periods = max(periods, min(np.rint(seconds / dt), 1e15))
    counts.missed = min(counts.missed + int(periods) - 1, _MAX_SEQ)
    if not continuous:
        if seconds == 0 and not numbered:
            return 0.0
        return np.nan if driven and periods > 1 else periods
    if driven and missed:
        return np.nan
    return periods * (dt if dt > 0 else 1.0) if np.isnan(seconds) else seconds


@compiled
def _fingerprint(readings: Floats) -> int:
    """A 32-bit hash of a sample's values."""
    mark = np.uint64(0)
    for channel in range(len(readings)):
        if not np.isnan(readings[channel]):
            bits = np.float64(readings[channel]).view(np.uint64) + np.uint64(channel + 1)
            mark = (mark ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(mark >> np.uint64(32)))


@compiled
def _channels(readings: Floats) -> int:
    present = 0
    for channel in range(len(readings)):
        present |= int(not np.isnan(readings[channel])) << channel
    return present


@compiled
def _blank(readings: Floats, channels: int) -> None:
    """Leave out the channels that have already been read at this instant."""
    for channel in range(len(readings)):
        if channels >> channel & 1:
            readings[channel] = np.nan
