"""Past estimates of a stream: bounded in number, and spread over its whole life.

Points lie a stride apart, and the stride doubles as the stream grows. When there are too many,
the commit script keeps the first of each stride, and of each doubling within the first stride.
A point is a row of little-endian float64: samples, time, then each parameter's value, standard
error and the two ends of its interval, with NaN for what is unknown.
"""

import math
import struct
from typing import Any

from mdm_core import Estimate
from service.store.layout.stream_hash import Info

MAX_POINTS = 192
_STRIDES_PER_LIFE = 128
_MIN_STRIDE = 128
# Up to here an estimate is an iterated fit, which costs as much as hundreds of small pushes.
_WARM_UP_SAMPLES = 256
_BATCH_SAMPLES = 16
# A point waits until the stream has grown by this factor, or for this many seconds. That keeps
# estimates a small part of the work, both for batches in quick succession and for single samples.
_BATCH_SPACING = (1.25, 2.0)
_SAMPLE_SPACING = (2.0, 300.0)

APPEND_LUA = f"""
local function append(points, point, stride)
  points = points .. point
  if #points <= {MAX_POINTS} * #point or #points % #point ~= 0 then return points end
  local kept, last = {{}}, nil
  for at = 1, #points, #point do
    local samples = struct.unpack('<d', points, at)
    local bucket = math.floor(samples / stride)
    if bucket == 0 then bucket = -select(2, math.frexp(samples)) end
    if bucket ~= last then kept[#kept + 1] = string.sub(points, at, at + #point - 1) end
    last = bucket
  end
  return table.concat(kept)
end
"""


def stride(samples: int) -> int:
    return max(_MIN_STRIDE, 1 << (samples // _STRIDES_PER_LIFE).bit_length())


def is_due(info: Info, samples: int, now: float) -> bool:
    """Whether a push that takes the stream from `info` to `samples` should leave a point."""
    if samples >= _WARM_UP_SAMPLES > info.point_samples:
        return True  # The last iterated fit then runs off the event loop, with this estimate.
    in_batches = samples - info.samples >= _BATCH_SAMPLES
    growth, seconds = _BATCH_SPACING if in_batches else _SAMPLE_SPACING
    has_waited = now - info.point_time >= seconds
    if samples < _WARM_UP_SAMPLES:  # A fast sender is soon past the warm-up anyway.
        return (in_batches or has_waited) and samples >= max(_BATCH_SAMPLES, 2 * info.point_samples)
    step = stride(samples)
    in_new_stride = samples // step > info.point_samples // step
    return in_new_stride and (has_waited or samples >= growth * info.point_samples)


def pack(estimate: Estimate, time: float) -> bytes:
    row: list[float | None] = [estimate.samples, time]
    for parameter in estimate.parameters:
        row += [parameter.value, parameter.std_error, *(parameter.interval or (None, None))]
    return struct.pack(f"<{len(row)}d", *(math.nan if x is None else x for x in row))


def unpack(points: bytes, names: list[str]) -> list[dict[str, Any]]:
    """Raise struct.error unless `points` holds whole rows."""
    rows = struct.iter_unpack(f"<{2 + 4 * len(names)}d", points)
    return [_point([x if math.isfinite(x) else None for x in row], names) for row in rows]


def _point(row: list[Any], names: list[str]) -> dict[str, Any]:
    parameters = [
        {
            "name": name,
            "value": value,
            "std_error": std_error,
            "interval": None if low is None else [low, high],
        }
        for name, value, std_error, low, high in zip(
            names, row[2::4], row[3::4], row[4::4], row[5::4], strict=True
        )
    ]
    return {"samples": int(row[0] or 0), "time": row[1], "parameters": parameters}
