"""Logs, each written by its own library, give the samples that went into them."""

import gzip
import io
import sqlite3
import sys
import tracemalloc
from contextlib import closing, nullcontext
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mdm_core import Spec
from service.readers import source
from service.readers.table import Limits, Table, TableError, TableOptions, read_file, spec_for
from service.readers.wire.errors import TooLargeError
from tests.support import recordings as rec
from tests.support.recordings import FIX_NS, FIXES, HAS_FIX, HDOP, IMU, IMU_NS

ROBOT = {"/imu": "imu", "/fix": "fix", "/chatter": "chatter"}
BAGS = {
    "ros 1": rec.ros1_bag,
    "ros 1, bz2": partial(rec.ros1_bag, compression="BZ2"),
    "ros 1, lz4": partial(rec.ros1_bag, compression="LZ4"),
    "ros 2 folder": rec.ros2_folder,
    "ros 2 folder of mcap": partial(rec.ros2_folder, storage="MCAP"),
    "ros 2 sqlite file": rec.ros2_sqlite,
    "ros 2 mcap file": lambda path, topics: next(
        rec.ros2_folder(path, topics, "MCAP").glob("*.mcap")
    ),
    "mcap": rec.mcap,
    "mcap of ros 1": partial(rec.mcap, ros1=True),
    "mcap, no chunks": partial(rec.mcap, use_chunking=False),
    "mcap, bare summary": partial(rec.mcap, repeat_schemas=False, use_statistics=False),
}


def read(path, preset="auto", **options):
    """Return the samples, the completed spec and the notes."""
    spec, options = Spec.parse({"model": {"preset": preset}}), TableOptions(flags=True, **options)
    opened = nullcontext() if path.is_dir() else path.open("rb")
    with opened as file, Table(file, options, spec, path=path) as table:
        return table.read(), spec_for(spec, table), " ".join(table.notes)


def assert_is_the_track(batch, spec, axes=3):
    assert spec.coordinates == "geodetic"
    assert_allclose(batch.z, FIXES[HAS_FIX, :axes], rtol=0, atol=2e-8)


@pytest.mark.parametrize("write", BAGS.values(), ids=BAGS)
def test_a_bag_gives_the_sensor_that_suits_the_model_with_its_headers_stamps(tmp_path, write):
    path = write(tmp_path / "log", ROBOT)

    imu, spec, _ = read(path, "imu")
    track, track_spec, notes = read(path, "constant_velocity")

    assert_array_equal(imu.z, IMU)
    assert_array_equal(imu.t, IMU_NS)
    assert spec.channels[::3] == ["angular_velocity.x", "linear_acceleration.x"]
    assert_is_the_track(track, track_spec)
    assert_array_equal(track.t, FIX_NS[HAS_FIX])
    assert "no fix are left out: 12" in notes


@pytest.mark.parametrize("write", [rec.ros1_bag, rec.ros2_folder, rec.mcap])
def test_a_custom_message_gives_its_imu_and_any_field_by_its_path(tmp_path, write):
    path = write(tmp_path / "log", {"/telemetry": "wrapped"})

    imu = read(path, "imu")[0]
    fields = read(path, columns=("volts", "scan[77]", "imu.linear_acceleration"))[0]

    assert_array_equal(imu.z, IMU)
    assert_array_equal(fields.z, np.column_stack([HDOP, IMU[:, 0], IMU[:, 3:]]))
    assert imu.t.tolist() == fields.t.tolist() == IMU_NS.tolist()


def test_with_several_fitting_topics_the_refusal_lists_them(tmp_path):
    path = rec.ros1_bag(tmp_path / "log", ROBOT | {"/imu_raw": "imu", "/heat": "heat"})

    with pytest.raises(TableError, match=r"--topic NAME: /imu \(.*Imu\), /imu_raw") as refusal:
        read(path, "imu")
    with pytest.raises(TableError, match=r"no topic 'gyro'.*/chatter"):
        read(path, topic="gyro")

    assert refusal.value.choices == {"topic": ["/imu", "/imu_raw"]}
    assert_array_equal(read(path, "imu", topic="imu_raw")[0].z, IMU)
    assert read(path, topic="/heat")[1].channels == ["temperature"]
    assert_array_equal(read(path, columns=("temperature",))[0].z, IMU[:, :1])


