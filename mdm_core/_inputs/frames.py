"""pandas and polars frames and series as a plain batch.

Neither library is imported: whoever holds one of their objects has loaded it already.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from hashlib import blake2b
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mdm_core._errors import BatchError
from mdm_core._inputs.floats import to_floats
from mdm_core._inputs.labels import LABELS, to_keys
from mdm_core._inputs.times import to_nanoseconds

if TYPE_CHECKING:
    from mdm_core._inputs.batch import Batch

_PLAIN = {list, tuple, float, int, type(None), np.ndarray}
_PER_SAMPLE = ("z", "t", "u", "F", "G", "E", "H", "D", "sigma", "scale")
_LONGEST_ROW = 3  # with one channel, vectors this short are more likely rows of too many axes
_Columns = list[tuple[str, Any]]  # each one's name and array


def plain_batch(batch: "Batch", channels: Sequence[str] | None) -> "Batch":
    """Return the batch with arrays in place of frames and series; itself if it has none.

    The columns of `z` go by name where they are named as the `channels`, and else by position.
    Without `t`, the stamps are z's time index, or else its one column of times.
    A list of records becomes one batch, with a track for each.
    """
    if type(batch.z) in (list, tuple) and _are_records(batch, channels):
        return _as_tracks(batch, channels)
    if {type(batch.z), type(batch.t), type(batch.u), type(batch.sigma)} <= _PLAIN and (
        batch.track is batch.scale is batch.source is None
    ):
        return batch
    z, t, unit, sigma = batch.z, batch.t, batch.time_unit, batch.sigma
    if _library(t):
        t = _only_column(t, "t")
    if _library(z):
        columns, stamps = _split_time(z, channels or ())
        for name in LABELS:  # as one label for all rows, it would pool the tracks
            if isinstance(label := getattr(batch, name), str) and label in dict(columns):
                raise BatchError(f"{name}: {label!r} is a column of z. Give it as z[{label!r}].")
        if t is None and stamps is not None:
            t = stamps
        z = _numbers(_by_name(columns, channels or (), "z"), "z", z)
    if isinstance(t, np.ndarray) and t.dtype.kind == "m":
        if np.isnat(t).any():
            raise BatchError("t: a stamp is NaT. Give every sample a time, or leave t out.")
        t, unit = t.astype("timedelta64[ns]").astype(np.int64), "ns"
    if _library(sigma):
        columns = _columns(sigma)
        named = _by_name(columns, channels or (), "sigma") if len(columns) > 1 else columns
        sigma = _numbers(named, "sigma", sigma)
    u = _numbers(_columns(batch.u), "u", batch.u) if _library(batch.u) else batch.u
    columns_of_one = {
        name: _only_column(value, name)
        for name in ("scale", *LABELS)
        if _library(value := getattr(batch, name))
    }
    return replace(batch, z=z, t=t, time_unit=unit, u=u, sigma=sigma, **columns_of_one)


def _are_records(batch: "Batch", channels: Sequence[str] | None) -> bool:
    """Tell a list of records from a list of rows, which a wrong number of channels must stay."""
    first: Any = batch.z[0] if batch.z else None
    if type(first) is list and first and type(first[0]) in (list, tuple, np.ndarray):
        axes = 1 + np.array(first[0], dtype=object).ndim
    elif type(first) is np.ndarray or is_frame(first):
        axes = len(np.shape(batch.z[0]))
    else:
        return False
    if axes != 2 and not (axes == len(channels or ()) == 1 and batch.H is None):
        return False
    longest = max(len(one) for one in batch.z if hasattr(one, "__len__"))
    return longest > (1 if axes == 2 else _LONGEST_ROW)


def _as_tracks(batch: "Batch", channels: Sequence[str] | None) -> "Batch":
    """Each record's label comes from its readings, so that it differs from call to call."""
    count, given = len(batch.z), {}
    for name in (*_PER_SAMPLE, *LABELS):
        value = getattr(batch, name)
        if value is None or (np.isscalar(value) and name in ("sigma", "scale")):
            continue
        if np.isscalar(value) or not hasattr(value, "__len__") or len(value) != count:
            raise BatchError(f"{name}: z is a list of {count} records, so give a list of {count}.")
        given[name] = list(value)
    columns: dict[str, list[Any]] = {name: [] for name in (*_PER_SAMPLE, *LABELS)}
    for k in range(count):
        try:
            record = replace(batch, **{name: value[k] for name, value in given.items()})
            arrays = _arrays_of(plain_batch(record, channels))
        except BatchError as error:
            raise BatchError(f"{error} This is in record {k}.") from None
        if "track" not in arrays:
            digest = blake2b(arrays["z"].tobytes(), digest_size=7, salt=k.to_bytes(8)).digest()
            arrays["track"] = np.full(len(arrays["z"]), int.from_bytes(digest))
        for name, array in arrays.items() if len(arrays["z"]) else ():
            columns[name].append(array)
    whole: dict[str, Any] = {}
    for name, parts in columns.items():
        if parts and (len(parts) != len(columns["z"]) or len({p.shape[1:] for p in parts}) > 1):
            raise BatchError(f"{name}: the records differ in their columns. Give each the same.")
        whole[name] = np.concatenate(parts) if parts else np.empty(0) if name == "z" else None
    return replace(batch, **whole, time_unit=None if whole["t"] is None else "ns")


