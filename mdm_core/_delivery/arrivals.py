"""A checked batch: its samples, and beside each a label that says which sample it is."""

import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Floats, Ints, records
from mdm_core._errors import BatchError
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.frames import plain_batch
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import MATRICES, Samples, join_samples, read_samples
from mdm_core._inputs.times import to_nanoseconds
from mdm_core._jit import inlined, kernel

MAX_SEQ = 2**62  # so that a number plus a count stays within 64 bits
_MAX_SENDER = 200
_BARE_LABELS = 256  # samples that are labelled, of a batch with neither stamps nor numbers
_NO_STAMPS = np.empty(0, np.int64)
_SEVERAL = (list, tuple, range, np.ndarray)

# numba compiles a function anew for each literal and each width of integer that it is called with.
# So the arguments of compiled functions are made this one type.
int64: Any = np.int64

STAMP, NUMBER = int64(0), int64(1)  # the two keys by which a sample is known
CLOCK, UNNAMED = int64(0), int64(1)  # whose keys they are; a named sender goes by its hash
OWN_F, OWN_G, OWN_E, OWN_H, OWN_D = 1, 2, 4, 8, 16

# Verdicts. A sample is used below DUPLICATE and rejected above it, for one of three causes.
NEW = 0
JOINS = 1  # adds channels to the sample before it
DUPLICATE = 2
LATE = 3  # later samples have been used
CLASH = 4  # its stamp or number has another reading already
UNSURE = 5  # may be new, or a resend from before a restart

LABEL = np.dtype(
    [
        ("key", "<i8", 2),  # nanoseconds, and the sender's number or -1
        ("channels", "<i8"),  # a bit for each that has a reading
        ("sender", "<u4"),
        ("fingerprint", "<u4"),  # of the channels in the top byte, and of the readings below it
        ("own", "u1"),  # a bit for each matrix that came with the sample
        ("verdict", "i1", 2),  # by each key; in the end the stamp's is the sample's
    ]
)


@dataclass(eq=False, slots=True)
class Arrivals:
    samples: Samples
    labels: Any
    stamped: bool = True

    def __len__(self) -> int:
        return len(self.samples.z)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.samples[rows], self.labels[rows], self.stamped)

    @property
    def t(self) -> Any:
        return self.labels["key"][:, STAMP]

    @property
    def seq(self) -> int:
        """The first sample's number, or -1."""
        return int(self.labels["key"].item(0, NUMBER))

    @property
    def track(self) -> Ints | None:
        """Each sample's track, by its key."""
        return self.samples.track

    @property
    def verdicts(self) -> Any:
        return self.labels["verdict"][:, STAMP]


def joined(batches: list[Arrivals], model: Model) -> Arrivals:
    if len(batches) == 1:
        return batches[0]
    labels = records(LABEL, b"".join([batch.labels.tobytes() for batch in batches]))
    samples = join_samples([batch.samples for batch in batches], model)
    return Arrivals(samples, labels, batches[-1].stamped)


def check_batch(batch: Batch, model: Model) -> Arrivals:
    """Raise BatchError for anything wrong with a batch in itself."""
    batch = plain_batch(batch, model.channels)
    samples, seq, sender = read_samples(batch, model), _seq(batch.seq), _sender(batch.sender)
    t, count = _NO_STAMPS, len(samples.z)
    if batch.t is not None or batch.time_unit is not None:
        t = to_nanoseconds([] if batch.t is None else batch.t, batch.time_unit)
    if len(t) == 1 and isinstance(batch.track, _SEVERAL):
        t = t.repeat(count)  # a frame's detections
    if batch.t is not None and len(t) != count:
        raise BatchError(f"t: has {len(t)} stamps for {count} samples. Give one for each.")
    own = sum(1 << MATRICES.index(name) for name in samples.matrices) if samples.matrices else 0
    # With neither stamps nor numbers all samples are new, and a few labels tell enough.
    labelled = count if len(t) or seq >= 0 or batch.track is not None else min(count, _BARE_LABELS)
    labels = records(LABEL, labelled * LABEL.itemsize)
    _label(labels, samples.z, t, seq, sender, own)
    return Arrivals(samples, labels, len(t) > 0)


def _seq(seq: Any) -> int:
    if seq is None:
        return -1
    if isinstance(seq, float) and seq.is_integer():  # as MATLAB and R write whole numbers
        seq = int(seq)
    if not isinstance(seq, int | np.integer) or isinstance(seq, bool) or not 0 <= seq < MAX_SEQ:
        raise BatchError(f"seq: {seq!r:.40} will not do. Give a whole number from 0 to 2^62.")
    return int(seq)


def _sender(name: Any) -> int:
    if name is None:
        return int(UNNAMED)
    if not isinstance(name, str) or not 0 < len(name) <= _MAX_SENDER:
        raise BatchError(
            f"sender: {name!r:.40} will not do. Give a name of 1 to {_MAX_SENDER} characters, "
            "and a new one each time that the sender starts."
        )
    return max(zlib.crc32(name.encode(errors="surrogatepass")), int(UNNAMED) + 1)


@kernel
def _label(labels: Any, z: Floats, t: Any, seq: int, sender: int, own: int) -> None:
    for k in range(len(labels)):
        label = labels[k]
        label.key[STAMP] = t[k] if len(t) else 0
        label.key[NUMBER] = seq + k if seq >= 0 else -1
        label.sender, label.own = sender, own
        readings = np.uint64(0)
        for c in range(z.shape[1]):
            if not np.isnan(z[k, c]):
                label.channels |= 1 << c
                readings = mixed(readings, np.float64(z[k, c]).view(np.uint64) + np.uint64(c + 1))
        label.fingerprint = fingerprint(label.channels, int64(readings >> np.uint64(32)))


@inlined
def mixed(digest: Any, word: Any) -> Any:
    """One round of a 64-bit hash. Its results are stored, so it never changes."""
    word = np.uint64(word)
    return (digest ^ word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)


@kernel
def fingerprint(channels: int, readings: int) -> int:
    """Never 0, which stands for a fingerprint that is not known."""
    top = np.int64(mixed(np.uint64(0), channels) >> np.uint64(56)) | 1
    return int(top << 24) | readings & 0xFFFFFF


@inlined
def same_readings(first: int, second: int) -> bool:
    return first != 0 and (first ^ second) & 0xFFFFFF == 0


@inlined
def same_channels(first: int, second: int) -> bool:
    return first >> 24 == second >> 24


@inlined
def elapsed(later: int, earlier: int) -> float:
    """Subtract exactly, unless the difference would overflow."""
    rough = float(later) - float(earlier)
    # 4e18 is safely below 2⁶³.
    return rough if abs(rough) > 4e18 else float(later - earlier)
