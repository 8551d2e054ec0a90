"""What is not plainly a table is refused, and only measurements are fitted by default."""

import io
import pickle
import tarfile
import wave

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from service.readers.table import TableError
from tests.support.opening import opened

_RNG = np.random.default_rng(32)
COUNT = 100
K = np.arange(COUNT)
Z = (20 + 0.1 * _RNG.normal(size=COUNT)).round(3)
TICKS = np.cumsum(_RNG.integers(98, 104, COUNT))


def csv(header, *columns):
    rows = zip(*(np.broadcast_to(column, COUNT).tolist() for column in columns), strict=True)
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def spelt(template):
    return "".join(template.format(k=k, z=z) + "\n" for k, z in enumerate(Z))


@pytest.mark.parametrize(
    "other",
    [
        25,
        K + 7,
        (K + 200) % 256,
        np.delete(np.arange(COUNT + 3), [9, 40, 41]),
        K // 3,
        K % 4,
        K / 4,
        TICKS,
        1_700_000_000_000 + 37 * K**2,
    ],
    ids=["constant", "count", "wraps", "skips", "frames", "in turn", "ramp", "ticks", "unix"],
)
def test_a_clock_a_counter_or_a_constant_is_left_out_unless_it_is_named(other):
    content = csv("time,a,v\n", K, other, Z)

    _, spec, notes = opened(content)

    assert spec.channels == ["v"] and "no measurements: a." in notes
    assert opened(content, columns=("a", "v")).spec.channels == ["a", "v"]


@pytest.mark.parametrize(
    ("reading", "preset"),
    [
        (TICKS, "constant_velocity"),
        (1e-6 * K + 1e-12 * Z, "auto"),
        (np.rint(10 * Z), "auto"),
        (Z > 20, "auto"),
        (1.5e9 + Z, "auto"),
    ],
    ids=["an encoder", "a clock's phase", "counts", "a switch", "a frequency"],
)
def test_a_reading_that_resembles_one_stays(reading, preset):
    assert opened(csv("time,a,v\n", K, 1 * reading, Z), preset).spec.channels == ["a", "v"]


@pytest.mark.parametrize(
    "content",
    [csv("a,b\n", 25, K), csv("time,rx_time\n", K, TICKS), spelt('{{"qos": 0, "text": "n{k}"}}')],
    ids=["two", "named", "records"],
)
def test_a_file_with_nothing_else_is_refused(content):
    with pytest.raises(TableError, match=r"only a clock, a counter or a constant in .*--columns"):
        opened(content)


