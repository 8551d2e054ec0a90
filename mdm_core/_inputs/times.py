"""Time stamps as integer nanoseconds: a float64 holds today's epoch only to 256 ns."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._errors import BatchError

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_LIMIT_NS = 9 * 10**18  # about 285 years either side of 1970
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RFC_3339 = re.compile(
    r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d)(?:\.(\d+))?([Zz]|[+-]\d\d:?\d\d)?", re.ASCII
)


def to_nanoseconds(t: Any, time_unit: Any) -> Ints:
    """Convert one stamp or a list: numbers in `time_unit`, RFC 3339 text, dates or durations."""
    unit = "s" if time_unit is None else time_unit
    if not isinstance(unit, str) or unit not in _NANOSECONDS:
        raise BatchError(f"time_unit: {unit!r:.40} is not known. Use s, ms, us or ns.")
    scale = _NANOSECONDS[unit]
    if isinstance(t, list | tuple):
        if len(t) > 8 and set(map(type, t)) == {float}:
            return _from_floats(np.array(t), scale)
        return np.array([_one(stamp, scale) for stamp in t], dtype=np.int64)
    if isinstance(t, str | int | float | datetime | timedelta):
        return np.array([_one(t, scale)], dtype=np.int64)
    stamps = np.atleast_1d(np.asarray(t))
    if stamps.ndim == 1 and stamps.dtype.kind == "f":
        return _from_floats(stamps.astype(np.float64, copy=False), scale)
    if stamps.ndim == 1 and stamps.dtype.kind in "iu" and len(stamps):
        _check_range(max(abs(int(stamps.min())), int(stamps.max())), scale)
        return stamps.astype(np.int64) * scale
    if stamps.ndim == 1 and stamps.dtype.kind in "Mm":
        return _from_numpy(stamps)
    return np.array([_one(stamp, scale) for stamp in stamps.tolist()], dtype=np.int64)


def _check_range(size: float, scale: int) -> None:
    if not size * scale <= _LIMIT_NS:
        raise BatchError(
            "t: a stamp is not finite, or is more than 285 years from zero. "
            'If the numbers are not seconds, set time_unit to "ms", "us" or "ns".'
        )


def _grain(size_ns: Any, scale: int) -> Any:
    """Round large floats to the microsecond, which recovers the decimal stamp that was meant."""
    return 1 + 999 * ((size_ns > 1e15) & (scale > 1000))


def _from_floats(stamps: Floats, scale: int) -> Ints:
    largest = max(-float(stamps.min(initial=0.0)), float(stamps.max(initial=0.0)))
    _check_range(largest, scale)
    whole = np.floor(stamps)
    rest = stamps - whole
    rest *= scale
    if _grain(largest * scale, scale) == 1:
        np.rint(rest, out=rest)
    else:
        grain = _grain(np.abs(stamps) * scale, scale)
        rest = np.rint(rest / grain) * grain
    nanoseconds = whole.view(np.int64)  # fresh memory costs more than the arithmetic
    np.multiply(whole, scale, out=nanoseconds, dtype=np.int64, casting="unsafe")
    return np.add(nanoseconds, rest, out=nanoseconds, dtype=np.int64, casting="unsafe")


def _from_numpy(stamps: Any) -> Ints:
    """Convert an array of datetime64 or timedelta64."""
    if np.isnat(stamps).any():
        raise BatchError("t: a stamp is NaT. Give every sample a time, or leave t out.")
    seconds = stamps.astype(f"{stamps.dtype.kind}8[s]").astype(np.int64)
    _check_range(int(np.abs(seconds).max(initial=0)), 10**9)
    return stamps.astype(f"{stamps.dtype.kind}8[ns]").astype(np.int64)


def _one(stamp: Any, scale: int) -> int:
    if isinstance(stamp, float | np.floating):
        stamp = float(stamp)
        _check_range(abs(stamp), scale)
        whole, grain = stamp // 1, _grain(abs(stamp) * scale, scale)
        return int(whole) * scale + round((stamp - whole) * scale / grain) * grain
    if isinstance(stamp, np.datetime64 | np.timedelta64):  # the second is an integer to NumPy
        return int(_from_numpy(np.array([stamp]))[0])
    if isinstance(stamp, int | np.integer) and not isinstance(stamp, bool):
        _check_range(abs(int(stamp)), scale)
        return int(stamp) * scale
    if isinstance(stamp, datetime):  # pandas adds nanoseconds
        return _from_datetime(stamp, "") + getattr(stamp, "nanosecond", 0)
    if isinstance(stamp, timedelta):
        return _from_duration(stamp) + getattr(stamp, "nanoseconds", 0)
    parts = _RFC_3339.fullmatch(stamp) if isinstance(stamp, str) else None
    try:
        moment = datetime.fromisoformat((parts[1] + (parts[3] or "")).upper() if parts else "")
    except ValueError:
        raise BatchError(
            f"t: {stamp!r:.60} is not a time. Give one stamp per sample, as a number or as "
            'RFC 3339 text such as "2024-05-01T12:00:00.25Z".'
        ) from None
    return _from_datetime(moment, (parts and parts[2]) or "")


def _from_datetime(moment: datetime, decimals: str) -> int:
    """A moment without a zone is taken as UTC."""
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return _from_duration(moment - _EPOCH) + int(decimals[:9].ljust(9, "0"))


def _from_duration(duration: timedelta) -> int:
    microseconds = duration // timedelta(microseconds=1)
    _check_range(abs(microseconds), 1000)
    return microseconds * 1000
