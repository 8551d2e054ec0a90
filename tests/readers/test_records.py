"""Logs in which each sample names its fields: JSON, line protocol and a serial plotter's lines."""

import gzip
import io
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from service.readers.formats.records import fields
from service.readers.formats.text import lines
from service.readers.table import Table, TableError
from tests.support.opening import opened

Z = (20 + 0.1 * np.random.default_rng(31).normal(size=60)).round(3).tolist()
SECONDS = [1_700_000_000 + k for k in range(len(Z))]
NS = [second * 10**9 for second in SECONDS]
ISO = [f"{np.datetime64(second, 's')}Z" for second in SECONDS]
RECORDS = [{"time": t, "v": z, "device": "a7"} for t, z in zip(SECONDS, Z, strict=True)]


def each(form):
    rows = enumerate(zip(SECONDS, ISO, Z, strict=True))
    return "".join(form(k=k, t=t, iso=iso, z=z) + "\n" for k, (t, iso, z) in rows)


def spelt(template):
    return each(template.format)


def as_json(form):
    return each(lambda **row: json.dumps(form(**row)))


def metric(t, z, **_):
    return {"fields": {"v": z}, "name": "probe", "tags": {"bus": "3"}, "timestamp": t}


def published(iso, z, k, **_):
    payload = json.dumps({"v": z})
    about = {"qos": 0, "payloadlen": len(payload), "mid": 7 * k % 11}
    return {"tst": iso, "topic": "hall/a7", **about, "payload": payload}


LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
TIMED = {
    "json lines": (LINES, "v"),
    "json lines in utf-16, gzipped": (gzip.compress(LINES.encode("utf-16")), "v"),
    "json lines after a greeting": ('6, "device": "a7"}\nready\n' + LINES, "v"),
    "an array on one line": (json.dumps(RECORDS), "v"),
    "an indented array": (json.dumps(RECORDS, indent=2), "v"),
    "an array, a record to a line": ("[\n" + LINES.strip().replace("\n", ",\n") + "\n]", "v"),
    "indented objects": ("".join(json.dumps(record, indent=1) for record in RECORDS), "v"),
    "an array in an object": (json.dumps({"tags": ["a", "b"], "data": {"rows": RECORDS}}), "v"),
    "an array for each sensor": (json.dumps([RECORDS]), "v"),
    "columns": (json.dumps({"site": 3, "hourly": {"time": ISO, "v": Z}}), "hourly.v"),
    "pairs": (json.dumps(list(zip(SECONDS, Z, strict=True))), None),
    "pairs, one to a line": (spelt("[{t}, {z}]"), None),
    "numbers in quotes": (as_json(lambda iso, z, **_: {"at": iso, "v": str(z)}), "v"),
    "a broker's": (
        as_json(lambda iso, z, **_: {"tst": iso, "topic": "a", "qos": 0, "payload": {"v": z}}),
        "payload.v",
    ),
    "a payload within a string": (as_json(published), "payload.v"),
    "behind a stamp and a topic": (spelt('{iso} hall/a7 {{"v": {z}}}'), "v"),
    "a stamp in two fields": (
        as_json(lambda t, z, **_: {"header": {"stamp": {"sec": t, "nanosec": 0}}, "v": z}),
        "v",
    ),
    "telegraf": (as_json(metric), "fields.v"),
    "telegraf's batches": (as_json(lambda **row: {"metrics": [metric(**row)]}), "fields.v"),
    "line protocol in seconds": (spelt("probe,device=a v={z} {t}"), "v"),
    "line protocol": (spelt('my\\ probe,bus=3 v={z},n={k}i,ok=t,s="a b" {t}000000000'), "v"),
    "a plotter behind stamps": (spelt("[{iso}] v:{z}"), "v"),
    "logfmt": (spelt('ts={iso} level=info msg="a reading" v={z}'), "v"),
}
UNTIMED = {
    "a plotter": (spelt("raw:{z},limit:25"), "raw"),
    "with tabs": (spelt("limit:25\traw:{z}\t"), "raw"),
    "a name to a line": (spelt(">raw:{z}\n>limit:25"), "raw"),
    "with units": (spelt("Humidity: 40.00%  Temperature: {z} °C"), "Temperature (°C)"),
    "with equals signs": (spelt("n={k} raw={z}"), "raw"),
    "after a restart": (
        "9,limit:25\naw:7\nrst:0x1 (POWERON_RESET)\nReady\n" + spelt("raw:{z}"),
        "raw",
    ),
    "in colour": (spelt("\x1b[0;32mraw:{z}\x1b[0m"), "raw"),
    "an array of numbers": (json.dumps(Z), None),
}


