"""Tables of many tracks, with their sizes and true values."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from service.readers.formats.text import lines
from service.readers.table import TableError
from tests.readers.test_table import table
from tests.readers.test_text_forms import read
from tests.support.opening import opened

BOXES = "time,object,x,h,true_x\n1,7,1.5,20,1.25\n1,car,9.5,30,\n2,7,2.5,21,2.25\n"


@pytest.mark.parametrize("block", [45, 1000])
def test_labels_sizes_and_true_values_come_beside_the_readings(monkeypatch, block):
    monkeypatch.setattr(lines, "BLOCK_CHARACTERS", block)

    opened = table(BOXES, track="object", scale="h", truth=("true_x",))
    batch = opened.read()

    assert (opened.channels, opened.truths) == (("x",), ("true_x",))
    assert batch.track.tolist() == ["7", "car", "7"]
    assert batch.scale.tolist() == [20, 30, 21]
    assert_array_equal(batch.truth, [[1.25], [np.nan], [2.25]])


def test_the_size_may_be_a_channel_too():
    batch = table(BOXES, track="object", scale="h", columns=("x", "h")).read()

    assert_array_equal(batch.z[:, 1], batch.scale)


def test_stamps_may_fall_from_one_track_to_the_next():
    content = "time,id,x\n" + "".join(f"{20 - k},{k},0.{k}\n" for k in range(20))

    assert table(content, track="id").read().t[-1] == 10**9


def test_a_row_without_its_label_is_refused():
    with pytest.raises(TableError, match="line 3, column object: '' names no track"):
        table(BOXES.replace("car", ""), track="object").read()


def test_true_values_keep_their_rows_across_a_missed_sample():
    batch = table("x,true\n1.5,1\n,\n3.5,3\n", truth=("true",)).read()

    assert_array_equal(batch.truth[:, 0], [1, np.nan, 3])


def boxes(ending="0.9,-1,-1,-1", label=None):
    """Three people over eight frames. The second is missed in frame 4."""
    pairs = [(f, k) for f in range(1, 9) for k in (1, 2, 3) if (f, k) != (4, 2)]
    return "".join(f"{f},{label or k},{100 * k + f}.5,50,20,{40 + k},{ending}\n" for f, k in pairs)


@pytest.mark.parametrize("ending", ["0.9,-1,-1,-1", "1,1,0.8", "1,-4.1,7.3,0"])
def test_a_motchallenge_file_is_read_as_it_is(ending):
    batch, spec, notes = opened(boxes(ending), "constant_velocity")

    assert spec.channels == ["x", "y"] and "--scale height" in notes
    assert batch.z[0].tolist() == [111.5, 70.5]
    assert (batch.t[batch.track == "2"] // 10**9).tolist() == [1, 2, 3, 5, 6, 7, 8]


def test_boxes_that_a_spreadsheet_has_saved():
    saved = boxes().replace(",", ";").replace(".", ",").replace("\n", ";\n")

    assert_array_equal(opened(saved).batch.z, opened(boxes()).batch.z)


def test_a_trackers_own_state_at_a_frame_rate():
    spec = {"model": {"preset": "constant_velocity", "dt": 0.04}}
    columns = ("x", "y", "aspect", "height")

    batch = opened(boxes(), spec=spec, columns=columns, scale="height", even=True).batch

    assert (batch.z[0].tolist(), batch.scale[0]) == ([111.5, 70.5, 20 / 41, 41], 41)
    assert np.diff(batch.t[batch.track == "2"])[1:3].tolist() == [40_000_000, 80_000_000]


def test_boxes_that_the_ground_truth_ignores_are_left_out():
    batch, _, notes = opened(boxes("1,1,0.8") + "9,4,1,1,5,5,0,7,1\n")

    assert set(batch.track) == {"1", "2", "3"} and "ignored are left out: 1" in notes


@pytest.mark.parametrize("ending", ["0.9,-1,-1,-1", "0.9"])
def test_detections_form_no_tracks(ending):
    with pytest.raises(TableError, match="detections, whose id is always -1"):
        opened(boxes(ending, label=-1))
    assert opened(boxes(ending, label=-1), columns=("3",)).batch.z[0, 0] == 101.5


@pytest.mark.parametrize("ending", ["0.9,3,4,5", "0,0,0,0", "0,0,0.1", "0.9"])
def test_another_table_as_wide_is_no_such_file(ending):
    assert opened(boxes(ending), columns=("3",)).batch.track is None


def test_whoever_names_the_delimiter_gets_a_plain_table():
    assert opened(boxes(), columns=("3",), delimiter="comma").batch.track is None


@pytest.mark.parametrize(
    ("name", "length"), [("track_id", 2), ("track", 5), ("id", 5), ("run", 50), ("car_id", 5)]
)
def test_a_file_that_looks_like_tracks_gets_a_note(name, length):
    rng, labels = np.random.default_rng(33), np.arange(200) // length
    x = (50 * rng.normal(size=200))[labels] + rng.normal(size=200)
    rows = "".join(f"{k % length},{3 * labels[k]},{x[k]:.3f}\n" for k in range(200))

    contents = read(f"time,{name},x\n{rows}")

    assert contents.spec.channels == ["x"]
    assert contents.choices == {"track": [name], "group_by": [name]}
    assert f"--track {name}. To take each by itself, give --group-by {name}" in contents.notes[-2]


def test_frames_are_the_time_of_tracks_that_have_no_other():
    batch = opened("frame,id,x\n1,7,1.5\n3,7,2.5\n", track="id").batch

    assert batch.t.tolist() == [10**9, 3 * 10**9]
