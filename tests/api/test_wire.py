"""Properties of the parsers: what was written is read back, and nothing else is ever raised."""

import gzip
import io
import json
import re
from contextlib import suppress

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from mdm_core import Estimator, MdmError
from service.api import batches
from service.api.series import sort_into_series
from service.readers.wire.errors import BodyError, TooLargeError
from service.readers.wire.gzipped import gunzip
from service.readers.wire.influx import read_lines, series_key
from service.readers.wire.json_text import MAX_NESTING, read_json
from service.readers.wire.npy import read_npy
from service.readers.wire.telegraf import read_metrics
from tests.support.http import PAIR, npy

seeded = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=["too_slow"],
)
names = st.text('ab ,=\\"é温#', min_size=1, max_size=6).filter(
    lambda name: name[0] != "#" and name[-1] != "\\"  # which the grammar cannot write
)
numbers = st.floats(allow_nan=False, allow_infinity=False)
tag_sets = st.dictionaries(names, names, max_size=3)
stamps = st.integers(-(9 * 10**18), 9 * 10**18)
KEYS = [
    "z",
    "t",
    "u",
    "seq",
    "time_unit",
    "F",
    "H",
    "D",
    "name",
    "tags",
    "fields",
    "timestamp",
    "a",
]
documents = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "a", "1", "ns"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=12,
)


@st.composite
def damaged(draw, whole):
    body = bytearray(whole)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(body)))
        marks = st.sampled_from([bytes([c]) for c in b' ,="\\\n-9e{}[]():OV'])
        body[at : at + draw(st.integers(0, 2))] = draw(marks | st.binary(max_size=2))
    return bytes(body)


def escaped(text, specials=" ,="):
    return "".join("\\" + c if c in specials else c for c in text)


@seeded
@given(names, tag_sets, st.dictionaries(names, numbers, min_size=1, max_size=3), names, stamps)
def test_a_written_line_is_read_back(measurement, tags, fields, note, stamp):
    head = [escaped(measurement, " ,"), *(f"{escaped(k)}={escaped(v)}" for k, v in tags.items())]
    quoted = 'note="' + escaped(note, '"\\') + '"'
    tail = [quoted, *(f"{escaped(key)}={value!r}" for key, value in fields.items())]
    (point,) = read_lines(f"{','.join(head)} {','.join(tail)} {stamp}\r\n".encode())
    assert isinstance(point.fields.pop("note"), str)
    assert point == (1, measurement, tags, fields, stamp, None)


@seeded
@given(names, tag_sets)
def test_a_series_key_names_one_series(measurement, tags):
    key = series_key(measurement, tags)
    assert key == series_key(measurement, dict(reversed(tags.items())))
    name = r"((?:[^\\,=]|\\.)+)"
    parts = [re.sub(r"\\(.)", r"\1", part) for part in re.findall(name, key)]
    assert (parts[0], dict(zip(parts[1::2], parts[2::2], strict=True))) == (measurement, tags)


def test_line_protocol_types_comments_and_precision():
    body = b'# note\n\nm,path=C:\\tmp,q=a=b i=-3i,u=4u,e=1.E+2,b=t,s="1, b=2"  17\n'
    (point,) = read_lines(body, "ms")
    assert (point.row, point.time_ns) == (3, 17_000_000)
    assert point.tags == {"path": "C:\\tmp", "q": "a=b"}
    assert point.fields == {"i": -3, "u": 4, "e": 100, "b": "t", "s": '"1, b=2"'}


@pytest.mark.parametrize("form", ['{"metrics": [%s, %s]}', "[%s, %s]", "%s\n%s\n"])
def test_telegraf_json_in_batches_and_in_lines(form):
    metric = '{"name": "m", "tags": {"k": "v"}, "fields": {"a": 1}, "timestamp": %s}'
    points = read_metrics((form % (metric % 1700000000, metric % 1700000000.1)).encode())
    assert list(points) == [
        (1, "m", {"k": "v"}, {"a": 1}, 1_700_000_000_000_000_000, None),
        (2, "m", {"k": "v"}, {"a": 1}, 1_700_000_000_100_000_000, None),
    ]


def feed(points):
    """Take points as far as the service would, and check that each is accounted for."""
    points = list(points)
    found = sort_into_series(points, {"*": {"spec": PAIR, "tags": None}}, now_ns=10**18)
    assert sum(len(series.points) for series in found.values()) == len(points)
    for name, series in found.items():
        receipt, bad_rows, reason = series.apply(Estimator(PAIR))
        assert 0 < receipt.accepted + bad_rows <= len(series.points)
        assert (reason is not None) == (bad_rows > 0)
        orjson.dumps([name, reason])


@seeded
@given(damaged(b'm,k=v a=1.5,b=2i,s="x y" 1700000000000000000\nm,k=v b=3 5\nm a=1\n'))
def test_damaged_lines_raise_nothing(body):
    feed(read_lines(body))