def _arrays_of(record: "Batch") -> dict[str, Any]:
    """Return the fields of one record, each with a row for every sample."""
    arrays: dict[str, Any] = {}
    for name in _PER_SAMPLE:
        if (value := getattr(record, name)) is None and name != "z":
            continue
        if name == "t":
            array: Any = to_nanoseconds(value, record.time_unit)
        else:
            array = to_floats(value, name, missing=name in ("z", "sigma", "scale"))
        if array is not None and not array.ndim and name in ("sigma", "scale"):
            array = np.full(len(arrays["z"]), array)
        if array is None or not array.ndim or len(array) != len(arrays.get("z", array)):
            raise BatchError(f"{name}: give one row for each sample, all of one length.")
        arrays[name] = array
    for name in LABELS:
        if (value := getattr(record, name)) is not None:
            arrays[name] = to_keys(value, len(arrays["z"]), name)
    return arrays


def is_frame(value: Any) -> bool:
    """Whether this is a frame or a series, whose names may be those of channels."""
    return type(value) not in _PLAIN and _library(value) is not None


def _library(value: Any) -> str | None:
    for name in ("pandas", "polars"):
        module = sys.modules.get(name)
        kinds = [getattr(module, kind, ()) for kind in ("DataFrame", "Series", "Index")]
        if isinstance(value, tuple(kinds)):
            return name
    return None


def _columns(value: Any) -> _Columns:
    if _library(value) == "polars":
        series = value.get_columns() if hasattr(value, "columns") else [value]
        return [(one.name, _from_polars(one)) for one in series]
    pairs = value.items() if value.ndim == 2 else [(value.name, value)]
    return [(str(name), _from_pandas(one)) for name, one in pairs]


def _from_pandas(series: Any) -> Any:
    pandas, kind = sys.modules["pandas"], series.dtype.kind
    if isinstance(series.dtype, pandas.PeriodDtype):
        return series.array.to_timestamp().to_numpy()
    if kind == "M":  # in UTC, whatever the zone
        return pandas.DatetimeIndex(pandas.to_datetime(series, utc=True)).tz_convert(None).values
    if kind == "m":
        return pandas.TimedeltaIndex(series).to_numpy()
    if kind in "iu" and not series.hasnans:  # a float would round stamps in nanoseconds
        return series.to_numpy(dtype=f"{kind}8")
    if kind in "fiu":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.asarray(series.isna()), np.array(None), series.to_numpy(dtype=object))


def _from_polars(series: Any) -> Any:
    if series.dtype.is_decimal() or series.dtype == sys.modules["polars"].Null:
        series = series.cast(float)
    return series.to_numpy()


def _only_column(value: Any, field: str) -> Any:
    columns = _columns(value)
    if len(columns) != 1:
        raise BatchError(f"{field}: has {len(columns)} columns. Give only one.")
    return columns[0][1]


def _split_time(z: Any, channels: Sequence[str]) -> tuple[_Columns, Any]:
    """Return the columns that may hold readings, and the stamps or None."""
    index = z.index if _library(z) == "pandas" and hasattr(z, "iloc") else None
    if index is not None and z.ndim == 1 and channels and set(channels) <= set(map(str, index)):
        # One row of a frame, as iterrows gives it. Its name is its place in the frame's index.
        row = z.to_frame().T.infer_objects()
        stamped = isinstance(z.name, datetime | timedelta)
        return _split_time(row.set_axis([z.name if stamped else 0]), channels)
    columns = _columns(z)
    if index is not None and index.nlevels == 1:
        stamps = _from_pandas(index)
        if stamps.dtype.kind in "mM":
            return columns, stamps
    # Durations may be readings too, such as a clock's phase, so dates are looked for first.
    for kind in "Mm":
        times = [
            k
            for k, (name, values) in enumerate(columns)
            if values.dtype.kind == kind and name not in channels
        ]
        if len(times) == 1 and len(columns) > 1:
            return columns[: times[0]] + columns[times[0] + 1 :], columns[times[0]][1]
    return columns, None


def _by_name(columns: _Columns, channels: Sequence[str], field: str) -> _Columns:
    names = [name for name, _ in columns]
    found = [name for name in names if name in channels]
    if not found:
        return columns
    if twice := [name for name in found if found.count(name) > 1]:
        raise BatchError(f"{field}: two columns are named {twice[0]!r}. Keep one of them.")
    if len(found) == len(channels) or found == names:
        absent = np.full(len(columns[0][1]), np.nan)
        return [(name, dict(columns).get(name, absent)) for name in channels]
    moved = [name for name in found if names.index(name) != list(channels).index(name)]
    # x, y and z are also the names of axes that nobody has named.
    if moved and not set(channels) <= set("xyz"):
        lacking = next(name for name in channels if name not in names)
        raise BatchError(
            f"{field}: has the channel {moved[0]!r}, but no column named {lacking!r}. "
            f"Name the columns {', '.join(channels)}, or put them in that order."
        )
    return columns


def _numbers(columns: _Columns, field: str, source: Any) -> Any:
    """Return (N, columns), or (N,) for a series. Durations are given in seconds."""
    arrays = []
    for name, values in columns:
        if values.dtype.kind == "m":
            values = values / np.timedelta64(1, "s")
        if values.dtype.kind not in "fiu":
            entries = values.tolist()
            if values.dtype.kind != "O" or not all(map(_is_number, entries)):
                if len(columns) == 1 and all(np.ndim(entry) for entry in entries):
                    return entries  # a whole row in each entry
                raise BatchError(
                    f"{field}: the column {name!r:.60} does not hold numbers. Leave it out, or "
                    "name the spec's channels after the columns to use."
                )
        arrays.append(np.asarray(values, dtype=np.float64))
    if len(arrays) == 1 and not hasattr(source, "columns"):
        return arrays[0]
    return np.column_stack(arrays) if arrays else np.empty((len(source), 0))


def _is_number(entry: Any) -> bool:
    return entry is None or (isinstance(entry, Real | Decimal) and not isinstance(entry, bool))
