"""Line protocol as its published grammar generates it. Each piece is (its text, its meaning)."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.readers.wire.influx import read_lines


def names(plain, escapable):
    """Backslashes may stand before any character. The last one escapes it, if it is a separator."""
    pieces = [(c, c) for c in plain] + [
        (f"{more}\\{c}", more + (c if c in escapable else f"\\{c}"))
        for more in ("", "\\")
        for c in ' ,=a"'
    ]
    chosen = st.lists(st.sampled_from(pieces), min_size=1, max_size=3)
    return chosen.map(lambda some: tuple(map("".join, zip(*some, strict=True))))


def by_key(values, least):
    pairs = st.tuples(keys, values)
    return st.lists(pairs, min_size=least, max_size=3, unique_by=lambda pair: pair[0][1])


keys = names('aé"#', " ,=")
in_strings = st.sampled_from([*"\n\r ,=#a", '\\"', "\\\\", "\\\n", "\nm a=1 5\n"])
strings = st.lists(in_strings, max_size=4).map(lambda some: (f'"{"".join(some)}"',) * 2)
others = [("1", 1), ("-2.5e3", -2500), ("1.", 1), (".5", 0.5), ("-7i", -7), ("8u", 8), ("t", "t")]
entries = st.tuples(
    names('aé"=', " ,"),
    by_key(keys, 0),
    by_key(st.sampled_from(others) | strings, 1),
    st.sampled_from([("", None), (" -5", -5), ("  17 ", 17)]),
)


@settings(max_examples=120, derandomize=True, database=None, deadline=None)
@given(st.lists(entries, min_size=1, max_size=3), st.sampled_from(["\n", "\r\n ", '\n# a="\n']))
def test_a_body_holds_the_points_of_its_entries(entries, between):
    texts, wanted = [], []
    for measurement, tags, fields, stamp in entries:
        series = [measurement[0], *(f"{key[0]}={value[0]}" for key, value in tags)]
        pairs = [f"{key[0]}={value[0]}" for key, value in fields]
        texts.append(f"{','.join(series)} {','.join(pairs)}{stamp[0]}")
        meant = [{key[1]: value[1] for key, value in some} for some in (tags, fields)]
        wanted.append((measurement[1], *meant, stamp[1], None))
    assert [point[1:] for point in read_lines(between.join(texts).encode())] == wanted


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ('m a=1,s="x\nm a=9 2\ny" 1\nm a=3 3', [(1, True), (4, True)]),
        ('m a=1,s="x\nm a=9 2\ny" soon\nm a=3 3', [(1, False), (4, True)]),
        ('m,broken a=1,s="x\nm a=9 2\ny" 1\nm a=3 3', [(1, False), (4, True)]),
        ('m s="never closed 1\nm a=2 2\nm a=3,s="x" 3', [(1, False), (2, True), (3, True)]),
        ('m,size="3 a=1 1\nm,size=4" a=2 2', [(1, True), (2, True)]),
        ("m a=1\\\nm a=2 2", [(1, True), (2, True)]),
    ],
)
def test_text_in_a_string_is_never_a_row_and_a_bad_entry_spoils_no_other(body, rows):
    assert [(point.row, point.fault is None) for point in read_lines(body.encode())] == rows


def test_two_backslashes_in_a_tag_stay_two():
    (point,) = read_lines(rb"m\=,one=a\b,two=a\\b,space=a\\ b a=1")
    assert point.measurement == r"m\="
    assert point.tags == {"one": r"a\b", "two": r"a\\b", "space": r"a\ b"}