@seeded
@given(
    damaged(b'{"metrics":[{"name":"m","tags":{"k":"v"},"fields":{"a":1},"timestamp":17}]}')
    | st.fixed_dictionaries(
        {"name": st.just("m"), "fields": st.fixed_dictionaries({"a": documents}) | documents},
        optional={"tags": documents, "timestamp": documents},
    ).map(lambda metric: json.dumps(metric).encode())
)
def test_damaged_metrics_raise_nothing(body):
    feed(read_metrics(body))


def apply_or_refuse(read, *arguments):
    estimator = Estimator(PAIR)
    before = estimator.to_bytes()
    try:
        estimator.apply(read(*arguments))
    except MdmError:
        assert estimator.to_bytes() == before
    else:
        json.dumps(estimator.estimate().to_dict(), allow_nan=False)


@seeded
@given(
    damaged(b'{"z": [[1.5, null], [2, 3]], "t": [0, "2024-05-01T12:00:00Z"], "seq": 0}')
    | documents.map(lambda document: json.dumps(document).encode())
    | st.dictionaries(st.sampled_from(KEYS[:8]), documents, max_size=2).map(
        lambda fields: json.dumps({"z": [[1, 2]]} | fields).encode()
    )
)
def test_any_json_is_applied_or_refused(body):
    apply_or_refuse(batches.json_batch, body, 100)


@seeded
@given(documents, st.none() | documents)
def test_a_long_body_is_read_like_a_short_one(z, t):
    def outcome(body):
        estimator = Estimator(PAIR)
        with suppress(MdmError):
            return estimator.apply(batches.json_batch(body, 100)), estimator.to_bytes()

    body = json.dumps({"z": [z, [1, None]], "t": t}).encode()
    assert outcome(body.ljust(10_000)) == outcome(body)


def test_nesting_is_limited_where_stated():
    assert read_json(b"[" * MAX_NESTING + b"1" + b"]" * MAX_NESTING)
    for depth in (MAX_NESTING + 2, 900, 1500, 10**6):
        for leaf in (b"1", b"NaN"):
            with pytest.raises(TooLargeError, match=str(MAX_NESTING)):
                read_json(b"[" * depth + leaf + b"]" * depth)


def test_an_escaped_colon_is_no_repeated_key():
    assert read_json(rb'{"a\u003a": 1700000000000000001}') == {"a:": 1700000000000000001}


@seeded
@given(
    arrays.arrays(
        arrays.floating_dtypes() | arrays.integer_dtypes() | arrays.unsigned_integer_dtypes(),
        arrays.array_shapes(min_dims=0, max_dims=2),
    ),
    st.sampled_from([(1, 0), (2, 0), (3, 0)]),
)
def test_a_saved_array_is_read_back(array, version):
    for layout in (array, array.T):
        file = io.BytesIO()
        np.lib.format.write_array(file, layout, version)
        assert_array_equal(read_npy(file.getvalue()).z, layout, strict=True)


@seeded
@given(damaged(npy(np.ones((2, 2)))) | damaged(npy(np.ones(2, [("t", "i8"), ("z", "f4", 2)]))))
def test_a_damaged_array_is_applied_or_refused(body):
    apply_or_refuse(read_npy, body)


@pytest.mark.parametrize(
    ("descr", "shape", "payload"),
    [
        ("'<f8'", "(1000000000000, 2)", 0),
        ("'<f8'", "(1000000000000, 0)", 0),
        ("'<f8'", "(0, 100000000000000000000000)", 0),
        ("'<f8'", "(-1, -2)", 16),
        ("'<f8'", "(1, 1, 2)", 16),
        ("'|O'", "(2,)", 16),
        ("'<c8'", "(2,)", 16),
        ("'|b1'", "(2,)", 2),
        ("[('z', '|O')]", "(2,)", 16),
        ("[('z', [('a', '|O')])]", "(2,)", 16),
        ("[('z', '<f8', (0,))]", "(1000000000000,)", 0),
        ("[]", "(1000000000000,)", 0),
        ("print(1)", "(2,)", 16),
        ("(" * 500, "(2,)", 16),
        ("'<f8'" + " " * 60_000, "(2,)", 16),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_header_is_not_trusted(descr, shape, payload):
    header = f"{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}}}\n".encode()
    body = b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header + bytes(payload)
    with pytest.raises(BodyError, match=re.escape("Send")):
        read_npy(body)


@seeded
@given(damaged(gzip.compress(b"1.25\n" * 50, mtime=0)))
def test_damaged_gzip_never_gives_other_data(body):
    with suppress(BodyError, TooLargeError):
        assert gunzip(body, 1000) == b"1.25\n" * 50


def test_gzip_members_are_joined_and_limited_together():
    body = gzip.compress(b"a" * 600) + gzip.compress(b"b" * 400)
    assert gunzip(body, 1000) == b"a" * 600 + b"b" * 400
    with pytest.raises(TooLargeError, match="999"):
        gunzip(body, 999)