def test_a_stamp_that_was_never_set_gives_way_to_the_time_of_arrival(tmp_path):
    batch, _, notes = read(rec.ros1_bag(tmp_path / "log", {"/imu": "imu"}, stamped=False))

    assert_array_equal(batch.t, IMU_NS + rec.LATENCY_NS)
    assert "log_time" in notes


def test_an_old_sqlite_bag_without_definitions_gives_the_standard_types(tmp_path):
    path = rec.ros2_sqlite(tmp_path / "log", {"/imu": "imu", "/own": "wrapped"})
    with closing(sqlite3.connect(path)) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version=3")

    assert_array_equal(read(path, "imu")[0].z, IMU)
    with pytest.raises(TableError, match="lacks the definition of acme/msg/Telemetry"):
        read(path, topic="/own")


def test_mcap_with_json_messages_whose_fields_come_and_go(tmp_path):
    documents = [{"tank": {"level": 1.5}, "ok": True}, {"tank": {}}, {"tank": {"level": 2}}]

    batch, spec, _ = read(rec.mcap_json(tmp_path / "log", documents))

    assert spec.channels == ["tank.level"]
    assert_array_equal(batch.z[:, 0], [1.5, np.nan, 2])
    assert_array_equal(batch.t, IMU_NS[:3])


def test_mcap_of_its_own_ros_2_writer(tmp_path):
    from mcap_ros2.writer import Writer

    with (tmp_path / "log").open("wb") as file, Writer(file) as writer:
        schema = writer.register_msgdef("acme/Gauge", "builtin_interfaces/Time stamp\nfloat64 bar")
        for time, value in zip(IMU_NS.tolist(), IMU[:, 0], strict=True):
            stamp = {"sec": time // 10**9, "nanosec": time % 10**9}
            writer.write_message("/gauge", schema, {"stamp": stamp, "bar": value}, time + 99, time)

    batch = read(tmp_path / "log")[0]

    assert_array_equal(batch.z, IMU[:, :1])
    assert_array_equal(batch.t, IMU_NS)


def test_mcap_with_protobuf_messages(tmp_path):
    from google.protobuf.wrappers_pb2 import DoubleValue
    from mcap_protobuf.writer import Writer

    with (tmp_path / "log").open("wb") as file, Writer(file) as writer:
        for time, value in zip(IMU_NS.tolist(), [0.0, *IMU[1:, 0]], strict=True):
            writer.write_message("/v", DoubleValue(value=value), time, time)

    assert_array_equal(read(tmp_path / "log")[0].z[:, 0], [0, *IMU[1:, 0]])


def test_ulog_and_its_csv_files_count_microseconds_and_give_degrees(tmp_path):
    from pyulog.ulog2csv import convert_ulog2csv

    path = rec.ulog(tmp_path / "log.ulg")
    convert_ulog2csv(str(path), None, None, ",", None, None)

    for file in (path, tmp_path / "log_sensor_combined_0.csv"):
        imu = read(file, "imu")[0]
        assert_array_equal(imu.z.astype(np.float32), IMU)
        assert_array_equal(np.diff(imu.t), np.diff(IMU_NS))
    for file in (path, tmp_path / "log_vehicle_gps_position_0.csv"):
        assert_is_the_track(*read(file, "constant_velocity")[:2])


@pytest.mark.parametrize("write", [rec.gpx, rec.nmea])
def test_a_track_skips_rows_with_no_fix_and_offers_its_hdop(tmp_path, write):
    path = write(tmp_path / "track")

    batch, spec, notes = read(path)
    weighted, flat, _ = read(path, columns=("latitude", "longitude"), sigma=("hdop",))

    assert_is_the_track(batch, spec)
    assert_array_equal(batch.t, FIX_NS[HAS_FIX])
    assert "--sigma hdop" in notes
    assert_is_the_track(weighted, flat, axes=2)
    assert_array_equal(weighted.sigma, HDOP[HAS_FIX])


@pytest.mark.parametrize(("kind", "axes"), [("GGA", 3), ("RMC", 2)])
def test_nmea_of_one_kind_of_sentence_runs_on_past_midnight(tmp_path, kind, axes):
    batch, spec, _ = read(rec.nmea(tmp_path / "track", [kind]))

    assert_is_the_track(batch, spec, axes)
    assert_array_equal(np.diff(batch.t), np.diff(FIX_NS[HAS_FIX]))


def test_a_garbled_nmea_sentence_is_left_out_aloud(tmp_path):
    path = rec.nmea(tmp_path / "track", ["GGA"])
    path.write_bytes(path.read_bytes().replace(b"235901.00,48", b"235901.00,49")[:-60])

    batch, _, notes = read(path)

    assert_allclose(batch.z, FIXES[HAS_FIX][1:-1], rtol=0, atol=2e-8)
    assert "checksum are left out: 2" in notes


WRITERS = {
    "ros 1": partial(rec.ros1_bag, topics={"/imu": "imu"}, compression="LZ4"),
    "ros 2": partial(rec.ros2_sqlite, topics={"/imu": "imu"}),
    "mcap": partial(rec.mcap, topics={"/imu": "imu"}),
    "ulog": rec.ulog,
    "gpx": rec.gpx,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_cut_log_is_refused(tmp_path, write):
    path = write(tmp_path / "log")
    data = path.read_bytes()

    for size in (len(data) * 2 // 3 + 1, 100):
        path.write_bytes(data[:size])
        with pytest.raises(TableError, match="cut short"):
            read(path)


@pytest.mark.parametrize(
    "write", [WRITERS["mcap"], partial(WRITERS["mcap"], use_chunking=False), rec.ulog]
)
def test_what_is_whole_of_a_cut_log_can_be_salvaged(tmp_path, write):
    path = write(tmp_path / "log")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])

    with pytest.raises(TableError, match="--salvage to read"):
        read(path, "imu")
    batch, _, notes = read(path, "imu", salvage=True)

    assert len(batch.z) > 40 and "cut short" in notes
    assert_array_equal(batch.z, IMU[: len(batch.z)])


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_damaged_bytes_give_samples_or_a_table_error(tmp_path, write):
    path = write(tmp_path / "log")
    data, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1)

    for _ in range(8):
        damaged = data.copy()
        damaged[rng.integers(20, len(data), 6)] = rng.integers(0, 256, 6)
        path.write_bytes(damaged.tobytes())
        try:
            assert len(read(path, "imu")[0].z) <= len(IMU)
        except TableError as error:
            assert str(error).isprintable() and str(error).endswith(".")