@pytest.mark.parametrize("only", [25, K, K / 4, TICKS, K // 3])
def test_a_tables_only_numbers_are_taken_with_a_note(only):
    _, spec, notes = opened(csv("time,a\n", K, only))

    assert spec.channels == ["a"] and "Column a looks like a clock" in notes


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("position", TICKS),
        ("x", K // 2),
        ("energy (Wh)", 2 * 10**9 + TICKS),
        ("freq", 1.5e9 + K + Z),
        ("motor.id", Z),
    ],
)
def test_a_name_shows_a_reading_to_be_one(name, reading):
    assert opened(csv(f"{name},v\n", reading, Z)).spec.channels == [name, "v"]


def test_a_name_shows_uneven_ticks_to_be_a_clock():
    assert opened(csv("time,rx_time,v\n", K, K**2, Z), "constant_velocity").spec.channels == ["v"]


def test_a_rising_position_in_a_later_column_is_no_time():
    assert opened(csv("", Z, 2 * K + Z)).batch.z.shape == (COUNT, 2)


def test_years_of_no_calendar_only_count_rows():
    assert opened(csv("year,v\n", 5.5 * K, Z)).batch.t is None


@pytest.mark.parametrize(
    "content",
    [
        spelt("{k} {z} mode=3"),
        spelt("{z},ID:7"),
        spelt("[INFO] [17000000{k}.5] [sonar]: range: {z}"),
        '{"device": "a7", "rate": 10}\nn,v\n' + spelt("{k},{z}"),
        "<header>\n<rate>10</rate>\n</header>\nn,v\n" + spelt("{k},{z}"),
    ],
    ids=["a pair", "a label", "a stamp", "under JSON", "under XML"],
)
def test_a_table_with_a_trace_of_another_syntax_is_still_one(content):
    assert_array_equal(opened(content).batch.z, Z[:, None])


def test_readings_within_text_are_named_when_another_column_is_fitted():
    assert "v has numbers within text" in opened("rssi,v\n" + spelt("-{z},{z} C")).notes


@pytest.mark.parametrize(
    "line",
    [
        '2024-01-31 12:00:{s},123 INFO {{"v": {z}}}',
        "2024-01-31 12:00:{s},123 INFO v={z}",
        'Jan  3 12:00:{s} pi gateway[812]: {{"v": {z}}}',
    ],
)
def test_records_behind_a_loggers_stamp(line):
    batch = opened("".join(line.format(s=f"{k:02}", z=Z[k]) + "\n" for k in range(60))).batch

    assert_array_equal(batch.z, Z[:60, None])
    assert set(np.diff(batch.t)) == {10**9}


def test_a_model_that_counts_a_constant_channel_gets_it():
    three = {"model": {"preset": "level", "axes": 3}}

    assert opened(csv("n,x,y,z\n", K, Z, -Z, 0), spec=three).spec.channels == ["x", "y", "z"]


@pytest.mark.parametrize("clock", [K / 50, TICKS, (TICKS / 997).round(4)])
def test_a_rising_column_behind_a_word_may_be_the_time(clock):
    content = csv("", "imu", clock, 1, Z)

    with pytest.raises(TableError, match=r"column 2, .* may be the time. Give --time 2.*columns 4"):
        opened(content)
    assert_array_equal(opened(content, time="2").batch.z[:, 0], Z)


def test_unix_time_needs_no_name():
    batch = opened(csv("", "probe", Z, 1_700_000_000 + K)).batch

    assert (batch.z.shape, batch.t[1]) == ((COUNT, 1), 1_700_000_001 * 10**9)


def test_two_imus_in_turn_are_not_taken_for_one():
    content = csv("TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ\n", 1250 * K, K % 2, *[Z] * 6)

    with pytest.raises(TableError, match=r"2 sensors take turns.*--group-by I") as refusal:
        opened(content, "imu")

    assert len(opened(content.replace(",I,", ",sync,"), "imu").batch.z) == COUNT
    assert refusal.value.choices == {"group_by": ["I"]}
    assert len(opened(content, "imu", group_by="I").batch.z) == COUNT


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_remark_may_have_any_number_of_words(delimiter):
    rows = spelt("{k} {z} bench").splitlines()
    rows[5] += " cable moved 2 cm"
    rows[9] = rows[9].removesuffix(" bench") + " " * (delimiter == ",")

    batch = opened("\n".join(rows).replace(" ", delimiter), columns=("2",)).batch

    assert_array_equal(batch.z[:, 0], Z)


def test_a_further_number_is_no_remark():
    with pytest.raises(TableError, match=r"line 101: .* has 4 cells"):
        opened(spelt("{k} {z} bench") + "100 1 020.5 bench\n")


@pytest.mark.parametrize(
    "template",
    [
        "{{'time': {k}, 'v': {z}, 'n': 3}}",
        "({k}, {z}, 7)",
        "Reading(n={k}, v={z}) took 3 ms",
        "sample {k}: raw:20,{k}",
        "$VNYMR,{z},{z},{z}*6A",
        "<row> {z} </row> {k}",
    ],
)
def test_lines_that_are_not_plainly_a_table_are_refused(template):
    with pytest.raises(TableError, match=r"not plainly a table|no table"):
        opened(spelt(template))


def test_whoever_names_the_cells_of_such_lines_gets_them():
    assert_array_equal(opened(spelt("$VNYMR,{z},{z}*6A"), columns=("2",)).batch.z[:, 0], Z)


@pytest.mark.parametrize("label", ["pump-7", "10.0.0.1", "aa:bb:cc:01", "v1.2", "hall/a7", "(ok)"])
def test_a_label_raises_no_doubt(label):
    assert_array_equal(opened(spelt(label + " {z}")).batch.z[:, 0], Z)


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def tar(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


def wav(file):
    with wave.open(file, "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(100))


def feather(file):
    import pyarrow as pa

    table = pa.table({"v": Z})
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write(table)


def hdf5(file):
    import h5py

    with h5py.File(file, "w") as store:
        store["v"] = Z


def tlog(file):
    from pymavlink.dialects.v20 import minimal

    link = minimal.MAVLink(file)
    for k in range(3):
        file.write((1_700_000_000_000_000 + k).to_bytes(8))
        link.heartbeat_send(2, 3, 0, 0, 0)


XML = '<?xml version="1.0"?>\n'
KNOWN = {
    "Garmin FIT": b"\x0e\x20\x54\x08\x10\x27\0\0.FIT\0\0" + bytes(50),
    "Garmin TCX": XML + '<TrainingCenterDatabase xmlns="a">\n' + spelt("<Alt> {z} </Alt>"),
    "KML": XML + '<kml xmlns="a"><coordinates>\n' + spelt("{z},{z},0") + "</coordinates></kml>",
    "XML": XML + "<log>\n" + spelt("{k} {z}"),
    "web page": "<!DOCTYPE html>\n<pre>\n" + spelt("{k},{z}"),
    "GeoJSON": '{"type": "FeatureCollection", "features": [{"a": 1}, {"a": 2}]}',
    "RINEX": f"{'3.04':>9}{'O':>12}{'':39}RINEX VERSION / TYPE\n" + spelt("G01 {z} {z}"),
    "AIS": spelt("!AIVDM,1,1,,A,13aG{k},0*5C"),
    "candump": spelt("(1700000000.{k}) can0 123#DEAD"),
    "Prometheus": "# HELP up Up.\n# TYPE up gauge\n" + spelt('up{{a="{k}"}} {z}'),
    "ros2 topic echo": spelt("gyro:\n  x: {z}\naccel:\n  x: 9.8\n---"),
    "UBX": (b"\xb5b\x01\x07\x5c\0" + bytes(94)) * 3,
    "SBF": b"$@\x12\x34\xa7\x0f\x60\0" + bytes(88),
    "pickle": pickle.dumps({"v": [1.5]}),
    "tar archive": tar,
    "WAV": wav,
    "Feather": feather,
    "HDF5": hdf5,
    "MAVLink telemetry": tlog,
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_well_known_format_is_named_in_its_refusal(name):
    content = written(KNOWN[name]) if callable(KNOWN[name]) else KNOWN[name]

    for options in ({}, {"columns": ("2",)}):
        with pytest.raises(TableError, match=f"cannot be read: it is .*{name}"):
            opened(content, **options)


GEODETIC = {"coordinates": "geodetic"}


def test_positions_that_may_be_radians_are_named_and_then_converted():
    radians = np.radians([45 + Z / 1e5, 10 - Z / 1e5])
    content = csv("lat,lon\n", *radians)

    assert "may be radians" in (notes := opened(content, spec=GEODETIC).notes)
    assert "--angle-unit rad" in notes
    for text, unit in ((content, "rad"), (content.replace("lat", "lat (rad)"), None)):
        assert_allclose(opened(text, spec=GEODETIC, angle_unit=unit).batch.z, np.degrees(radians.T))
    assert "radians" not in opened(content, spec=GEODETIC, angle_unit="deg").notes


def test_the_unit_of_a_heading_leaves_degrees_of_latitude_alone():
    batch = opened(csv("lat,lon\n", Z, Z / 10), spec=GEODETIC, angle_unit="rad").batch

    assert_array_equal(batch.z[:, 0], Z)


NOON = int(np.datetime64("2024-01-31T12:00", "ns").astype(np.int64))


@pytest.mark.parametrize(
    ("name", "first", "unit"),
    [("time", 739282.5, "d"), ("datenum", 739282.5, None), ("time", 2460341.0, "d")],
)
def test_matlabs_and_julian_days(name, first, unit):
    batch = opened(csv(f"{name},v\n", first + K / 86400, Z), time_unit=unit).batch

    assert_array_equal(batch.t, NOON + 10**9 * K)


@pytest.mark.parametrize("step", [1 / 864000, 1 / 24, 1])
def test_matlabs_days_are_not_taken_for_seconds(step):
    with pytest.raises(TableError, match=r"MATLAB.*--time-unit d"):
        opened(csv("time,v\n", 739282 + step * K, Z))


@pytest.mark.parametrize("name", ["year", "decimal date", "decimal_year"])
def test_decimal_years_are_times(name):
    batch, spec, _ = opened(csv(f"{name},v\n", 1970 + (K + K // 50) / 4, Z))

    assert spec.channels == ["v"]
    assert_allclose(batch.t, (K + K // 50) / 4 * 365.2425 * 86400e9)


@pytest.mark.parametrize("field", ["current_distance", "discharged_mah"])
def test_ulog2csv_counts_microseconds_in_other_topics_too(field):
    batch = opened(csv(f"timestamp,{field}\n", 1_500_000_000 + 20_000 * K, Z)).batch

    assert set(np.diff(batch.t)) == {20_000_000}
