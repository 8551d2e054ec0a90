"""Frames and series give what the same numbers give as arrays."""

import subprocess
import sys
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from mdm_core import Batch, BatchError
from mdm_core._inputs.frames import plain_batch

CHANNELS = ("east", "north")
NS = 1_700_000_000_000_000_001 + np.array([0, 10**9, 3 * 10**9])
DATES = NS.astype("datetime64[ns]")
Z = [[1.0, 4.0], [np.nan, 5.0], [3.0, 6.0]]
COLUMNS = {"north": [4, 5, 6], "east": [1, None, 3]}


def plain(z, channels=CHANNELS, **fields):
    return Batch(**plain_batch(Batch(z, **fields), channels).to_dict())


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS, index=DATES),
        pd.DataFrame(COLUMNS, index=DATES, dtype="Int64"),
        pd.DataFrame(COLUMNS, index=DATES, dtype="Float32"),
        pd.DataFrame(COLUMNS, index=DATES, dtype=object).fillna(pd.NA),
        pd.DataFrame(COLUMNS, index=DATES).tz_localize("UTC").tz_convert("Asia/Tokyo"),
        pd.DataFrame(COLUMNS, index=pd.to_timedelta(NS)),
        pd.DataFrame(COLUMNS | {"when": DATES, "note": list("abc")}),
        pd.DataFrame(COLUMNS | {"when": DATES}).convert_dtypes(dtype_backend="pyarrow"),
        pl.DataFrame(COLUMNS | {"when": DATES, "note": list("abc")}),
        pl.DataFrame(COLUMNS | {"when": NS.astype("timedelta64[ns]")}),
        pl.DataFrame(COLUMNS | {"when": DATES}).with_columns(
            pl.col("when").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
            pl.col("north").cast(pl.Decimal(9, 2)),
        ),
    ],
)
def test_columns_go_by_name_and_times_are_exact(frame):
    batch = plain(frame)

    assert_array_equal(batch.z, Z)
    assert (batch.t, batch.time_unit) == (NS.tolist(), "ns")


@pytest.mark.parametrize("library", [pd, pl])
def test_other_names_go_by_position(library):
    assert_array_equal(plain(library.DataFrame({"b": [1, 2], "a": [3, 4]})).z, [[1, 3], [2, 4]])
    assert_array_equal(plain(library.DataFrame(COLUMNS), None).z, np.fliplr(Z))
    assert_array_equal(plain(library.DataFrame({"y": [1], "z": [2]}), ("x", "y")).z, [[1, 2]])


@pytest.mark.parametrize("library", [pd, pl])
def test_series_serve_as_every_field(library):
    frame = library.DataFrame({"z": [1.0, None, 3.0], "t": NS, "u": [1, 2, 3], "s": [2, None, 4]})

    batch = plain(frame["z"], ("z",), t=frame["t"], time_unit="ns", u=frame["u"], sigma=frame["s"])

    assert_array_equal([batch.z, batch.u, batch.sigma], [[1, np.nan, 3], [1, 2, 3], [2, np.nan, 4]])
    assert batch.t == NS.tolist()


@pytest.mark.parametrize("library", [pd, pl])
def test_durations_are_stamps_or_seconds(library):
    spans = library.Series([timedelta(milliseconds=k) for k in (1, 2)])

    batch = plain(spans, None, t=spans)

    assert (batch.z, batch.t) == ([0.001, 0.002], [10**6, 2 * 10**6])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_channel_without_a_column_is_missing_and_sigma_follows_the_names(library):
    sigma = library.DataFrame({"north": [2.0], "east": [3.0]})

    batch = plain(library.DataFrame({"north": [Decimal(7)]}), sigma=sigma)

    assert_array_equal([batch.z, batch.sigma], [[[np.nan, 7]], [[3, 2]]])


def test_a_row_of_a_frame_is_one_sample():
    rows = [plain(row) for _, row in pd.DataFrame(COLUMNS, index=DATES).iterrows()]

    assert_array_equal([row.z[0] for row in rows], Z)
    assert [row.t[0] for row in rows] == NS.tolist()


def test_stamps_that_are_given_win_and_a_counting_index_is_no_time():
    assert plain(pd.DataFrame(COLUMNS, index=DATES), t=[1, 2, 3]).t == [10**9, 2 * 10**9, 3 * 10**9]
    assert plain(pd.DataFrame(COLUMNS, index=[5, 7, 9])).t is None
    days = pd.Series([1.0, 2.0], index=pd.period_range("1970-01-01", periods=2, freq="D"))
    assert plain(days, None).t == [0, 86_400 * 10**9]


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (pd.DataFrame({"a": [1], "b": ["2"]}), "'b' does not hold numbers"),
        (pl.DataFrame({"a": [1], "b": [True]}), "'b' does not hold numbers"),
        (pd.DataFrame({"north": [1], "eats": [2]}), "no column named 'east'"),
        (pd.DataFrame([[1, 2, 3]], columns=["east", "north", "east"]), "two columns"),
        (pd.DataFrame(COLUMNS, index=pd.to_timedelta([1, None, 3])), "NaT"),
        (pl.DataFrame(COLUMNS | {"when": [DATES[0].astype("M8[us]").item(), None, None]}), "NaT"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(frame, reason):
    with pytest.raises(BatchError, match=reason):
        plain(frame)


def test_neither_library_is_imported():
    program = (
        "import sys, array; from mdm_core import Batch;"
        "from mdm_core._inputs.frames import plain_batch;"
        "plain_batch(Batch(array.array('d', [1])), ['z']);"
        "sys.exit(bool({'pandas', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
