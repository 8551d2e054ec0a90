"""One simulated IMU and one GNSS receiver, saved in each format by that format's own library."""

import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np

COUNT = 120
_RNG = np.random.default_rng(21)
# Single precision holds these exactly, so every format can be compared bit for bit.
IMU = (0.02 * _RNG.normal(size=(COUNT, 6)) + [0, 0, 0, 0, 0, 9.81]).astype(np.float32).astype(float)
IMU_NS = 1_700_000_000 * 10**9 + 5_000_000 * np.arange(COUNT)
FIXES = ([48.1, -11.5, 520] + _RNG.normal(size=(COUNT, 3)) * [2e-5, 2e-5, 3]).round(7)
FIXES[:, 2] = FIXES[:, 2].round(1)
FIX_START = datetime(2024, 1, 31, 23, 59, tzinfo=UTC)  # the track runs past midnight
FIX_NS = (int(FIX_START.timestamp()) + np.arange(COUNT)) * 10**9
HDOP = _RNG.choice([0.8, 1.5, 4.0], COUNT)
HAS_FIX = np.arange(COUNT) % 10 != 0
LATENCY_NS = _RNG.integers(10**5, 10**6, COUNT)  # between a stamp and its arrival at the recorder

WRAPPED = "acme/msg/Telemetry"
WRAPPED_DEFINITION = "sensor_msgs/Imu imu\nfloat64 volts\nfloat32[] scan\nstring mode"


def ros_store(ros1):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg(WRAPPED_DEFINITION, WRAPPED))
    return store


def ros_messages(store, ros1, kind, stamped=True):
    """Yield the time of arrival and the message."""

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    def header(k, nanoseconds):
        stamp = make("builtin_interfaces/Time", *divmod(int(nanoseconds) * stamped, 10**9))
        return make("std_msgs/Header", *[k] * ros1, stamp, "base")

    nine = np.zeros(9)
    for k in range(COUNT):
        gyro, accel = (make("geometry_msgs/Vector3", *v) for v in IMU[k].reshape(2, 3))
        still = make("geometry_msgs/Quaternion", 0, 0, 0, 1)
        imu = make("sensor_msgs/Imu", header(k, IMU_NS[k]), still, nine, gyro, nine, accel, nine)
        status = make("sensor_msgs/NavSatStatus", 0 if HAS_FIX[k] else -1, 1)
        messages = {
            "imu": imu,
            "fix": make("sensor_msgs/NavSatFix", header(k, FIX_NS[k]), status, *FIXES[k], nine, 0),
            "wrapped": make("acme/Telemetry", imu, HDOP[k], np.full(100, IMU[k, 0], "f4"), "on"),
            "heat": make("sensor_msgs/Temperature", header(k, IMU_NS[k]), IMU[k, 0], 0.0),
            "chatter": make("std_msgs/String", "hello"),
        }
        yield int(IMU_NS[k] + LATENCY_NS[k]), messages[kind]


def _write_bag(writer, ros1, topics, stamped):
    store = ros_store(ros1)
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    with writer:
        for topic, kind in topics.items():
            messages = list(ros_messages(store, ros1, kind, stamped))
            name = messages[0][1].__msgtype__
            connection = writer.add_connection(topic, name, typestore=store)
            for time, message in messages:
                writer.write(connection, time, serialize(message, name))


def ros1_bag(path, topics, compression=None, stamped=True):
    from rosbags.rosbag1 import Writer

    writer = Writer(path)
    writer.chunk_threshold = 8000
    if compression:
        writer.set_compression(Writer.CompressionFormat[compression])
    _write_bag(writer, True, topics, stamped)
    return path


def ros2_folder(path, topics, storage="SQLITE3"):
    from rosbags.rosbag2 import StoragePlugin, Writer

    _write_bag(Writer(path, version=9, storage_plugin=StoragePlugin[storage]), False, topics, True)
    return path


def ros2_sqlite(path, topics):
    return next(ros2_folder(path, topics).glob("*.db3")).rename(path.with_name("renamed"))


def mcap(path, topics, ros1=False, **settings):
    from mcap.writer import Writer

    store = ros_store(ros1)
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    with path.open("wb") as file:
        writer = Writer(file, chunk_size=8000, **settings)
        writer.start()
        for topic, kind in topics.items():
            messages = list(ros_messages(store, ros1, kind))
            name = messages[0][1].__msgtype__
            definition = store.generate_msgdef(name, ros_version=1 if ros1 else 2)[0].encode()
            spelt = name.replace("/msg/", "/") if ros1 else name
            schema = writer.register_schema(spelt, "ros1msg" if ros1 else "ros2msg", definition)
            channel = writer.register_channel(topic, "ros1" if ros1 else "cdr", schema)
            for time, message in messages:
                writer.add_message(channel, time, bytes(serialize(message, name)), time)
        writer.finish()
    return path


