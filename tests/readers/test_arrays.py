"""Parquet files, workbooks, NumPy files and MAT-files, each written by its own library."""

import io
from datetime import date, datetime, time, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from mdm_core import Spec
from service.readers.table import Limits, TableError, TableOptions, read_file
from service.readers.wire.errors import TooLargeError

COUNT = 40
Z = np.random.default_rng(22).normal(size=(COUNT, 2)).round(3)
Z[5, 1] = np.nan
SECONDS = np.arange(COUNT) / 10
NS = 10**8 * np.arange(COUNT)
START = datetime(2024, 1, 31, 23, 59, 58)
LEVEL = Spec.parse({"model": {"preset": "level"}})


def saved(write, *arguments, **keywords):
    file = io.BytesIO()
    write(file, *arguments, **keywords)
    return file.getvalue()


def read(body, limits=None, **options):
    return read_file(body, TableOptions(flags=True, **options), LEVEL, limits or Limits())


def parquet(file, **columns):
    pq.write_table(pa.table(columns), file, row_group_size=16)


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(file)


def version_7_3(file, **variables):
    with h5py.File(file, "w", userblock_size=512) as hdf:
        for name, value in variables.items():
            hdf.create_dataset(name, data=np.atleast_2d(value.T), compression="gzip")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def structured(**fields):
    array = np.empty(COUNT, [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
    for name, values in fields.items():
        array[name] = values
    return array


MOMENTS = [START + timedelta(seconds=s) for s in SECONDS]
FRAME = pd.DataFrame(Z, pd.DatetimeIndex(MOMENTS, tz="Europe/Rome"), ["a", "b"])
SHEET = [["Bench 7"], [], ["time", "a", "b"], ["s", "V", "V"], *np.c_[SECONDS, Z].tolist()]
SAVED = {
    "parquet": saved(parquet, time=SECONDS, a=Z[:, 0], b=pa.array(Z[:, 1], from_pandas=True)),
    "parquet of pandas": saved(FRAME.astype("Float64").to_parquet),
    "parquet, nested": saved(parquet, t_ns=NS, pose=[{"xy": row} for row in Z.tolist()]),
    "parquet, durations": saved(parquet, age=NS.astype("m8[ns]"), a=Z[:, 0], b=Z[:, 1]),
    "xlsx with a title and a total": saved(workbook, Run=[*SHEET, ["Total", 1, 2]]),
    "xlsx of pandas": saved(FRAME.tz_localize(None).to_excel, engine="openpyxl"),
    "xlsx, date and time": saved(
        workbook,
        Run=[["Date", "Time", "a", "b"]]
        + [[m.date(), m.time(), *row] for m, row in zip(MOMENTS, Z.tolist(), strict=True)],
    ),
    "npy, structured": saved(np.save, structured(t=NS.astype("M8[ns]"), z=Z)),
    "npz": saved(np.savez_compressed, t=SECONDS, z=Z, rate=10),
    "mat": saved(savemat, {"t": SECONDS, "z": Z, "fs": 10, "note": "bench"}, do_compression=True),
    "mat, struct of rows": saved(savemat, {"run": {"time": SECONDS, "z": Z.T}}),
    "mat 7.3": saved(version_7_3, t=SECONDS, z=Z),
}


@pytest.mark.parametrize("body", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_samples(body):
    batch = read(body).groups[""]

    assert_array_equal(batch.z, Z)
    assert_array_equal(batch.t - batch.t[0], NS)


@pytest.mark.parametrize("body", SAVED.values(), ids=SAVED)
def test_a_cut_file_is_refused(body):
    with pytest.raises(TableError, match="cut short or damaged"):
        read(body[: len(body) * 2 // 3])


@pytest.mark.parametrize("array", [Z, Z.T, np.asfortranarray(Z), Z.astype(">f8")])
def test_a_plain_array_has_a_channel_in_each_column_of_its_longer_side(array):
    contents = read(saved(np.save, array))

    assert_array_equal(contents.groups[""].z, Z)
    assert (contents.groups[""].t, contents.spec.channels) == (None, None)


@pytest.mark.parametrize("write", [np.save, lambda file, array: savemat(file, {"log": array})])
def test_a_first_column_that_may_be_the_time_must_be_named(write):
    body = saved(write, np.c_[SECONDS**2, Z])

    with pytest.raises(TableError, match="--time 1"):
        read(body)
    assert_array_equal(read(body, time="1").groups[""].t, 10**7 * np.arange(COUNT) ** 2)


def test_sheets_and_variables_are_chosen_like_topics():
    book = saved(workbook, Cold=SHEET, Warm=SHEET[:14], Notes=[["Measured by the window"]])
    variables = saved(savemat, {"t": SECONDS, "raw": 2 * Z, "z": Z, "taps": np.ones(5)})

    with pytest.raises(TableError, match=r"Cold \(sheet\), Warm \(sheet\)\."):
        read(book)
    with pytest.raises(TableError, match="40 rows of t, raw, z"):
        read(variables)
    assert_array_equal(read(book, topic="Warm").groups[""].z, Z[:10])
    for options in ({"topic": "z"}, {"columns": ("z",)}):
        batch = read(variables, **options).groups[""]
        assert_array_equal(np.c_[batch.t, batch.z], np.c_[NS, Z])


def test_a_missing_code_matches_in_single_precision():
    body = saved(np.save, np.array([1.5, -99.9, 2.5], np.float32))

    assert_array_equal(read(body, missing=("-99.9",)).groups[""].z[:, 0], [1.5, np.nan, 2.5])


ZEROS = np.zeros((20_000, 2))
SWELLING = {
    "npz": saved(np.savez_compressed, z=ZEROS),
    "mat": saved(savemat, {"run": {"z": ZEROS}}, do_compression=True),
    "mat 7.3": saved(version_7_3, z=ZEROS),
    "parquet": saved(
        lambda f: pq.write_table(pa.table({"z": ZEROS[:, 0]}), f, use_dictionary=False)
    ),
    "xlsx": saved(workbook, Run=ZEROS[:1500].tolist()),
}


@pytest.mark.parametrize("body", SWELLING.values(), ids=SWELLING)
def test_an_upload_is_held_to_the_limits_after_unpacking(body):
    with pytest.raises(TooLargeError, match="bytes"):
        read(body, Limits(max_bytes=2 * len(body)))
    with pytest.raises(TooLargeError, match="samples"):
        read(body, Limits(max_rows=1000), columns=("1",), decimal="point")


def test_a_mat_file_cannot_make_us_read_another_file(tmp_path):
    other = tmp_path / "other.h5"
    with h5py.File(other, "w") as hdf:
        hdf["z"] = Z
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as hdf:
        hdf["linked"] = h5py.ExternalLink(other, "z")
        hdf.create_dataset("outside", (99,), "u1", external=[(other, 0, 99)])

    with pytest.raises(TableError, match="no numeric vector"):
        read(b"MATLAB 7.3 MAT-file" + file.getvalue()[19:])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (saved(np.save, np.array([{}, date.min, time.min])), "Python objects"),
        (saved(np.save, np.array([1.0, np.inf, 2.0])), "row 2, column 1: 'inf' is infinite"),
        (saved(np.save, np.ones((4, 4, 4))), "no samples"),
        (saved(parquet, time=pa.array([1, None], "timestamp[s]"), v=[1.5, 2]), "row 2.*no time"),
        (saved(workbook, Run=[["v"], [1.5], ["#DIV/0!"], [2.5]]), "row 3, column v: '#DIV/0!'"),
    ],
    ids=["objects", "infinity", "cube", "no time", "formula error"],
)
def test_what_is_no_record_is_refused_with_its_cause(body, message):
    with pytest.raises(TableError, match=message):
        read(body)
