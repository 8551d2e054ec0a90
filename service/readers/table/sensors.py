"""IMUs and position fixes, recognised by the names that recorders give their fields."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from mdm_core import Spec
from service.readers.source import Source
from service.readers.specs import preset_fact

FROM_RADIANS = (math.degrees(1), math.degrees(1), 1.0)

_UNIT = r"(?: ?[(\[][^)\]]*[)\]])?"
_IMU_AXIS = re.compile(
    r"(?P<prefix>.*\.)??(?:(?P<gyro>g|w|gyro?|gyroscope|gyro_rad|angular_velocity)"
    r"|a|acc|accel|accelerometer|accelerometer_m_s2|linear_acceleration)"
    rf"[_. ]?(?:(?P<letter>[xyz])|\[(?P<index>[012])\]){_UNIT}"
)
_COORDINATE = re.compile(
    r"(?P<prefix>.*\.|gps_|gnss_)?(?:(?P<a>lat|latitude|latitude_deg)|(?P<b>lon|lng|long|longitude"
    rf"|longitude_deg)|(?P<c>alt|altitude|altitude_msl_m|height|ele|elevation)){_UNIT}"
)
_RTKLIB_METRES = (
    ("x-ecef(m)", "y-ecef(m)", "z-ecef(m)"),
    ("e-baseline(m)", "n-baseline(m)", "u-baseline(m)"),
)
# The field that tells whether there is a fix, another that shows whose it is, and the values that
# mean no. The first that a message has counts.
_FIX_STATUS = (
    ("status.status", "status.status", (-1,)),  # ROS; -2 says only that the driver set none
    ("fixtype", "itow", (0, 1, 5)),  # u-blox: none, dead reckoning, time only
    ("fix_type", "i_tow", (0, 1, 5)),
    ("gps_fix.fix_type", "itow", (0, 1, 5)),
    ("fix_type", "fix_type", (0, 1)),  # MAVLink and PX4
    ("status", "nsats", (0, 1)),  # ArduPilot
    ("q", "ns", (0,)),  # RTKLIB
)
# Fields that show a position to be in other units, and the factors to degrees and metres.
_COUNTED = (1e-7, 1e-7, 1e-3)
_FIX_UNITS = (
    (("lat", "fix_type", "eph"), _COUNTED),  # MAVLink, and PX4 before 1.14
    (("lat", "h_msl", "i_tow"), _COUNTED),  # u-blox's NavPVT and NavPOSLLH, by their drivers
    (("lat", "hmsl", "itow"), _COUNTED),
    (("latitude", "undulation", "block_header.tow"), FROM_RADIANS),  # Septentrio
)
# `ulog2csv` leaves no other sign of PX4, so these are fields of its sensors' topics.
_PX4_FIELDS = {
    *("timestamp_sample", "gyro_rad[0]", "magnetometer_ga[0]", "baro_alt_meter"),
    *("s_variance_m_s", "xy_valid", "dead_reckoning", "quat_reset_counter", "voltage_filtered_v"),
    *("discharged_mah", "voltage_cell_v[0]", "indicated_airspeed_m_s", "differential_pressure_pa"),
    *("differential_pressure_raw_pa", "pixel_flow[0]", "pixel_flow_x_integral", "voltage5v_v"),
    *("windspeed_north", "esc[0].esc_rpm", "indicated_frequency_rpm", "delta_q_reset[0]"),
    "current_distance",
}

Recorder = Literal["ros", "px4", "rtklib", "other"]
Status = tuple[int, tuple[int, ...]]  # a column, and its values that mean no fix


@dataclass(frozen=True)
class Sensor:
    kind: Literal["imu", "geodetic", "cartesian"]
    prefix: str  # its path within a larger message, ending in a point
    channels: list[int]  # gyro, then accelerometer; or latitude, longitude and maybe height
    status: Status | None = None
    factors: tuple[float, ...] = ()  # from the channels' own units to degrees and metres


def _paths(source: Source) -> list[str]:
    """The names as a recorder spells them, should a spreadsheet have made titles of them."""
    return [re.sub(r" (?![(\[])", "_", name.lower()) for name in source.names]


def recorder_of(source: Source) -> Recorder | None:
    """Which program named the columns, also where it saved them as text. None: a person did."""
    names = set(_paths(source))
    if "timestamp" in names and not _PX4_FIELDS.isdisjoint(names):
        return "px4"  # also `ulog2csv`
    if {"time", "%time"} & names and any(name.startswith("field.") for name in names):
        return "ros"  # `rostopic echo -p`
    if {"q", "ns"} <= names and {"latitude(deg)", *(x for x, _, _ in _RTKLIB_METRES)} & names:
        return "rtklib"
    return "other" if source.is_log else None


def sensors_for(source: Source, spec: Spec | None) -> list[Sensor]:
    """A person's names count only where the spec asks for that kind of sensor."""
    names = _paths(source)
    if recorder_of(source):
        return _imus(names) + _fixes(names, is_recorded=True)
    if spec and spec.model.preset == "imu":
        return _imus(names)
    return _fixes(names, is_recorded=False) if spec and spec.coordinates == "geodetic" else []


def best_suited(sensors: list[Sensor], spec: Spec | None) -> list[Sensor]:
    """Those that the spec is made for. The result is empty if the spec is for any sensor."""
    if spec and spec.model.preset == "imu":
        return [sensor for sensor in sensors if sensor.kind == "imu"]
    if spec and (preset_fact(spec, "is_tracker") or spec.coordinates == "geodetic"):
        return [sensor for sensor in sensors if sensor.kind != "imu"]
    return []


def _imus(names: list[str]) -> list[Sensor]:
    found: dict[str, dict[int, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        if match := _IMU_AXIS.fullmatch(name):
            axis = "xyz".index(match["letter"]) if match["letter"] else int(match["index"])
            found[match["prefix"] or ""].setdefault(axis + (0 if match["gyro"] else 3), position)
    return [
        Sensor("imu", prefix, [axes[k] for k in range(6)])
        for prefix, axes in found.items()
        if len(axes) == 6
    ]


def _fixes(names: list[str], *, is_recorded: bool) -> list[Sensor]:
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        if match := _COORDINATE.fullmatch(name):
            found[match["prefix"] or ""].setdefault(str(match.lastgroup), position)
    sensors = [
        Sensor("cartesian", "", [names.index(name) for name in triple], _status(names, ""))
        for triple in _RTKLIB_METRES
        if set(triple) <= set(names)
    ]
    for prefix, own in found.items():
        if "a" in own and "b" in own:
            channels = [own[k] for k in sorted(own)]
            # In a table of u-blox's fields, some program has already converted them.
            known = _FIX_UNITS if is_recorded else _FIX_UNITS[:1]
            factors = next((f for signs, f in known if _has(names, prefix, signs)), ())
            sensors.append(Sensor("geodetic", prefix, channels, _status(names, prefix), factors))
    return sensors


def _status(names: list[str], prefix: str) -> Status | None:
    for field, sign, without_fix in _FIX_STATUS:
        if _has(names, prefix, (field, sign)):
            return names.index(prefix + field), without_fix
    return None


def _has(names: list[str], prefix: str, fields: tuple[str, ...]) -> bool:
    return all(prefix + field in names for field in fields)