@pytest.mark.parametrize("name", TIMED | UNTIMED)
def test_every_form_gives_the_reading_and_its_time(name):
    content, channel = (TIMED | UNTIMED)[name]

    batch, spec, _ = opened(content)

    assert spec.channels == (channel and [channel])
    assert batch.z[:, 0].tolist() == Z and batch.z.shape[1] == 1
    assert (batch.t.tolist() == NS) if name in TIMED else (batch.t is None)


@pytest.mark.parametrize("size", [130, 131, 257])
@pytest.mark.parametrize("name", ["an array on one line", "indented objects", "columns", "pairs"])
def test_where_chunks_end_changes_nothing(monkeypatch, name, size):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", size)

    batch = opened(TIMED[name][0]).batch

    assert (batch.z[:, 0].tolist(), batch.t.tolist()) == (Z, NS)


def test_a_stamp_keeps_every_digit():
    content = '{"t": 1700000000.123456789, "v": 1.5}\n{"t": 1700000001.000000001, "v": 2}\n'

    assert opened(content).batch.t.tolist() == [1700000000_123456789, 1700000001_000000001]


def test_null_is_a_missing_reading_and_a_record_of_another_kind_is_none():
    content = '{"a": {"b": [1.5]}}\n{"boot": true}\n{"a": {"b": [null]}}\n{"a": {"b": [2]}}\n'

    assert_array_equal(opened(content, columns=("a.b[0]",)).batch.z[:, 0], [1.5, np.nan, 2])


def test_a_t_that_goes_up_and_down_is_a_temperature():
    batch = opened(spelt('{{"t": {z}}}')).batch

    assert (batch.z[:, 0].tolist(), batch.t) == (Z, None)


def test_a_field_that_comes_late_is_named(monkeypatch):
    monkeypatch.setattr(fields, "HEAD_RECORDS", 30)

    assert "such as w in line 61" in opened(LINES + '{"w": 1}\n').notes


TWO_KINDS = spelt("air,room=1 v={z} {t}\npump rpm={k}.5 {t}")


def test_measurements_with_other_fields_are_topics():
    with pytest.raises(TableError, match=r"--topic NAME: air \(measurement\), pump"):
        opened(TWO_KINDS)

    assert opened(TWO_KINDS, topic="air").batch.z[:, 0].tolist() == Z
    assert opened(TWO_KINDS, columns=("v",)).batch.t.tolist() == NS


def test_a_topic_that_begins_late_is_found(monkeypatch):
    monkeypatch.setattr(fields, "HEAD_RECORDS", 30)
    content = spelt("pump rpm={k}.5 {t}") + spelt("air v={z} {t}")

    assert opened(content, topic="air").batch.z[:, 0].tolist() == Z


def test_fields_on_lines_of_their_own_make_one_row():
    batch = opened(spelt("air v={z} {t}\nair w=-{z} {t}")).batch

    assert_array_equal(batch.z, np.c_[Z, np.negative(Z)])


@pytest.mark.parametrize(
    ("template", "column"),
    [
        ("air,floor=1 v={z} {t}\nair,floor=2 v={z} {t}", "floor"),
        ('{t} hall/a {{"v": {z}}}\n{t} hall/b {{"v": {z}}}', "topic"),
        ("Gyro\nX: {z}\nCompass\nX: -{z}", "heading"),
    ],
)
def test_several_devices_are_named_and_then_apart(template, column):
    assert f"--group-by {column}" in opened(spelt(template)).notes


