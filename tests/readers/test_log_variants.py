"""Autopilots, receivers and drivers that differ from the usual."""

import io
import re
import sqlite3
import struct
import tracemalloc
from contextlib import closing
from dataclasses import replace
from functools import partial, reduce
from operator import xor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mdm_core import Spec
from service.readers.table import Limits, TableError, TableOptions, read_file
from service.readers.wire.errors import TooLargeError
from tests.readers.test_logs import WRITERS, assert_is_the_track, read
from tests.support import recordings as rec
from tests.support.opening import opened
from tests.support.recordings import COUNT, FIXES, HAS_FIX, IMU, IMU_NS

MICROSECONDS = 1_500_000_000 + 2500 * np.arange(COUNT)
LAYOUTS = {
    "FMT": (128, "BBnNZ", "Type,Length,Name,Format,Columns"),
    "FMTU": (129, "QBNN", "TimeUS,FmtType,UnitIds,MultIds"),
    "IMU": (130, "QBffffff", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"),
    "GPS": (131, "QBBBcLLe", "TimeUS,I,Status,NSats,HDop,Lat,Lng,Alt"),
    "BAT": (132, "QBf", "TimeUS,Inst,Volt"),
    "MSG": (133, "QZ", "TimeUS,Message"),
}


def ardupilot():
    """Two IMUs, two batteries and a receiver."""
    from pymavlink.DFReader import DFFormat

    packing = {n: DFFormat(k, n, 0, *texts).msg_struct for n, (k, *texts) in LAYOUTS.items()}

    def message(name, *values):
        values = [value.encode() if isinstance(value, str) else value for value in values]
        return b"\xa3\x95" + bytes([LAYOUTS[name][0]]) + struct.pack(packing[name], *values)

    log = [
        message("FMT", number, struct.calcsize(packing[name]) + 3, name, *texts)
        for name, (number, *texts) in LAYOUTS.items()
    ]
    log += [message("FMTU", 0, 132, "s#v", "F-0"), message("MSG", 0, "Copter, 4.5")]
    counted = np.rint(FIXES * [1e7, 1e7, 100]).astype(int)
    for time, imu, fix, fixed in zip(MICROSECONDS, IMU, counted, HAS_FIX, strict=True):
        log += [message("IMU", time, k, *imu * (1 + k)) for k in (0, 1)]
        log += [message("BAT", time, k, imu[k]) for k in (0, 1)]
        log.append(message("GPS", time, 0, 3 if fixed else 1, 9, 80, *fix))
    return b"".join(log)


def as_text_log(path):
    """By the library's own reader, which is thus the reference for the binary layout."""
    from pymavlink.DFReader import DFReader_binary

    with closing(DFReader_binary(str(path))) as log:
        rows = [message.to_dict().values() for message in iter(log.recv_msg, None)]
    return "".join(", ".join(map(str, row)) + "\r\n" for row in rows)


@pytest.mark.parametrize("is_text", [False, True])
def test_ardupilots_log_gives_each_instance_of_a_sensor(tmp_path, is_text):
    (path := tmp_path / "log").write_bytes(ardupilot() + bytes(900))
    if is_text:
        path.write_text(as_text_log(path), newline="")

    with pytest.raises(TableError, match=r"--topic NAME: IMU \(.*IMU_1"):
        read(path, "imu")
    second = read(path, "imu", topic="IMU_1")[0]

    assert_array_equal(second.z, 2 * IMU)
    assert_array_equal(second.t, 1000 * MICROSECONDS)
    assert_array_equal(read(path, topic="BAT_1")[0].z, IMU[:, 1:2])
    assert_is_the_track(*read(path, "constant_velocity")[:2])


def test_ardupilots_log_may_end_within_a_message_but_damage_needs_salvage():
    log = ardupilot()
    damaged = log[:5000] + b"\x07" * 300 + log[5300:]

    assert_array_equal(opened(log[:-5], "imu", topic="IMU").batch.z, IMU)
    with pytest.raises(TableError, match=r"damaged at byte 5,0.*--salvage"):
        opened(damaged, "imu", topic="IMU")
    batch = opened(damaged, "imu", topic="IMU", salvage=True).batch
    assert COUNT - 4 < len(batch.z) < COUNT
    assert_array_equal(batch.z, IMU[np.isin(1000 * MICROSECONDS, batch.t)])


def test_a_short_line_of_the_text_log_concerns_only_its_own_topic(tmp_path):
    (path := tmp_path / "log").write_bytes(ardupilot())
    text = as_text_log(path) + "BAT, 17\n"

    assert_array_equal(opened(text, "imu", topic="IMU").batch.z, IMU)
    with pytest.raises(TableError, match=r"Lines of BAT have too few.*--salvage"):
        opened(text, topic="BAT")


def test_a_definition_of_no_length_does_not_hold_the_reader():
    log = bytearray(ardupilot())
    log[2 * 89 + 4] = 0

    with pytest.raises(TableError, match="damaged"):
        opened(bytes(log))


def bag(path, name, messages, definition=None, compressed=False):
    """Write a Humble bag, and return its SQLite file. `messages` takes the store's types."""
    from rosbags.rosbag2 import CompressionFormat, CompressionMode, Writer
    from rosbags.typesys import get_types_from_msg

    store, writer = rec.ros_store(ros1=False), Writer(path, version=9)
    for own, text in (definition or {}).items():
        store.register(get_types_from_msg(text, own))
    if compressed:
        writer.set_compression(CompressionMode.MESSAGE, CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/data", name, typestore=store)
        for time, message in zip(IMU_NS.tolist(), messages(store), strict=False):
            writer.write(connection, time, store.serialize_cdr(message, name))
    return next(path.glob("*.db3"))


def standard(kind):
    return lambda store: [message for _, message in rec.ros_messages(store, False, kind)]


def test_a_range_as_humble_defines_it(tmp_path):
    name = "sensor_msgs/msg/Range"

    def ranges(store):
        headers = (message.header for message in standard("heat")(store))
        return map(lambda h, z: store.types[name](h, 0, 0.5, 0, 4, z), headers, IMU[:, 0])

    with closing(sqlite3.connect(path := bag(tmp_path / "bag", name, ranges))) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version=3")

    assert_array_equal(read(path)[0].z, IMU[:, :1])


def test_compressed_messages_need_no_folder_and_are_held_to_the_limit(tmp_path):
    path = bag(tmp_path / "bag", "sensor_msgs/msg/Imu", standard("imu"), compressed=True)
    spec = Spec.parse({"model": {"preset": "imu"}})

    assert_array_equal(read(path, "imu")[0].z, IMU)
    with pytest.raises(TooLargeError):
        read_file(path.read_bytes(), TableOptions(), spec, Limits(max_bytes=10_000))


def test_a_fix_whose_status_was_never_set_counts(tmp_path):
    def fixes(store):
        for fix in standard("fix")(store):
            fix.status.status = fix.status.status or -2
            yield fix

    assert_is_the_track(*read(bag(tmp_path / "bag", "sensor_msgs/msg/NavSatFix", fixes))[:2])


@pytest.mark.parametrize("has_readings", [False, True])
def test_an_imu_that_marks_its_gyro_as_absent(tmp_path, has_readings):
    def imus(store):
        for imu in standard("imu")(store):
            gyro = imu.angular_velocity
            gyro = gyro if has_readings else replace(gyro, x=0, y=0, z=0)
            yield replace(imu, angular_velocity=gyro, angular_velocity_covariance=-np.eye(9)[0])

    path = bag(tmp_path / "bag", "sensor_msgs/msg/Imu", imus)

    assert_array_equal(read(path, "static")[0].z, IMU if has_readings else IMU[:, 3:])
    if not has_readings:
        with pytest.raises(TableError, match=r"gives no angular_velocity.*--preset static"):
            read(path, "imu")


def test_septentrios_radians(tmp_path):
    name, block = "sbf/msg/PVTGeodetic", "sbf/msg/BlockHeader"
    fields = "float64 latitude\nfloat64 longitude\nfloat64 height\nfloat32 undulation"
    definition = {block: "uint32 tow", name: f"BlockHeader block_header\n{fields}"}
    rows = np.where(HAS_FIX[:, None], FIXES * [np.pi / 180, np.pi / 180, 1], -2e10)

    def fixes(store):
        return (store.types[name](store.types[block](k), *row, 47) for k, row in enumerate(rows))

    assert_is_the_track(*read(bag(tmp_path / "bag", name, fixes, definition))[:2])


@pytest.mark.parametrize("names", ["i_tow fix_type h_msl", "iTOW fixType hMSL"])
def test_u_bloxs_ten_millionths_of_a_degree(tmp_path, names):
    name, fields = "ublox_msgs/msg/NavPVT", [*names.split(), "lat", "lon", "height"]
    definition = {name: "\n".join(f"int32 {field}" for field in fields)}
    rows = np.c_[np.arange(COUNT), 1 + 2 * HAS_FIX, HAS_FIX, np.rint(FIXES * [1e7, 1e7, 1e3])]

    def fixes(store):
        return (store.types[name](*row) for row in rows.astype(int).tolist())

    assert_is_the_track(*read(bag(tmp_path / "bag", name, fixes, definition))[:2])


def test_large_messages_are_not_kept(tmp_path):
    def peak(count):
        documents = [{"v": IMU[k, 0], "image": "x" * 100_000} for k in range(count)]
        path = rec.mcap_json(tmp_path / f"{count}", documents)
        tracemalloc.start()
        assert len(read(path)[0].z) == count
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(COUNT) < 1.3 * peak(30)


def test_gpx_tracks_without_times_are_left_out_aloud(tmp_path):
    path = rec.gpx(tmp_path / "track")
    planned = '<trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk><trk>'
    path.write_text(path.read_text().replace("<trk>", planned))

    batch, spec, notes = read(path)

    assert_is_the_track(batch, spec)
    assert "Points with no time are left out: 1" in notes


def sentences(tmp_path, change, before=""):
    """Each GGA sentence, changed and with its checksum made anew."""
    bodies = map(change, re.findall(r"\$(GNGGA.*)\*", rec.nmea(tmp_path / "log").read_text()))
    return "".join(f"{before}${body}*{reduce(xor, body.encode()):02X}\n" for body in bodies)


def as_gns(body):
    _, *place, quality, count, hdop, height, _, geoid = body.split(",")[:12]
    mode = "AN" if quality == "1" else "NN"
    return ",".join(["GNGNS", *place, mode, count, hdop, height, geoid, "", ""])


@pytest.mark.parametrize(
    ("change", "before"),
    [
        (lambda body: "IN" + body[2:], ""),
        (str, "\\s:r1,c:1700000000*5A\\"),
        (str, "1700000000.25,"),
        (str, "2024-01-31T23:59:00Z;"),
        (as_gns, ""),
        (lambda body: body.replace(",W,0,", ",W,7,"), ""),
    ],
    ids=["inertial", "tag block", "stamp", "date", "gns", "typed in"],
)
def test_nmea_in_other_dress(tmp_path, change, before):
    assert_is_the_track(*opened(sentences(tmp_path, change, before), "auto")[:2])


def test_a_gns_for_one_constellation_does_not_undo_the_fix():
    content = "$GNGNS,014035.00,4330.0,S,17230.0,E,RR,13,0.9,25.6,11.2,,\n"
    content += "$GPGNS,014035.00,,,,,,8,,,,1,23"

    assert opened(content).batch.z.tolist() == [[-43.5, 172.5]]


def test_nmea_without_a_position_says_what_it_lacks():
    with pytest.raises(TableError, match="no whole GGA, GNS, RMC or GLL"):
        opened("$GPGSV,1,1,00*79\n" * 5)


def test_a_mat_file_of_version_4():
    from scipy.io import savemat

    savemat(file := io.BytesIO(), {"z": IMU}, format="4")

    assert_array_equal(opened(file.getvalue()).batch.z, IMU)


def workbook(*rows):
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_formulas_with_no_saved_value_are_refused_where_they_are_needed():
    mixed = workbook(["raw", "volts"], *([z, "=A2*5"] for z in IMU[:9, 0]), ["Total", "=SUM(B:B)"])

    for content in (mixed, workbook(["volts"], *[["=1+1"]] * 9)):
        with pytest.raises(TableError, match=r"with no saved value.*save it again"):
            opened(content)
    assert_allclose(opened(mixed, columns=("raw",)).batch.z, IMU[:9, :1])


def test_a_parquet_file_is_held_to_the_size_of_its_values():
    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table({f"c{k}": np.ones(9000) for k in range(60)}), file := io.BytesIO())
    spec = Spec.parse({"model": {"preset": "level"}})
    upload = partial(read_file, file.getvalue(), spec=spec, limits=Limits(max_bytes=10**6))

    for columns in (None, tuple(f"c{k}" for k in range(60))):
        with pytest.raises(TooLargeError, match="1,000,000 bytes"):
            upload(TableOptions(columns=columns))
    assert upload(TableOptions(columns=("c7",))).groups[""].z.shape == (9000, 1)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_log_that_has_lost_its_first_bytes_is_taken_for_no_other_format(tmp_path, write):
    with pytest.raises(TableError):
        opened(write(tmp_path / "log").read_bytes()[300:])
