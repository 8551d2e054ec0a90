"""Past estimates of a stream: bounded in number, and spread over its whole life.

Points lie a stride apart, and the stride doubles as the stream grows. When there are too many,
the first of each stride stays, and the first of each doubling within the first stride.

The stored form is a line of JSON that names the columns, then a row of little-endian float64 for
each point: the point's own columns, then those of each parameter in turn. NaN is unknown, and so
is a column that was not stored. Format 1 had no such line, and always the same columns.
"""

import math
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from mdm_core import Estimate, Parameter
from service.store.layout.stream_hash import Info

MAX_POINTS = 192
_STRIDES_PER_LIFE = 128
_MIN_STRIDE = 128
# Up to here an estimate is an iterated fit, which costs as much as hundreds of small pushes.
_WARM_UP_SAMPLES = 256
_BATCH_SAMPLES = 16
# A point waits until the stream has grown by this factor, or for this many seconds. That keeps
# estimates a small part of the work of pushing.
_BATCH_SPACING = (1.25, 2.0)
_SLOW_ESTIMATE_SPACING = (2.0, 60.0)
_SAMPLE_SPACING = (2.0, 300.0)

_POINT = ["samples", "time"]
_PARAMETER = ["value", "std_error", "low", "high", "changed_at"]
_FORMAT_1 = {"point": ["samples", "time"], "parameter": ["value", "std_error", "low", "high"]}
EMPTY = orjson.dumps({"point": _POINT, "parameter": _PARAMETER}) + b"\n"

Rows = NDArray[np.float64]  # (n_points, len(_POINT) + n_parameters * len(_PARAMETER))


class DamagedHistory(Exception):
    """The stored bytes are not a history of this stream."""


def is_due(info: Info, samples: int, now: float) -> bool:
    """Whether a push that takes the stream from `info` to `samples` should leave a point."""
    if samples >= _WARM_UP_SAMPLES > info.point_samples:
        return True  # The last iterated fit then runs off the event loop, with this estimate.
    in_batches = samples - info.samples >= _BATCH_SAMPLES
    if not in_batches:
        growth, seconds = _SAMPLE_SPACING
    else:
        growth, seconds = _SLOW_ESTIMATE_SPACING if info.slow_estimate else _BATCH_SPACING
    has_waited = now - info.point_time >= seconds
    if samples < _WARM_UP_SAMPLES:  # A fast sender is soon past the warm-up anyway.
        return (in_batches or has_waited) and samples >= max(_BATCH_SAMPLES, 2 * info.point_samples)
    step = _stride(samples)
    in_new_stride = samples // step > info.point_samples // step
    return in_new_stride and (has_waited or samples >= growth * info.point_samples)


def append(packed: bytes, estimate: Estimate, time: float) -> bytes:
    rows = _with_point(packed, estimate, time)
    if len(rows) > MAX_POINTS:
        samples = rows[:, 0]
        stride = samples // _stride(estimate.samples)
        bucket = np.where(stride > 0, stride, -np.frexp(samples)[1])
        rows = rows[np.diff(bucket, prepend=np.nan) != 0]
    return EMPTY + rows.astype("<f8").tobytes()


def points(packed: bytes, present: Estimate, time: float) -> list[dict[str, Any]]:
    """The stored points and then the present one, ready for JSON."""
    rows = _with_point(packed, present, time).tolist() if present.samples else []
    names = [parameter.name for parameter in present.parameters]
    return [_point(row, names) for row in rows]


def last_parameters(packed: bytes, names: list[str]) -> list[dict[str, Any]]:
    """Those of the last stored point, ready for JSON. Empty if there is none."""
    rows = _unpack(packed, len(names))
    return _point(rows[-1].tolist(), names)["parameters"] if len(rows) else []


def _stride(samples: int) -> int:
    return max(_MIN_STRIDE, 1 << (samples // _STRIDES_PER_LIFE).bit_length())


def _with_point(packed: bytes, estimate: Estimate, time: float) -> Rows:
    past = _unpack(packed, len(estimate.parameters))
    row = [estimate.samples, time, *(x for each in estimate.parameters for x in _columns(each))]
    return np.vstack([past[past[:, 0] < estimate.samples], np.array(row, dtype=np.float64)])


def _columns(parameter: Parameter) -> tuple[float | None, ...]:
    low, high = parameter.interval or (None, None)
    return parameter.value, parameter.std_error, low, high, parameter.changed_at


def _unpack(packed: bytes, n_parameters: int) -> Rows:
    """Rows with this release's columns, whichever were stored."""

    def labels(point: list[str], parameter: list[str]) -> list[object]:
        return [*point, *((i, name) for i in range(n_parameters) for name in parameter)]

    columns = _FORMAT_1
    try:
        if packed.startswith(b"{"):  # The first byte of a whole number in float64 is zero.
            line, _, packed = packed.partition(b"\n")
            columns = orjson.loads(line)
        stored = labels(columns["point"], columns["parameter"])
        rows = np.frombuffer(packed, "<f8").reshape(-1, len(stored))
        by_label = dict(zip(stored, rows.T, strict=True))
    except (KeyError, TypeError, ValueError):
        raise DamagedHistory from None
    unknown = np.full(len(rows), np.nan)
    return np.column_stack([by_label.get(label, unknown) for label in labels(_POINT, _PARAMETER)])


def _point(row: list[float], names: list[str]) -> dict[str, Any]:
    samples, time, *rest = (x if math.isfinite(x) else None for x in row)
    columns = (rest[i :: len(_PARAMETER)] for i in range(len(_PARAMETER)))
    parameters = [
        {
            "name": name,
            "value": value,
            "std_error": std_error,
            "interval": None if low is None else [low, high],
            "changed_at": None if changed_at is None else int(changed_at),
        }
        for name, value, std_error, low, high, changed_at in zip(names, *columns, strict=True)
    ]
    return {"samples": int(samples or 0), "time": time, "parameters": parameters}
