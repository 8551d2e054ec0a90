"""Tables of many tracks, with their sizes and true values."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from service.readers.formats.text import lines
from service.readers.table import TableError
from tests.readers.test_table import table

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
