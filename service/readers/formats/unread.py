"""Well-known formats that are not read, so that a refusal can name them and the way round."""

import re

from service.readers.options import TableError

_UNPACK, _AS_CSV = "Unpack it first", "Export the readings as CSV"
_AS_GPX, _AS_POSITIONS = "Convert it to GPX", "Convert it to NMEA, or to positions with RTKLIB"

# What the first bytes match, what the file then is, and the remedy.
_BINARY = (
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
    (rb"BZh\d1AY", "compressed with bzip2", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet in the old .xls format", "Save it as .xlsx or CSV"),
    (rb"[\x0c\x0e].{7}\.FIT", "a Garmin FIT file", _AS_GPX),
    (rb"\x89HDF\r\n", "an HDF5 or netCDF-4 file", _AS_CSV),
    (rb"CDF[\x01\x02\x05]", "a netCDF file", _AS_CSV),
    (rb"TDSm.\0", "a LabVIEW TDMS file", _AS_CSV),
    (rb"(?:MDF {5}|UnFinMF )\d\.\d", "an ASAM MDF file", _AS_CSV),
    (rb"LOGG.\0", "a Vector BLF log of CAN frames", _AS_CSV),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", "Save it as Parquet"),
    (rb"Obj\x01", "an Avro file", "Save it as Parquet"),
    (rb"\x80[\x02-\x05][\x95c}\](]", "a Python pickle, which is not safe to load", _AS_CSV),
    (rb"RIFF.{4}WAVE", "a WAV file", _AS_CSV),
    (rb"\xd4\xc3\xb2\xa1|\n\r\r\n.{4}M<\+\x1a", "a capture of network packets", _AS_CSV),
    (rb"%PDF-\d", "a PDF document", _AS_CSV),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", _AS_CSV),
    (rb"H Product:Blackbox", "a Betaflight or INAV blackbox log", "Run blackbox_decode on it"),
    (
        rb"\0[\x04-\x07].{6}[\xfd\xfe].{7,280}\0[\x04-\x07].{6}[\xfd\xfe]",
        "a MAVLink telemetry log (.tlog)",
        "Give the autopilot's own log, or one message as CSV from mavlogdump.py",
    ),
)
# A receiver may send NMEA sentences among these, so they are tried after the formats that are read.
_RECEIVERS = (
    (rb"(?:.{0,1000}?\xb5b[\x01\x02\x0a].{2}[\0-\x08]){2}", "a u-blox UBX log", _AS_POSITIONS),
    (rb"\$@.{5}[\0-\x10]", "a Septentrio SBF log", _AS_POSITIONS),
    (rb"\xaaD[\x12\x13]", "a NovAtel binary log", _AS_POSITIONS),
    (rb"\xd3[\0-\x03].{3,1030}\xd3[\0-\x03]", "an RTCM 3 stream", _AS_POSITIONS),
)
_TEXT = (
    (r"\s*<.{0,2000}?<?TrainingCenterDatabase", "a Garmin TCX file", _AS_GPX),
    (r"\s*(?:<[?!].{0,2000}?)?<kml", "a KML file", _AS_GPX),
    (r"(?i)\s*<(?:!doctype html|html)", "a web page", "Download the file itself, or its table"),
    (r"\s*<(?:\?xml|\w[^>]*>\s*<.*</.{0,200}$)", "an XML file", _AS_CSV),
    (r'\s*\{.{0,200}?"type":\s*"(?:FeatureCollection|LineString)"', "a GeoJSON file", _AS_GPX),
    (r"[^\n]{60}(?:RINEX VERSION|CRINEX VERS)", "a RINEX file", _AS_POSITIONS),
    (r"[^\n]{0,200}!AIVD[MO],\d", "a log of AIS sentences", "Decode it to CSV"),
    (r"\(\d+\.\d+\) \w+ [0-9A-F]+#", "a candump log of CAN frames", "Decode it to CSV"),
    (r"# (?:HELP|TYPE) \w+ .*\n\w+[{ ]", "one scrape of Prometheus metrics", _AS_CSV),
    (
        r"(?:[^\n]*\n){0,20}?\w+: *\n +\w+:.*\n---\n",
        "YAML, as `ros2 topic echo` writes it",
        "Record a bag, or use `rostopic echo -p`",
    ),
    (r"rosbag2_bagfile_information:", "a ROS 2 bag's metadata", "Give the bag's folder or file"),
)
_TOP_CHARACTERS = 4096


def refuse_known_binary(start: bytes, *, receivers: bool = False) -> None:
    for pattern, kind, remedy in _RECEIVERS if receivers else _BINARY:
        if re.match(pattern, start, re.DOTALL):
            raise _refusal(kind, remedy)


def refuse_known_text(top: str) -> None:
    for pattern, kind, remedy in _TEXT:
        if re.match(pattern, top[:_TOP_CHARACTERS], re.DOTALL):
            raise _refusal(kind, remedy)


def _refusal(kind: str, remedy: str) -> TableError:
    return TableError(f"This file cannot be read: it is {kind}. {remedy}.")
