"""Text tables as tools save them, several devices in one, and the quick way through a long one."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mdm_core import Spec
from service.readers.formats.text import arrow, lines
from service.readers.table import Limits, Table, TableError, TableOptions, read_file

NAN = np.nan


def read(text, spec=None, **options):
    spec = Spec.parse({"model": {"preset": "level"}} | (spec or {}))
    return read_file(text.encode(), TableOptions(flags=True, **options), spec, Limits())


def ns(iso):
    return int(np.datetime64(iso, "ns").astype(np.int64))


COMMENTED = [
    "time,a,b\n1,1.5,2 # warm, at last\n2,2.5,3\n",
    "time,a,b\n1,1.5,2, # 21 C\n2,2.5,3#warm\n",
    "time,a,b  # logged by hand\n1,1.5,2 // one\n2,2.5,3 // two\n",
    "time a b\n1 1.5 2 % first run\n2 2.5 3 # 4 5\n",
    "time;a;b;state\n1;1,5;2;ok # a; b\n2;2,5;3;ok\n",
    "time,a,label,b\n1,1.5,Run 3 #2,2\n2,2.5,pump #a,3\n",
    'time,a,b\n1,1.5,2 # the 5" bolt\n2,2.5,3 # "a\n',
]


@pytest.mark.parametrize("text", COMMENTED)
def test_a_comment_at_the_end_of_a_row_is_left_out(text):
    contents = read(text)

    assert contents.spec.channels == ["a", "b"]
    assert contents.groups[""].z.tolist() == [[1.5, 2], [2.5, 3]]


def test_what_only_looks_like_a_comment_stays():
    assert list(read("v,name\n1.5,pump #a\n2.5,pump #b\n", group_by="name").groups) == [
        "pump #a",
        "pump #b",
    ]
    with pytest.raises(TableError, match=r"'1\.#INF'"):
        read("a,b\n1,2.5\n3,4.5\n2,1.#INF\n")


@pytest.mark.parametrize(
    "header",
    [
        "time,gyro,gyro,acc,acc\n,x,y,x,y\n",
        ",gyro,,acc,\ntime,x,y,x,y\n",
        "time,gyro,,acc,\n,x,y,x,y\ns,rad/s,rad/s,m/s²,m/s²\n",
        ",gyro,gyro,acc,acc\n,x,y,x,y\ntime,,,,\n",
    ],
)
def test_a_header_of_two_rows_names_each_column(header):
    text = header + "0.5,1.5,2,3,4\n1.5,5.5,6,7,8\n"

    contents = read(text)

    assert contents.spec.channels == ["gyro.x", "gyro.y", "acc.x", "acc.y"]
    assert contents.groups[""].t.tolist() == [5 * 10**8, 15 * 10**8]
    assert read(text, columns=("acc", "gyro_y")).groups[""].z.tolist() == [[3, 4, 2], [7, 8, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "Date;Time;CO;;\n13/03/2004;10.10.10;2,6;;\n13/03/2004;10.11.10;2,1;;\n;;;;\n",
        "Date;Time;CO\n13.03.2004;10.10.10;2,6\n13.03.2004;10.11.10;2,1\n",
        "when;CO\n13/03/2004 10.10.10,0;2,6\n13/03/2004 10.11.10,0;2,1\n",
    ],
)
def test_a_time_of_day_with_points_beside_a_date(text):
    expected = [ns("2004-03-13T10:10:10"), ns("2004-03-13T10:11:10")]

    assert read(text).groups[""].t.tolist() == expected


def test_times_of_day_with_points_by_themselves():
    batch = read("time,v\n18.01.05,1.5\n19.00.00,2.5\n").groups[""]

    assert batch.t.tolist() == [(18 * 3600 + 65) * 10**9, 19 * 3600 * 10**9]


def test_home_assistants_history():
    rows = [("20.5", 1), ("unavailable", 2), ("unknown", 3), ("21", 4)]
    text = "".join(f"sensor.t,{state},2024-01-31T10:00:0{k}.000Z\n" for state, k in rows)

    contents = read("entity_id,state,last_changed\n" + text)

    assert_array_equal(contents.groups[""].z[:, 0], [20.5, NAN, NAN, 21])
    assert contents.choices == {}


def test_rostopic_counts_nanoseconds_in_simulated_time_too():
    header = "%time,field.header.seq,field.header.stamp,field.temperature,field.variance\n"
    contents = read(header + "2000000900,0,2000000000,20.5,0.0\n2100000700,1,2100000000,21,0.0\n")

    assert contents.groups[""].t.tolist() == [2_000_000_000, 2_100_000_000]
    assert contents.spec.channels == ["field.temperature"]


RTKLIB = """\
% program   : RTKPOST ver.2.4.3
% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,5:single,ns=# of satellites)
%  GPST          latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)   sde(m)   sdu(m) age(s)
2024/01/31 12:00:00.000   48.100000011  -11.500000021   520.1234   1   9   0.0100   0.0200   0.0300   0.00
2024/01/31 12:00:00.200    0.000000000    0.000000000     0.0000   0   0   0.0000   0.0000   0.0000   0.00
2024/01/31 12:00:00.400   48.100000012  -11.500000022   520.2345   2   8   0.1000   0.2000   0.3000   0.00
"""  # noqa: E501
BY_WEEK = RTKLIB.replace("2024/01/31 12:00:00", "2299 302400")


def with_commas(text, joint):
    top, rows = text.splitlines()[:2], [line.split() for line in text.splitlines()[2:]]
    body = [",".join([joint.join(cells[:2]), *cells[2:]]) for cells in rows[1:]]
    return "\n".join([*top, "%  " + ",".join(rows[0][1:]), *body])


@pytest.mark.parametrize(
    "text",
    [RTKLIB, BY_WEEK, with_commas(RTKLIB, " "), with_commas(BY_WEEK, ",")],
    ids=["dates", "weeks", "dates and commas", "weeks and commas"],
)
def test_rtklibs_positions(text):
    contents = read(text, sigma=("sdn", "sde", "sdu"))

    batch = contents.groups[""]
    assert contents.spec.coordinates == "geodetic"
    assert batch.z[1].tolist() == [48.100000012, -11.500000022, 520.2345]
    assert batch.t.tolist() == [ns("2024-01-31T12:00:00"), ns("2024-01-31T12:00:00.4")]
    assert batch.sigma.tolist() == [[0.01, 0.02, 0.03], [0.1, 0.2, 0.3]]


def test_rtklibs_other_forms():
    ecef = RTKLIB.replace(
        "latitude(deg) longitude(deg)  height(m)", "x-ecef(m) y-ecef(m) z-ecef(m)"
    )

    assert (read(ecef).spec.model.axes, read(ecef).spec.coordinates) == (3, None)
    with pytest.raises(TableError, match="decimal degrees"):
        read(RTKLIB.replace("(deg)", "(d'\")"))


def test_a_persons_latitude_stays_in_degrees_unless_the_spec_says_otherwise():
    text = "lon,speed,lat,hdop\n10.5,3.5,45.5,1.5\n10.6,3.6,45.6,0\n10.7,3.7,45.7,\n"

    plain, fixes = read(text), read(text, {"coordinates": "geodetic"}, sigma=("hdop",))

    assert (plain.spec.coordinates, plain.spec.model.axes) == (None, 4)
    assert_array_equal(fixes.groups[""].z, [[45.5, 10.5], [NAN, NAN], [NAN, NAN]])
    assert "no accuracy figure above 0 are left out: 4" in fixes.notes[-1]


def devices(name, labels, offsets, count=200):
    noise = np.random.default_rng(23).normal(size=count).round(3)
    which = np.arange(count) % len(labels)
    rows = (f"{k},{labels[j]},{offsets[j] + noise[k]}\n" for k, j in enumerate(which))
    return f"time,{name},v\n" + "".join(rows)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (devices("device", ["a", "b"], [0, 0]), "device"),
        (devices("sensor_id", [7, 12], [0, 0]), "sensor_id"),
        (devices("room", ["hall", "attic", "cellar"], [0, 9, 20]), "room"),
        (devices("device", ["a"] * 150 + ["b"] * 50, [0] * 200), "device"),
        (devices("state", ["ok", "busy"], [0, 0]), None),
        (devices("phase", ["cold"] * 100 + ["hot"] * 100, [0] * 100 + [50] * 100), None),
        (devices("device", ["a"], [0]), None),
        (devices("id", range(1000, 1400, 2), [0] * 200), None),
    ],
    ids=["named", "numbered", "far apart", "one by one", "a state", "a phase", "one", "row ids"],
)
def test_several_devices_are_noticed(monkeypatch, text, column):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 1500)

    contents = read(text)

    assert contents.spec.channels == ["v"]
    assert contents.choices == ({"group_by": [column]} if column else {})
    assert any(f"--group-by {column}" in note for note in contents.notes) == bool(column)


def test_each_group_gets_its_own_rows_wherever_blocks_end(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 100)
    text = devices("device", ["a", "b", ""], [0, 10, 20])

    groups, pooled = read(text, group_by="device").groups, read(text).groups[""]

    assert list(groups) == ["a", "b", "(blank)"]
    for k, batch in enumerate(groups.values()):
        assert_array_equal(np.c_[batch.t, batch.z], np.c_[pooled.t, pooled.z][k::3])


def test_an_escape_character_is_never_printed():
    text = "v\n1.5\n2.5\n\x1b[2J\n"

    with pytest.raises(TableError, match=r"--missing \$'\\x1b\[2J'") as flag:
        read(text)
    with pytest.raises(TableError, match="missing=%1B") as query:
        Table(io.BytesIO(text.encode())).read()

    assert (str(flag.value) + str(query.value)).isprintable()


def outcome(text):
    try:
        batch = read(text, missing=("-999",)).groups[""]
    except TableError as error:
        return str(error)
    return batch.z.tobytes(), None if batch.t is None else batch.t.tolist()


CELLS = [
    *("1", "-0.1", "+2.5", ".5", "5.", "1e-3", "1E5", "1D2", "1,5", "1.234", " 7 ", "0x10", "1_0"),
    *("", "", "nan", "NA", "n/a", "inf", "1e999", "-999", "0.1234567890123456789", "x", "2 # c"),
]


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["2.5", "2", "2,5"]),
    st.sampled_from(["time", "a"]),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=2), min_size=1, max_size=3),
)
def test_the_quick_parser_gives_what_the_careful_one_gives(delimiter, usual, first, odd):
    rows = [[first, "b"], *[["3", usual]] * 12, *odd, *[["3", usual]] * 2]
    text = "".join(delimiter.join(row) + "\n" for row in rows)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_CHARACTERS", 40)
        careful = outcome(text)
        patch.setattr(arrow, "WORTHWHILE", 0)

        assert outcome(text) == careful


def test_a_long_clean_table_takes_the_quick_way(monkeypatch):
    z = np.random.default_rng(24).normal(size=(2000, 2))
    z[::7, 1] = NAN
    text = "".join(f"{k / 100},{a!r},ok,{b!r}\n" for k, (a, b) in enumerate(z.tolist()))
    parse, parsed = arrow.parse, []
    monkeypatch.setattr(arrow, "parse", lambda *given: parsed.append(parse(*given)) or parsed[-1])
    monkeypatch.setattr(arrow, "WORTHWHILE", 15_000)
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 10_000)

    batch = read("time,a,state,b\n" + text).groups[""]

    assert len(parsed) > 5 and all(parsed)
    assert_array_equal(batch.z, z)
    assert_array_equal(batch.t, 10**7 * np.arange(2000))


def test_a_title_above_rows_that_begin_with_a_label():
    contents = read("Report,,\ndevice,v,time\npump,1.5,1\npump,2.5,2\n")

    assert contents.groups[""].z.tolist() == [[1.5], [2.5]]


def test_a_column_of_negatives_in_brackets_is_refused_and_not_left_out():
    with pytest.raises(TableError, match=r"line 2, column b: '\(2.5\)'"):
        read("a,b\n1.5,(2.5)\n2.5,(3.5)\n3.5,1\n")


@pytest.mark.parametrize(("start", "step"), [(1_700_000_000, 4000), (1_700_000_000_000, 4)])
def test_px4s_stamps_count_microseconds_unless_they_were_converted(start, step):
    batch = read(f"timestamp,gyro_rad[0]\n{start},0.5\n{start + step},0.25\n").groups[""]

    assert np.diff(batch.t).tolist() == [4_000_000]
