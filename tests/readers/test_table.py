"""However a table was saved, it gives the same samples or a message that names the cause."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mdm_core import Spec
from service.readers.formats.text import lines
from service.readers.table import Table, TableError, TableOptions, spec_for

NAN = np.nan
PLAIN = "time,a,b\n0.5,1.25,-2\n1.5,,3e-9\n2.5,1234.5,7\n"
Z = [[1.25, -2], [NAN, 3e-9], [1234.5, 7]]
T = [500_000_000, 1_500_000_000, 2_500_000_000]


def table(content, spec=None, **options):
    data = content.encode() if isinstance(content, str) else content
    return Table(io.BytesIO(data), TableOptions(flags=True, **options), spec and Spec.parse(spec))


def stamps(name, *cells, **options):
    content = f"{name};v\n" + "".join(f"{cell};1\n" for cell in cells)
    return table(content, **options).read().t.tolist()


def ns(iso):
    return int(np.datetime64(iso, "ns").astype(np.int64))


SAVED = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "spaces": "time  a  b\n 0.5 1.25 -2\n1.5\tNaN 3e-9\n2.5  1234.5  7",
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": "time a b\n0,5 1,25 -2\n1,5 NA 3e-9\n2,5 1234,5 7\n",
    "quoted decimal commas": 'time,a,b\n"0,5","1,25",-2\n"1,5",,3e-9\n"2,5","1.234,5",7\n',
    "grouped digits": PLAIN.replace("1234.5", '"1,234.5"'),
    "typeset": PLAIN.replace("-2", "−２").replace("1234", "1\u00a0234"),
    "fortran": PLAIN.replace("3e-9", "3.0D-09"),
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip of utf-16": gzip.compress(PLAIN.encode("utf-16")),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "comments": "# a, b\n% c\n" + PLAIN.replace("\n1.5", "\n# 1,2,3\n1.5"),
    "commented header": "# Run 7\n# " + PLAIN,
    "title": "Run 12 of 2024\n\n" + PLAIN,
    "details": "Device,7\nExported:,2024-01-31,\nBench test,,\n,,\n" + PLAIN,
    "excel's separator line": "sep=,\n" + PLAIN,
    "groups and units": "x,pos,pos\n" + PLAIN.replace("b\n", "b\n-,m,m\n"),
    "blank rows": PLAIN.replace("\n1.5", "\n\n  \n,,\n1.5") + ",,\n\n",
    "trailing delimiter": PLAIN.replace("\n", ",\n"),
    "joined files": PLAIN.replace("\n2.5", "\n\ufefftime,a,b\n2.5"),
    "totals": PLAIN + "Total,1235.75,5\n",
    "remarks": 'time,a,b,note\n0.5,1.25,-2,"two\nlines, quoted"\n1.5,,3e-9,\n2.5,1234.5,7,5" bolt',
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_samples(content):
    opened = table(content)
    batch = opened.read()

    assert opened.channels == ("a", "b")
    assert_array_equal(batch.z, Z)
    assert (batch.t.tolist(), batch.time_unit) == (T, "ns")


@pytest.mark.parametrize("size", [60, 61, 97, 1000])
def test_where_blocks_end_changes_nothing(monkeypatch, size):
    rows = [
        f'{k / 4},{k * k % 17}.5,"x\ny"' if k % 7 == 6 else f"{k / 4},{k}.25,x" for k in range(99)
    ]
    content = "time,a,note\r\n" + "\r\n".join(rows)
    whole = table(content).read()

    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", size)
    pieces = table(content).read()

    assert len(whole.z) == 99
    assert_array_equal(pieces.z, whole.z)
    assert_array_equal(pieces.t, whole.t)


def test_memory_does_not_grow_with_the_file(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 4096)

    def peak(rows):
        data = gzip.compress("".join(f"{k % 97}.5,{k % 13}\n" for k in range(rows)).encode())
        tracemalloc.start()
        count = sum(len(batch.z) for batch in table(data).batches())
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == rows
        return highest

    assert peak(100_000) < 1.5 * peak(10_000)


def test_a_legacy_code_page_is_assumed_aloud_or_given():
    assumed = table("Temp °C\n1.5\n2.5\n".encode("cp1252"))
    given_ = table("Темп\n1.5\n2.5\n".encode("cp1251"), encoding="cp1251")

    assert assumed.channels == ("Temp °C",)
    assert "Windows-1252" in assumed.notes[0]
    assert (given_.channels, given_.notes) == (("Темп",), [])


def test_missing_codes_match_as_numbers_and_as_text():
    batch = table("v\n-999.0\n1.5\nERR\n9.9e99\nn/a\n", missing=("-999", "err", "9.9E+99")).read()

    assert_array_equal(batch.z[:, 0], [NAN, 1.5, NAN, NAN, NAN])


@pytest.mark.parametrize("size", [12, 1000])
def test_without_times_a_row_of_blank_cells_is_a_missing_sample(monkeypatch, size):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", size)

    batch = table("a,b\n1.5,2\n" + ",\n" * 9 + "\n3.5,4\n,\n,\n").read()

    assert_array_equal(batch.z, [[1.5, 2], *[[NAN, NAN]] * 9, [3.5, 4]])


def test_one_column_with_decimal_commas():
    assert_array_equal(table("v\n12,5\n13\n12,25\n").read().z[:, 0], [12.5, 13, 12.25])
    assert_array_equal(table("12,5\n13,25\n", decimal="comma").read().z, [[12.5], [13.25]])
    assert_array_equal(table("12,5\n13,25\n", delimiter="comma").read().z, [[12, 5], [13, 25]])


@pytest.mark.parametrize(
    ("name", "cell", "options", "expected"),
    [
        ("time", "1706708710.123456789", {}, 1706708710_123456789),
        ("timestamp", "1706708710123456789", {}, 1706708710_123456789),
        ("timestamp", "1706708710123", {}, 1706708710_123000000),
        ("millis", "1395837505160.5671", {}, 1395837505160_567100),
        ("Time (µs)", "12", {}, 12_000),
        ("t_ms", "-1,5", {}, -1_500_000),
        ("t", "0.29999999999999999", {}, 300_000_000),
        ("t", "1.706708710123456789e+09", {}, 1706708710_123456789),
        ("time", "90", {"time_unit": "min"}, 5400 * 10**9),
        ("date", "20240131", {}, ns("2024-01-31")),
        ("time", "20240131134510", {}, ns("2024-01-31T13:45:10")),
        ("when", "2024-01-31T13:45:10.123456789Z", {}, ns("2024-01-31T13:45:10.123456789")),
        ("when", "2024-01-31 13:45:10,5 -01:30", {}, ns("2024-01-31T15:15:10.5")),
        ("when", "2024/1/31 13:45", {}, ns("2024-01-31T13:45")),
        ("when", "01.02.2024 13:45:10", {}, ns("2024-02-01T13:45:10")),
        ("when", "31/01/2024", {}, ns("2024-01-31")),
        ("when", "1/31/2024 12:05 AM", {}, ns("2024-01-31T00:05")),
        ("when", "1/2/24 1:05:00 pm", {"date_order": "mdy"}, ns("2024-01-02T13:05")),
        ("when", "31-Jan-24", {}, ns("2024-01-31")),
        ("when", "January 31st, 2024", {}, ns("2024-01-31")),
        ("when", "Wed Jan 31 13:45:10 UTC 2024", {}, ns("2024-01-31T13:45:10")),
        ("when", "31/Jan/2024:13:45:10 +0100", {}, ns("2024-01-31T12:45:10")),
        ("when", "1871-03", {}, ns("1871-03-01")),
    ],
)
def test_stamps_are_exact(name, cell, options, expected):
    assert stamps(name, cell, **options) == [expected]


def test_a_later_date_settles_the_order_of_an_earlier_one():
    assert stamps("date", "01/02/2024", "13/02/2024") == [ns("2024-02-01"), ns("2024-02-13")]


def test_times_of_day_run_on_past_midnight():
    assert np.diff(stamps("time", "23:59:59", "00:00:01", "00:00:00")).tolist() == [2e9, -1e9]


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,v\n31.01.2024,23:59:59,1.5\n01.02.2024,00:00:01,2.5\n",
        "stamp v\n2024-01-31 23:59:59 1.5\n2024-02-01 00:00:01 2.5\n",
        "2024-01-31 23:59:59 1.5\n2024-02-01 00:00:01 2.5\n",
    ],
)
def test_a_date_and_a_time_in_two_cells_are_one_stamp(content):
    batch = table(content).read()

    assert batch.t.tolist() == [ns("2024-01-31T23:59:59"), ns("2024-02-01T00:00:01")]
    assert batch.z.tolist() == [[1.5], [2.5]]


def test_a_row_of_units_gives_the_unit_of_time():
    assert table("time,v\nms,V\n5,1.5\n").read().t.tolist() == [5_000_000]


def test_times_counters_and_words_are_not_channels_and_it_is_said():
    rows = "".join(f"{k},{2000 + k},{k / 2},ok,{k % 3}.5,{k % 2}\n" for k in range(10))

    opened = table(",year,timestamp,state,T,rise_time\n" + rows)

    assert opened.channels == ("T", "rise_time")
    assert "1, year, state" in opened.notes[0]
    assert "timestamp" in opened.notes[1]


def test_even_spacing_ignores_a_time_column_unless_it_is_named():
    content = "time,v\n01/02/2024,1.5\n"

    assert table(content, even=True).read().t is None
    assert table(content, even=True).channels == ("v",)
    assert table(content, even=True, time="time", date_order="dmy").timed


def test_columns_go_by_name_in_any_case_or_by_position():
    batch = table("A (m),b,c\n1.5,2,3\n", columns=("3", "a"), inputs=("B",)).read()

    assert (batch.z.tolist(), batch.u.tolist()) == ([[3, 1.5]], [[2]])


def test_a_spec_picks_its_channels_by_name():
    spec = {"model": {"preset": "level", "axes": 2}, "channels": ["b", "a"]}

    assert_array_equal(table(PLAIN, spec).read().z, np.fliplr(Z))
    with pytest.raises(TableError, match=r"No column is named 'b'.*--columns"):
        table("time,a,c\n1,2,3\n", spec)


@pytest.mark.parametrize(
    ("preset", "sizes"), [("constant_velocity", {"axes": 2}), ("clock_ensemble", {"clocks": 3})]
)
def test_the_columns_complete_a_preset(preset, sizes):
    spec = spec_for(Spec.parse({"model": {"preset": preset}}), table(PLAIN)).to_dict()

    assert sizes.items() <= spec["model"].items()
    assert spec["channels"] == ["a", "b"]


def test_an_imu_with_the_accelerometer_first_is_read_by_name():
    opened = table("ax,ay,az,gx,gy,gz,mx\n1,2,3,4,5,6,7\n", {"model": {"preset": "imu"}})

    assert opened.channels == ("gx", "gy", "gz", "ax", "ay", "az")
    assert opened.read().z.tolist() == [[4, 5, 6, 1, 2, 3]]


RISING = "".join(f"{k / 10},{k % 3}.5\n" for k in range(20))
SERIAL = "time,v\n" + "".join(f"{45000 + k / 288:.10f},1\n" for k in range(9))
REFUSED = [
    ("date,v\n01/02/2024,1\n", "line 2.*'01/02/2024'.*--date-order dmy or --date-order mdy"),
    ("date,v\n13/02/2024,1\n02/14/2024,1\n", "line 3.*'02/14/2024'.*another order"),
    ("date,v\n2024-02-28,1\n2024-02-30,1\n", "line 3.*'2024-02-30' is not a time"),
    ("a;b\n7;1,234\n", "line 2, column b: '1,234'.*--decimal comma"),
    ("a;b\n7;1.234\n", "line 2, column b: '1.234'.*--decimal point"),
    ("a;b\n7;1.5\n8;1,5\n", "line 3, column b: '1,5' has another decimal mark"),
    ("v\n12,5\n13,25\n", "line 2: '12,5'.*--decimal comma or --delimiter comma"),
    ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: has 2 names.*4 cells"),
    (RISING, "line 1.*--time 1.*--columns 2"),
    ("time,v\n" + "".join(f"{-k},1\n" for k in range(9)), "line 3.*oldest first"),
    (SERIAL, "line 2.*--time-unit d"),
    ("time,v\n1e12,1\n1e15,1\n", "line 3.*285 years"),
    ("a,b\n1,2.5\n3,oops\n5,6\n", "line 3, column b: 'oops'.*--missing oops"),
    ("a,b\n1,oops\n3,4.5\n5,6\n", "line 2, column b: 'oops'"),
    ("v\n#DIV/0!\n1.5\n2.5\n", "line 2, column v: '#DIV/0!'"),
    ("v\n1.5\n1_0\n2.5\n", "line 3, column v: '1_0'"),
    ("a,b\n1,2.5\n3,-inf\n", "line 3, column b: '-inf' is infinite"),
    ("a,b\n1,2.5\n3,4\n5", "line 4: '5' has 1 cells"),
    ("time,v\n1,2.5\n,4\n", "line 3.*no time"),
    ('a,b\n1,2.5\n3,"4\n5,6\n', "line 3: opens a quote"),
    ('a,b,c\n1,2.5,x\n3,4,"x\n5,6,x\n7,8,x"\n', "line 3: opens a quote"),
    ("year\n1871\n1872\n", "No column holds measurements"),
    ("a,b\n", "no rows of numbers"),
    ("", "empty"),
    ("1" * 3_000_000, "line 1: is longer than"),
    (b"PK\x03\x04abc", "spreadsheet"),
    (gzip.compress(PLAIN.encode())[:-9], "cut short"),
    (PLAIN.encode("utf-16")[:-1], "cut short"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m[:30] for _, m in REFUSED])
def test_a_doubtful_table_is_refused_with_line_value_and_remedy(content, message):
    with pytest.raises(TableError, match=message):
        table(content).read()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("z",)}, "no column 'z'. The columns are time, a, b"),
        ({"columns": ("a", "2")}, "chosen twice"),
        ({"inputs": ("a",)}, "line 3, column a.*input"),
        ({"even": True, "time_unit": "ms"}, "no time column is used"),
        ({"time_unit": "weeks"}, "--time-unit weeks is not known"),
        ({"encoding": "zlib"}, "not a text encoding"),
    ],
)
def test_options_that_do_not_suit_are_refused(options, message):
    with pytest.raises(TableError, match=message):
        table(PLAIN, **options).read()


def test_a_request_body_gets_remedies_as_query_parameters_and_is_not_unpacked():
    with pytest.raises(TableError, match="date_order=dmy"):
        Table(io.BytesIO(b"date,v\n01/02/2024,1\n")).read()
    with pytest.raises(TableError, match="gzip"):
        Table(io.BytesIO(gzip.compress(b"1\n")), gunzip=False)


PIECES = [
    *("\n", "\n", "\n", ",", ",", ";", "\t", " ", '"', "#", ".", "-", ":", "\r", "\0", "²", "٣"),
    *("1", "12", "1.5", "1,234", "1e999", "0e9999999999999999999", "9" * 30, "nan", "inf", "e"),
    *("time", "date", "a", "Total", "2024-01-31", "01/02/03", "12:30", "20240131", "Jan"),
]


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["", "time,a\n", "a b\n1 2\n"]), st.lists(st.sampled_from(PIECES), max_size=30)
)
def test_any_text_gives_usable_samples_or_a_table_error(header, pieces):
    try:
        batch = table(header + "".join(pieces)).read()
    except TableError as error:
        assert str(error).endswith(".")
    else:
        assert batch.z.size and not np.isinf(batch.z).any()
        assert batch.t is None or batch.t.shape == batch.z.shape[:1]