def mcap_json(path, documents):
    from mcap.writer import Writer

    with path.open("wb") as file:
        writer = Writer(file)
        writer.start()
        channel = writer.register_channel("/data", "json", 0)
        for time, document in zip(IMU_NS.tolist(), documents, strict=False):
            writer.add_message(channel, time, json.dumps(document).encode(), time)
        writer.finish()
    return path


def ulog(path):
    """Hold the topics of PX4 1.13, whose fixes count in 1e-7 degrees and in millimetres."""
    from pyulog import ULog

    since_boot = (IMU_NS - IMU_NS[0]) // 1000 + 1_500_000_000  # also a Unix time, in seconds
    counted = np.rint(FIXES * [1e7, 1e7, 1e3]).astype(int)
    imu = {f"gyro_rad[{k}]": ("float", IMU[:, k]) for k in range(3)}
    imu |= {f"accelerometer_m_s2[{k}]": ("float", IMU[:, 3 + k]) for k in range(3)}
    gps = {name: ("int32_t", counted[:, k]) for k, name in enumerate(("lat", "lon", "alt"))}
    gps |= {"eph": ("float", HDOP), "s_variance_m_s": ("float", HDOP)}
    topics = {
        "sensor_combined": imu,
        "vehicle_gps_position": gps | {"fix_type": ("uint8_t", 3 * HAS_FIX)},
        "home_position": {"lat": ("double", FIXES[:, 0]), "lon": ("double", FIXES[:, 1])},
    }
    log = ULog(None)
    for number, (name, own) in enumerate(topics.items()):
        fields = {"timestamp": ("uint64_t", since_boot), **own}
        layout = [
            (kind, 3 * field.endswith("]"), field.removesuffix("[0]"))
            for field, (kind, _) in fields.items()
            if not field.endswith(("[1]", "[2]"))
        ]
        log.message_formats[name] = SimpleNamespace(name=name, fields=layout)
        types = [SimpleNamespace(field_name=f, type_str=kind) for f, (kind, _) in fields.items()]
        data = {field: values for field, (_, values) in fields.items()}
        log.data_list.append(
            SimpleNamespace(name=name, msg_id=number, multi_id=0, field_data=types, data=data)
        )
    log.write_ulog(str(path))
    return path


def _moments():
    return [FIX_START + timedelta(seconds=k) for k in range(COUNT)]


def gpx(path):
    from gpxpy import gpx

    points = []
    for moment, fix, hdop, fixed in zip(_moments(), FIXES.tolist(), HDOP, HAS_FIX, strict=True):
        points.append(gpx.GPXTrackPoint(*fix, time=moment, horizontal_dilution=float(hdop)))
        points[-1].type_of_gpx_fix = "3d" if fixed else "none"
    document, track = gpx.GPX(), gpx.GPXTrack("Walk")
    track.segments = [gpx.GPXTrackSegment(points[:50]), gpx.GPXTrackSegment(points[50:])]
    document.tracks.append(track)
    path.write_text(document.to_xml(), encoding="utf-8")
    return path


def nmea(path, kinds=("GGA", "RMC")):
    from pynmea2 import GGA, RMC

    lines = ["7,48*5C"]  # a serial log begins within a sentence
    for moment, fix, hdop, fixed in zip(_moments(), FIXES, HDOP, HAS_FIX, strict=True):
        lat, lon = (f"{int(a):0{n}}{a % 1 * 60:09.6f}" for a, n in ((fix[0], 2), (-fix[1], 3)))
        clock, place = moment.strftime("%H%M%S.00"), (lat, "N", lon, "W")
        rest = ("09", str(hdop), str(fix[2]), "M", "47.0", "M", "", "")
        day = moment.strftime("%d%m%y")
        sentences = {
            "GGA": GGA("GN", "GGA", (clock, *place, str(int(fixed)), *rest)),
            "RMC": RMC("GN", "RMC", (clock, "VA"[int(fixed)], *place, "0.1", "", day, "", "")),
        }
        lines += [*(str(sentences[kind]) for kind in kinds), "$GPGSV,1,1,00*79"]
    path.write_text("\r\n".join([*lines, ""]), encoding="ascii", newline="")
    return path