def test_axes_belong_to_the_sensor_that_begins_their_line():
    content = spelt("Acceleration X: {z}, Y: 1{z} m/s^2\nRotation X: 2{z}, Y: 3{z} rad/s")

    batch, spec, _ = opened(content)

    assert spec.channels[1::2] == ["Acceleration Y (m/s^2)", "Rotation Y (rad/s)"]
    assert batch.z.shape == (len(Z), 4)


def test_lines_that_are_also_a_table_are_one_to_whoever_counts_cells():
    assert opened(spelt("a: {z} b: 1{z}"), columns=("2",)).batch.z[:, 0].tolist() == Z
    assert opened(spelt("Reading {k}: {z}")).batch.z[:, 0].tolist() == Z
    assert opened(spelt("{z} mode={k}"), columns=("1",)).batch.t is None


@pytest.mark.parametrize(
    ("name", "place"),
    [("json lines", "line 60"), ("an indented array", "line 300"), ("line protocol", "line 60")],
)
def test_a_cut_log_is_refused_or_salvaged(name, place):
    content = TIMED[name][0][:-23]

    with pytest.raises(TableError, match=f"{place}: .*--salvage"):
        opened(content)
    assert opened(content, salvage=True).batch.z[:, 0].tolist() == Z[:-1]


def test_a_plotters_garbled_line_is_left_out_aloud():
    batch, _, notes = opened(spelt("raw:{z}").replace(f"raw:{Z[1]}\n", "raw:2?0.1\n", 1))

    assert len(batch.z) == len(Z) - 1 and "left out: 1, from line 2" in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"v": {"0": 1.5, "1": 2.5}}', 'no list of samples.*orient="records"'),
        ("[]", "no records"),
        ("[" * 5000, "nested too deeply"),
        (LINES + '{"time": 1700000100, "v": "hot"}', "line 61, column v: 'hot'"),
        (LINES + '{"v": 1.5}', "line 61, column time: '' is no time"),
    ],
)
def test_what_holds_no_samples_is_refused(content, message):
    with pytest.raises(TableError, match=message):
        opened(content)


def test_memory_does_not_grow_with_an_array(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", 4096)
    monkeypatch.setattr(fields, "HEAD_RECORDS", 200)

    def peak(repeats):
        file = io.BytesIO(json.dumps([{"v": z} for z in Z] * repeats).encode())
        tracemalloc.start()
        assert sum(len(batch.z) for batch in Table(file).batches()) == repeats * len(Z)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(150) < 1.5 * peak(15)


PIECES = [*'{}[],:= \n\n"', '"v"', '"\\ud800"', "1.5", "-2", "1e999", "null", "v", "time", "12:30"]


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(['{"v": 1.5}\n' * 3, '[{"v": 1.5},', "m v=1.5\n" * 3, "v:1.5\n" * 3, "["]),
    st.lists(st.sampled_from(PIECES), max_size=14),
)
def test_any_records_give_usable_samples_or_a_table_error(start, pieces):
    try:
        batch, _, notes = opened(start + "".join(pieces))
    except TableError as error:
        assert str(error).endswith(".") and str(error).isprintable()
    else:
        assert batch.z.size and not np.isinf(batch.z).any() and notes.isprintable()


@pytest.mark.parametrize(
    "options", [{"delimiter": "comma"}, {"delimiter": "space"}, {"skip": 1}, {"topic": "imu"}]
)
def test_options_meant_for_another_format_never_give_another_column(options):
    for name, (content, _) in (TIMED | UNTIMED).items():
        try:
            z = opened(content, **options).batch.z
        except TableError:
            continue
        assert z.shape[1] == 1 and set(z[:, 0]) <= set(Z), name