@pytest.mark.parametrize("name", ["ros 1", "mcap"])
def test_an_upload_is_held_to_the_limits_after_unpacking(tmp_path, name):
    body = WRITERS[name](tmp_path / "log").read_bytes()
    upload = partial(read_file, body, TableOptions(), Spec.parse({"model": {"preset": "imu"}}))

    with pytest.raises(TooLargeError, match="bytes"):
        upload(Limits(max_bytes=len(body)))
    with pytest.raises(TooLargeError, match="samples"):
        upload(Limits(max_rows=len(IMU) - 1))
    assert_array_equal(upload(Limits(10 * len(body), len(IMU))).groups[""].z, IMU)


def test_a_gzipped_bag_comes_through_a_pipe(tmp_path):
    data = gzip.compress(WRITERS["ros 2"](tmp_path / "log").read_bytes())

    with Table(io.BytesIO(data)) as table:
        assert_array_equal(table.read().z, IMU)


def test_memory_does_not_grow_with_a_bag(tmp_path, monkeypatch):
    from rosbags.rosbag1 import Writer

    monkeypatch.setattr(source, "BLOCK_CELLS", 4096)
    store, name = rec.ros_store(ros1=True), "std_msgs/msg/Float64"

    def peak(count):
        writer = Writer(path := tmp_path / f"{count}.bag")
        writer.chunk_threshold = 30_000
        with writer:
            connection = writer.add_connection("/v", name, typestore=store)
            for k in range(count):
                writer.write(connection, 10**9 + k, np.float64(k % 7).tobytes())
        tracemalloc.start()
        with path.open("rb") as file, Table(file, path=path) as table:
            assert sum(len(batch.z) for batch in table.batches()) == table.count == count
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(10)  # loads the library
    assert peak(8000) < 1.3 * peak(1600)


def test_without_the_library_the_refusal_gives_the_command(tmp_path, monkeypatch):
    path = rec.ulog(tmp_path / "log")
    monkeypatch.setitem(sys.modules, "pyulog", None)
    monkeypatch.delitem(sys.modules, "service.readers.formats.logs.ulog", raising=False)

    with pytest.raises(TableError, match=r"pip install 'mdm-noise\[logs\]'"):
        read(path)
