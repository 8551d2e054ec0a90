"""Reads format 1, which stored bare arrays in a fixed order, into the fields of format 2.

    sizes of the spec, the stamps and the stream, and the inbox's count (4 × u32)
    the spec as JSON, the timeline's counts, its stamps if it has any, the inbox, the stream

The types and orders below are those of the stored bytes, so they never change.
"""

from typing import Any

import numpy as np

from mdm_core._arrays import Fields, restored
from mdm_core._plan import Plan, plan_of
from mdm_core._stored.fields import damaged, pack_fields
from mdm_core._stored.format_1_timeline import migrate
from mdm_core._sums.monitor.scores import LENGTHS, SCALES, SCORES, block_weights
from mdm_core._sums.tally import Task


def _ints(names: str) -> list[Any]:
    return [(name, "<i8") for name in names.split()]


def _floats(names: str, *shape: int) -> list[Any]:
    return [(name, "<f8", shape) for name in names.split()]


_COUNTS = [
    *_ints("samples duplicates late missed jumps jumped_at next_seq stamped holes"),
    ("hole", "<i8", (4, 2)),
]
_STAMPS = [
    *_ints("count last last_mark last_channels epoch epoch_start intervals spans"),
    *_ints("run_length run_last run_epoch run_misses"),
    *_floats("longest"),
    ("recent", "<i8", 16),
    *_floats("interval", 15),
]
_SPAN = [*_ints("first last"), ("mark", "<u4"), ("epoch", "<i4")]
_LANDMARK = [*_ints("t"), ("mark", "<u4"), ("epoch", "<i4")]
_READINGS = [
    *_ints("seen"),
    *_floats("last turns"),
    *_ints("run"),
    *_floats("repeat_share"),
    *_ints("stuck_at"),
    *_floats("step repeats changes on_grid squares"),
]
_STATUS = _ints("steps checks rank recent_rank recent_age steady") + _floats("interval")
_GATE = _floats("unit power") + _ints("seen exceedances outliers outlier_at")
_MOMENTS = [
    *_ints("seen changed_at"),
    *_floats("size size_squared"),
    *_floats("recent_size", 3),
    *_floats("past", 6),
    *_floats("weight weight_squares second third fourth"),
    *_floats("products product_squares", 6),
]


class _Reader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self._position = data, 0

    def take(self, dtype: Any, *shape: int) -> Any:
        try:
            array = np.ndarray(shape, dtype, self._data, self._position)
        except (TypeError, ValueError):
            raise damaged("it ends early") from None
        self._position += array.nbytes
        return array

    def floats(self, **shapes: tuple[int, ...]) -> Fields:
        return {name: self.take("<f8", *shape) for name, shape in shapes.items()}


def read(body: bytes | memoryview) -> Fields:
    reader = _Reader(body)
    spec_size, stamps_size, stream_size, waiting = reader.take("<u4", 4).tolist()
    spec = reader.take(np.uint8, spec_size)
    plan = plan_of(spec.tobytes())
    timeline = {"counts": reader.take(_COUNTS, 1)}
    if stamps_size:
        timeline["stamps"] = reader.take(_STAMPS, 1)
        timeline["spans"] = reader.take(_SPAN, 8)
        timeline["landmarks"] = reader.take(_LANDMARK, 66)
    rows = reader.take("<f8", 64, len(plan.model.H) + plan.model.known_inputs + 1)
    stream = pack_fields(_stream(reader, plan)) if stream_size else b""
    return {
        "spec": spec,
        "timeline": migrate(timeline, len(plan.model.H)),
        "inbox": {"rows": rows, "count": np.array(waiting)},
        "stream": np.frombuffer(stream, np.uint8),
    }


def _stream(reader: _Reader, plan: Plan) -> Fields:
    merged, count = reader.take("<i8", 2)
    readings = {"count": count, "channels": reader.take(_READINGS, len(plan.model.H))}
    tasks = [plan.whole_task] if merged else plan.tasks
    parts = {str(i): _part(reader, task) for i, task in enumerate(tasks)}
    return {"merged": merged, "readings": readings, "parts": parts}


def _part(reader: _Reader, task: Task) -> Fields:
    (m, n), p = task.part.model.H.shape, len(task.part.known)
    count, age, due, designed, holding = reader.take("<i8", 5)
    tally = {"count": count, "filter": {"status": reader.take(_STATUS, 1)}}
    tally["filter"] |= reader.floats(x=(n,), xi=(p, n), P=(p, n, n), C=(p * (p + 1) // 2, n, n))
    tally["filter"] |= reader.floats(basis=(n, n), recent_basis=(n, n), J=(p, p))
    tally["sums"] = _sums(reader, p)
    tally["gate"] = reader.take(_GATE, m)
    tally["monitor"] = {"moments": _with_blocks(reader.take(_MOMENTS, m), task.decay)}
    if task.window:
        tally["window_sums"] = _sums(reader, p)
    part = {"run": tally, "age": age, "due": due}
    if designed:
        part["design"] = reader.floats(weights=(p,), level=(p,), centre=(p,))
    tally["tail"] = _samples(reader)
    if holding:
        part["held"] = _samples(reader)
    return part


def _sums(reader: _Reader, p: int) -> Fields:
    return reader.floats(
        gram=(p, p), moment=(p,), scatter=(p, p), lagged=(p,), level=(p,), counts=(3,)
    )


def _samples(reader: _Reader) -> Fields:
    """The count, the widths of z and u, each matrix's shape or -1, -1, and then the values."""
    count, m, k = reader.take("<i8", 3).tolist()
    shapes = zip("FGEHD", reader.take("<i8", 5, 2).tolist(), strict=True)
    own = {name: (count, *shape) for name, shape in shapes if shape[0] >= 0}
    return reader.floats(z=(count, m), u=(count, k), interval=(count,), **own)


# A block's variance per score is 1 plus twice these multiples of the six products. The averages
# had the rates 0.25, 0.1 and 0.03, and the longest stands for all longer blocks.
_SHARES = np.zeros((SCALES, 6))
_SHARES[1, 0], _SHARES[2, :3] = 0.5, (0.75, 0.5, 0.25)
_SHARES[3, 3], _SHARES[4:6, 4], _SHARES[6:, 5] = 1 / 0.25, 1 / 0.1, 1 / 0.03


def _with_blocks(old: Any, decay: float) -> Any:
    """Carry the evidence of a wrong model over, so that its warning outlives an upgrade.

    Format 1 summed each score's products with the three before it, and with three averages of the
    past. Those autocorrelations give the variances of the blocks that are kept now.
    """
    moments = restored(old, SCORES)
    for channel, products in zip(moments, old["products"], strict=True):
        weights, _ = block_weights(channel["seen"], decay)
        if (used := len(weights)) and channel["second"] > 0:
            squares = np.maximum(channel["second"] + 2 * _SHARES @ products, 0) / channel["weight"]
            channel["summed"] = channel["seen"]
            channel["block_squares"][:used] = weights * LENGTHS[:used] * squares[:used]
    return moments
